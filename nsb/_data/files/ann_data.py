"""An .h5ad file as a Sheet. Only the parts that are asked for are read, since X may be larger than memory."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from nsb._data.files import limits
from nsb._data.files.frames import as_file
from nsb._data.files.sheet import Sheet
from nsb._util.errors import InputError
from nsb._util.names import default_columns, positions

_BLOCK_VALUES = 2**24
_MOST_SHOWN = 20


def is_h5ad(file: Any) -> bool:
    """By its suffix, or by HDF5's first bytes."""
    if not isinstance(file, str | os.PathLike):
        return False
    path = Path(os.path.expanduser(file))
    if not os.access(path, os.R_OK) or not path.is_file():
        return path.suffix.lower() == ".h5ad"
    with path.open("rb") as stream:
        return stream.read(4) == b"\x89HDF" or path.suffix.lower() == ".h5ad"


def anndata_library(path: Path) -> Any:
    try:
        import anndata
    except ImportError as error:
        raise InputError(f"{path} needs the optional extra anndata: pip install 'nsb[anndata]' ({error})") from None
    return anndata


def is_current(store: Any) -> bool:
    """Whether an open file is in the layout of anndata 0.8 and later, whose parts can be read and written singly."""
    return store.attrs.get("encoding-type") == "anndata"


class Cells:
    """An open file."""

    def __init__(self, path: Path, store: Any) -> None:
        self.path, self.anndata = path, anndata_library(path)
        if "obs" not in store:
            raise InputError(f"{path} is an HDF5 file but not AnnData's, since it has no obs")
        self.whole = None if is_current(store) else self.anndata.read_h5ad(path, backed="r")
        self.store = store
        self.obs: pd.DataFrame = self._part("obs")
        self.obsm: Mapping[str, Any] = store.get("obsm", {}) if self.whole is None else self.whole.obsm

    def annotations(self, name: str, key: str) -> Sheet:
        """One column of obs."""
        names = [str(each) for each in self.obs.columns]
        if (found := positions([name], names)) is None:
            raise InputError(f"{self.path} has no column {name!r} in obs ({key}); it has {_shown(names)}")
        column = self.obs.iloc[:, found[0]]
        if isinstance(column.dtype, pd.CategoricalDtype):
            kind = column.cat.categories.dtype
            column = column.astype(kind) if kind.kind == "f" else column.astype(object).infer_objects()
        sheet = as_file({"column": column.reset_index(drop=True)})
        assert isinstance(sheet, Sheet)
        return Sheet(str(self.path), [names[found[0]]], sheet.columns, row_numbers=sheet.row_numbers)

    def entry(self, obsm: str | None) -> str | None:
        """The key in obsm, or None for X. As in scanpy, pca stands for X_pca."""
        if obsm is None or (obsm == "X" and obsm not in self.obsm):
            return None
        for key in (obsm, f"X_{obsm}"):
            if key in list(self.obsm):
                return key
        raise InputError(f"{self.path} has no {obsm!r} in obsm (problem.obsm); it has {_shown(list(self.obsm))}")

    def coordinates(self, obsm: str | None, columns: Sequence[str] | None, first: int | None = None) -> Sheet:
        """These `columns` of an entry of obsm, or of X, or else the `first` so many, or else all."""
        matrix, names = self._matrix(key := self.entry(obsm))
        what = f"{self.path}: {'X' if key is None else f'obsm[{key!r}]'}"
        chosen = _chosen(what, names, columns, first)
        if len(chosen) > limits.COLUMNS or len(chosen) * len(self.obs) > limits.VALUES:
            raise InputError(
                f"{what} is too large, at {len(self.obs):,} by {len(chosen):,}; choose an embedding as problem.obsm "
                f"(there are: {_shown(list(self.obsm))}), or some columns as problem.columns"
            )
        if isinstance(matrix, pd.DataFrame):
            frame = matrix.iloc[:, chosen]
            if text := [str(name) for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]:
                raise InputError(f"{what} has columns that are not numbers ({_shown(text)}); set problem.columns")
            values = frame.to_numpy(float, na_value=np.nan)
        else:
            values = _dense(matrix, chosen)
        arrays = [pa.chunked_array([np.ascontiguousarray(column)]) for column in values.T]
        return Sheet(str(self.path), [names[i] for i in chosen], arrays, row_numbers=np.arange(len(values)))

    def _part(self, name: str) -> Any:
        return self.anndata.io.read_elem(self.store[name]) if self.whole is None else getattr(self.whole, name)

    def _matrix(self, key: str | None) -> tuple[Any, list[str]]:
        """A matrix that may still be on disk, and the names of its columns."""
        if key is None and "X" not in self.store:
            raise InputError(f"{self.path} has no X; set problem.obsm to one of: {_shown(list(self.obsm))}")
        matrix = self.obsm[key] if key else self.store["X"] if self.whole is None else self.whole.X
        kind = matrix.attrs.get("encoding-type") if self.whole is None else None
        if kind in ("csr_matrix", "csc_matrix"):
            matrix = self.anndata.io.sparse_dataset(matrix)
        elif kind == "dataframe":
            matrix = self.anndata.io.read_elem(matrix)
        if isinstance(matrix, pd.DataFrame):
            return matrix, [str(name) for name in matrix.columns]
        shape = getattr(matrix, "shape", ())
        if len(shape) not in (1, 2) or matrix.dtype.kind not in "biuf":
            raise InputError(f"{self.path}: {key or 'X'} must be a matrix of numbers, but has the shape {shape}")
        if len(shape) == 1:
            matrix = matrix[:][:, None]
        if key is None:
            return matrix, [str(name) for name in self._part("var").index]
        return matrix, [f"{key.removeprefix('X_')}_{i + 1}" for i in range(matrix.shape[1])]


@contextmanager
def open_cells(file: Any, key: str) -> Iterator[Cells]:
    """`key` is the setting that names the file."""
    path = Path(os.path.expanduser(file))
    if not path.is_file():
        state = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} ({key}) {state}; looked for {path.absolute()}")
    anndata_library(path)
    import h5py

    try:
        with warnings.catch_warnings(action="ignore"), h5py.File(path, "r") as store:
            cells = Cells(path, store)
            try:
                if not len(cells.obs):
                    raise InputError(f"{path} has no cells")
                yield cells
            finally:
                if cells.whole is not None:
                    cells.whole.file.close()
    except InputError:
        raise
    except Exception as error:  # h5py and anndata have many errors for a damaged file
        raise InputError(f"{path} ({key}) cannot be read as AnnData: {str(error) or type(error).__name__}") from error


def _chosen(what: str, names: list[str], columns: Sequence[str] | None, first: int | None) -> list[int]:
    if columns is None:
        if not names or (first or 0) > len(names):
            raise InputError(f"{what} has {len(names):,} columns, but problem.components is {first or 'at least 1'}")
        chosen = list(range(first or len(names)))
    elif (found := positions(columns, names)) is not None:
        chosen = found
    elif tuple(columns) == default_columns(len(names)):  # a bridge with no names of its own
        return list(range(len(names)))
    else:
        absent = next((name for name in columns if positions([name], names) is None), columns[0])
        raise InputError(f"{what} has no column {absent!r} (problem.columns); it has {_shown(names)}")
    repeated = pd.Index(names).duplicated(keep=False)[chosen]
    if repeated.any():
        name = names[chosen[int(repeated.argmax())]]
        raise InputError(f"{what} has several columns named {name!r}; adata.var_names_make_unique() renames those of X")
    return chosen


def _dense(matrix: Any, chosen: list[int]) -> np.ndarray:
    """These columns. A sparse matrix is loaded whole, since not every anndata can slice one on disk."""
    if hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    if sparse.issparse(matrix):
        return matrix[:, chosen].toarray().astype(float)
    rows, width = matrix.shape
    values, step = np.empty((rows, len(chosen))), max(_BLOCK_VALUES // width, 1)
    for begin in range(0, rows, step):
        values[begin : begin + step] = matrix[begin : begin + step][:, chosen]
    return values


def _shown(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_SHOWN]) + (", ..." if len(names) > _MOST_SHOWN else "") or "none"
