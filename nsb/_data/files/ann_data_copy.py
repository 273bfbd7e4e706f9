"""An .h5ad copy of AnnData with more annotations. The X of a current .h5ad file is copied as bytes, never loaded."""

import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from nsb._data.files.ann_data import is_current
from nsb._util.files import drafting


def write_copy(source: Path, target: Path, parts: Mapping[str, Mapping[str, Any]]) -> None:
    """The entries of `parts`, such as obs, replace those of the same names. The copy appears whole or not at all."""
    import anndata
    import h5py

    with drafting(target) as draft, warnings.catch_warnings(action="ignore"):
        if current := source.is_file():
            with h5py.File(source, "r") as store:
                current = is_current(store)
        if current:
            shutil.copyfile(source, draft)
        else:
            with pd.option_context("future.infer_string", False):  # not every anndata writes pandas 3's strings
                (anndata.read_zarr if source.is_dir() else anndata.read_h5ad)(source).write_h5ad(draft)
        with h5py.File(draft, "r+") as store:
            _add(anndata.io, store, parts)


def _add(io: Any, store: Any, parts: Mapping[str, Mapping[str, Any]]) -> None:
    table = store["obs"]
    names = pd.Index(io.read_elem(table[table.attrs["_index"]]), dtype=object)
    for part, entries in parts.items():
        if part not in store:
            io.write_elem(store, part, {})
        for name, value in entries.items():
            io.write_elem(store[part], name, value.set_axis(names) if isinstance(value, pd.DataFrame) else value)
    table.attrs["column-order"] = list(dict.fromkeys([*table.attrs["column-order"], *parts["obs"]]))
