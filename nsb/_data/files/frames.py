"""A data frame as a Sheet, so that it is read and checked as a file is."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nsb._data.files.formats import File
from nsb._data.files.sheet import Sheet
from nsb._data.files.text_rows import without_index
from nsb._data.files.trajectories import is_trajectories
from nsb._util.errors import InputError


def as_file(frame: Any) -> File:
    """A path or an xarray dataset stays as it is. A frame's rows count from 0, and a named index is a column."""
    if isinstance(frame, str | os.PathLike) or is_trajectories(frame):
        return frame
    if not isinstance(frame, pd.DataFrame):
        frame = _as_pandas(frame)
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    if frame.empty:
        raise InputError(f"frame must have rows and columns, but has shape {frame.shape}")
    names, columns = [str(name).strip() for name in frame.columns], [_column(each) for _, each in frame.items()]
    return without_index(Sheet("the frame", names, columns, row_numbers=np.arange(len(frame))))


def _as_pandas(frame: Any) -> pd.DataFrame:
    if not isinstance(frame, Mapping) and not hasattr(frame, "to_pandas"):
        raise InputError(
            f"frame must be a data frame, a dictionary of columns or the path of a file, but got {type(frame).__name__}"
        )
    try:
        return pd.DataFrame(dict(frame)) if isinstance(frame, Mapping) else frame.to_pandas()
    except (TypeError, ValueError) as error:
        raise InputError(f"frame cannot be read as a table: {error}") from error


def _column(cells: pd.Series) -> pa.ChunkedArray:
    try:
        column = pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # objects of several types
        column = pa.array(cells.map(str, na_action="ignore"), pa.string(), from_pandas=True)
    column = column.cast(pa.string()) if pa.types.is_large_string(column.type) else column
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
