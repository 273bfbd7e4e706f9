"""A copy of an .h5ad file with more annotations. X is copied as bytes, and never loaded."""

import shutil
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from nsb._data.files.ann_data import anndata_library, is_current
from nsb._util.files import DRAFTS, writing


def write_copy(
    source: Path, target: Path, obs: Mapping[str, Any], obsm: Mapping[str, Any], uns: Mapping[str, Any]
) -> None:
    """Entries of the same names are replaced. The copy appears whole or not at all."""
    anndata = anndata_library(source)
    import h5py

    draft = target.with_name(DRAFTS.replace("*", uuid.uuid4().hex))
    with writing(target), warnings.catch_warnings(action="ignore"):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with h5py.File(source, "r") as store:
                current = is_current(store)
            if current:
                shutil.copyfile(source, draft)
            else:
                with pd.option_context("future.infer_string", False):  # not every anndata writes pandas 3's strings
                    anndata.read_h5ad(source).write_h5ad(draft)
            with h5py.File(draft, "r+") as store:
                _add(anndata.io, store, {"obs": obs, "obsm": obsm, "uns": uns})
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _add(io: Any, store: Any, parts: Mapping[str, Mapping[str, Any]]) -> None:
    table = store["obs"]
    names = pd.Index(io.read_elem(table[table.attrs["_index"]]), dtype=object)
    for part, entries in parts.items():
        if part not in store:
            io.write_elem(store, part, {})
        for name, value in entries.items():
            io.write_elem(store[part], name, value.set_axis(names) if isinstance(value, pd.DataFrame) else value)
    table.attrs["column-order"] = list(dict.fromkeys([*table.attrs["column-order"], *parts["obs"]]))
