"""A data frame as a Sheet, so that it is read and checked as a file is."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nsb._data.files.formats import File, as_text
from nsb._data.files.sheet import Sheet
from nsb._data.files.text_rows import without_index
from nsb._util.errors import InputError
from nsb._util.stores import kind_of


def as_file(frame: Any, name: str = "frame") -> File:
    """A path, a Dataset or an AnnData stays as it is. A frame's rows count from 0, and a named index is a column."""
    if isinstance(frame, str | os.PathLike) or kind_of(frame):
        return frame
    if not isinstance(frame, pd.DataFrame):
        frame = _as_pandas(frame, name)
    if levels := [each for each in frame.index.names if each is not None and each not in frame.columns]:
        frame = frame.reset_index(levels)
    if frame.empty:
        raise InputError(f"{name} must have rows and columns, but has shape {frame.shape}")
    names, columns = [str(each).strip() for each in frame.columns], [as_column(each) for _, each in frame.items()]
    return without_index(Sheet(f"the {name}", names, columns, row_numbers=np.arange(len(frame))))


def _as_pandas(frame: Any, name: str) -> pd.DataFrame:
    if not isinstance(frame, Mapping) and not hasattr(frame, "to_pandas"):
        raise InputError(
            f"{name} must be a data frame, a dictionary of columns or a path, but got {type(frame).__name__}"
        )
    try:
        return pd.DataFrame(dict(frame)) if isinstance(frame, Mapping) else frame.to_pandas()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as a table: {error}") from error


def as_column(cells: pd.Series) -> pa.ChunkedArray:
    try:
        column = pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # objects of several types
        column = pa.array(cells.map(str, na_action="ignore"), pa.string(), from_pandas=True)
    column = column.cast(pa.string()) if pa.types.is_large_string(column.type) else column
    return as_text(column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column]))
