"""AnnData as a Sheet: an .h5ad file, a Zarr store or an object.

Only the parts that are asked for are read, since X may be larger than memory.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from nsb._data.files import limits
from nsb._data.files.frames import as_column
from nsb._data.files.sheet import Sheet
from nsb._util.errors import InputError
from nsb._util.names import default_columns, positions, shown
from nsb._util.stores import reading

_BLOCK_VALUES = 2**24


def is_current(store: Any) -> bool:
    """Whether an open file is in the layout of anndata 0.8 and later, whose parts can be read and written singly."""
    return store.attrs.get("encoding-type") == "anndata"


class Cells:
    """An open `store`, or else the `whole` object."""

    def __init__(self, path: str, store: Any, whole: Any) -> None:
        import anndata

        self.path, self.store, self.whole, self.anndata = path, store, whole, anndata
        self.obs: pd.DataFrame = self._part("obs")
        self.obsm: Mapping[str, Any] = store.get("obsm", {}) if self.whole is None else self.whole.obsm
        if not len(self.obs):
            raise InputError(f"{path} has no cells")

    def annotations(self, name: str, key: str) -> Sheet:
        """One column of obs."""
        names = [str(each) for each in self.obs.columns]
        if (found := positions([name], names)) is None:
            raise InputError(f"{self.path} has no column {name!r} in obs ({key}); it has {shown(names)}")
        column = self.obs.iloc[:, found[0]]
        if isinstance(column.dtype, pd.CategoricalDtype):
            kind = column.cat.categories.dtype
            column = column.astype(kind) if kind.kind == "f" else column.astype(object).infer_objects()
        return Sheet(self.path, [names[found[0]]], [as_column(column)], row_numbers=np.arange(len(column)))

    def entry(self, obsm: str | None) -> str | None:
        """The key in obsm, or None for X. As in scanpy, pca stands for X_pca."""
        if obsm is None or (obsm == "X" and obsm not in self.obsm):
            return None
        for key in (obsm, f"X_{obsm}"):
            if key in list(self.obsm):
                return key
        raise InputError(f"{self.path} has no {obsm!r} in obsm (problem.obsm); it has {shown(list(self.obsm))}")

    def coordinates(self, obsm: str | None, columns: Sequence[str] | None, first: int | None = None) -> Sheet:
        """These `columns` of an entry of obsm, or of X, or else the `first` so many, or else all."""
        matrix, names = self._matrix(key := self.entry(obsm))
        what = f"{self.path}: {'X' if key is None else f'obsm[{key!r}]'}"
        chosen = _chosen(what, names, columns, first)
        if len(chosen) > limits.COLUMNS or len(chosen) * len(self.obs) > limits.VALUES:
            raise InputError(
                f"{what} is too large, at {len(self.obs):,} by {len(chosen):,}; choose an embedding as problem.obsm "
                f"(there are: {shown(list(self.obsm))}), or some columns as problem.columns"
            )
        if isinstance(matrix, pd.DataFrame):
            frame = matrix.iloc[:, chosen]
            if text := [str(name) for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]:
                raise InputError(f"{what} has columns that are not numbers ({shown(text)}); set problem.columns")
            values = frame.to_numpy(float, na_value=np.nan)
        else:
            values = _dense(matrix, chosen)
        arrays = [pa.chunked_array([np.ascontiguousarray(column)]) for column in values.T]
        return Sheet(self.path, [names[i] for i in chosen], arrays, row_numbers=np.arange(len(values)))

    def keys(self, part: str) -> list[str]:
        """The names in varm, layers or uns."""
        return list(self.store.get(part, {}) if self.whole is None else getattr(self.whole, part))

    def item(self, part: str, key: str) -> Any:
        return self._part(f"{part}/{key}") if self.whole is None else getattr(self.whole, part)[key]

    def names(self, key: str | None) -> list[str]:
        """Those of the columns of an entry of obsm, or of X."""
        return self._matrix(key)[1]

    def _part(self, name: str) -> Any:
        return self.anndata.io.read_elem(self.store[name]) if self.whole is None else getattr(self.whole, name)

    def _matrix(self, key: str | None) -> tuple[Any, list[str]]:
        """A matrix that may still be on disk, and the names of its columns."""
        if key is None and ("X" not in self.store if self.whole is None else self.whole.X is None):
            raise InputError(f"{self.path} has no X; set problem.obsm to one of: {shown(list(self.obsm))}")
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
    if not isinstance(file, str | os.PathLike):
        yield Cells("the AnnData object", None, file)
        return
    path = Path(os.path.expanduser(file))
    with reading(path, key, "anndata", module := "zarr" if path.is_dir() else "h5py"), ExitStack() as stack:
        import anndata

        zarr, library = path.is_dir(), import_module(module)
        store = library.open_group(path, mode="r") if zarr else stack.enter_context(library.File(path, "r"))
        whole = None if is_current(store) else anndata.read_zarr(path) if zarr else anndata.read_h5ad(path, "r")
        if whole is not None:
            stack.callback(whole.file.close)
        yield Cells(str(path), store, whole)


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
        raise InputError(f"{what} has no column {absent!r} (problem.columns); it has {shown(names)}")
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
