"""The cells' velocities under the keys that scVelo reads: in the bridge's basis, in flat embeddings, and for genes."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from nsb._data.files.ann_data import Cells
from nsb._forecasts.neighbours import nearest
from nsb._forecasts.starts import Starts
from nsb._forecasts.trends import Flow
from nsb._util.names import positions

_VKEY, _OTHER_VKEY = "velocity", "nsb_velocity"
_MOST_NUMBERS = 2**28  # in the layer
_LANDMARKS = 8192  # cells, through which a place is carried into another embedding


class Canvas(NamedTuple):
    """Where an AnnData object has room for arrows."""

    vkey: str
    basis: str | None  # that of the bridge, without its X_
    placing: Tensor  # (d, the basis's columns), or (d, genes) if the bridge's coordinates are genes
    embeddings: dict[str, Tensor]  # the others of two or three columns, for the usable cells
    loadings: Tensor | None  # (d, genes)

    @classmethod
    def of(cls, cells: Cells, starts: Starts, columns: Sequence[str]) -> Self:
        names, basis = cells.names(starts.basis), starts.basis and starts.basis.removeprefix("X_")
        placing = torch.zeros(len(columns), len(names))
        placing[range(len(columns)), positions(columns, names) or range(len(columns))] = 1
        loadings = placing if basis is None else None
        if basis == "pca" and "PCs" in cells.keys("varm"):
            stored = torch.tensor(np.asarray(cells.item("varm", "PCs"))).float()
            loadings = placing @ stored.T if stored.shape[1] == len(names) else None
        if loadings is not None and loadings.shape[1] * len(cells.obs) > _MOST_NUMBERS:
            warnings.warn("the genes' velocities would take over a gigabyte, so they are left out", stacklevel=1)
            loadings = None
        return cls(_vkey(cells), basis, placing, _flat_embeddings(cells, starts), loadings)

    def arrows(self, flow: Flow, x: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Those for obsm, and those for layers."""
        velocity = flow.velocity(x).float()
        obsm = {} if self.basis is None else {f"{self.vkey}_{self.basis}": velocity @ self.placing}
        some = slice(None, None, -(-len(x) // _LANDMARKS))
        for name, places in self.embeddings.items():
            obsm[f"{self.vkey}_{name}"] = flow.velocity(x, partial(_carried, x[some], places[some]))
        return obsm, {} if self.loadings is None else {self.vkey: velocity @ self.loadings}


def _carried(landmarks: Tensor, embedded: Tensor, x: Tensor) -> Tensor:
    return embedded[nearest(x, landmarks, 1)[:, 0]]


def _vkey(cells: Cells) -> str:
    """Velocities that nsb did not write, such as those from spliced RNA, are kept."""
    taken = _VKEY in cells.keys("layers") or any(name.startswith(f"{_VKEY}_") for name in cells.obsm)
    record = cells.item("uns", "nsb") if "nsb" in cells.keys("uns") else {}
    if not taken or record.get("vkey") == _VKEY:
        return _VKEY
    warnings.warn(f"the cells have a velocity already, so give scVelo vkey={_OTHER_VKEY!r} for nsb's", stacklevel=1)
    return _OTHER_VKEY


def _flat_embeddings(cells: Cells, starts: Starts) -> dict[str, Tensor]:
    found = {}
    for key in cells.obsm:
        shape = getattr(cells.obsm[key], "shape", ())
        if key.startswith("X_") and key != starts.basis and "_nsb_" not in key and shape[1:] in ((2,), (3,)):
            values = np.asarray(cells.item("obsm", key))
            if values.dtype.kind in "iuf":
                found[key.removeprefix("X_")] = torch.tensor(values).double()[starts.usable]
    return found
