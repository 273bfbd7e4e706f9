"""Which cells of one time descend from which of the time before."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._data.files.ann_data import open_cells
from nsb._forecasts.neighbours import nearest
from nsb._forecasts.starts import Starts, check_arguments
from nsb._process.sampling import lots
from nsb._util.errors import InputError
from nsb._util.names import positions

_NEIGHBOURS = 3
_MOST_TIMES = 200
_DEAD = 1e-9  # the weight of a path that has died, so that no row is empty


def couplings(
    adata: Any,
    bridge: Bridge,
    *,
    obsm: str | None = None,
    time_column: str | None = None,
    missing: Sequence[str] | None = None,
    n: int | None = None,
    seed: int = 0,
) -> dict[tuple[Any, Any], sparse.csr_matrix]:
    """For each two consecutive times, a sparse matrix of the earlier cells by the later ones, as CellRank takes them.

    An entry is the mean number of a cell's descendants that are like the later cell, so a row sums to its descendants.
    The keys are pairs of the values in the column of times, and the cells are in the order of `adata`.

    Args:
        adata: An AnnData object.
        bridge: What moves the cells.
        obsm: The embedding. By default the one after which the bridge's columns are named, or else X.
        time_column: The column of `obs` with the times, by default as in training.
        missing: Values of that column whose cells are left out.
        n: The paths from each cell. By default 200,000 in all, but from 16 to 2,500 for each.
        seed: The same seed gives the same matrices.

    >>> import anndata
    >>> cells = anndata.AnnData(torch.rand(5, 2).numpy(), obs={"t": [0.0, 0.0, 2.0, 2.0, 2.0]})
    >>> {times: each.shape for times, each in nsb.couplings(cells, bridge, n=10).items()}
    {(0.0, 2.0): (2, 3)}
    """
    check_arguments("couplings", adata, bridge, n)
    with open_cells(adata, "adata") as cells:
        starts = Starts.of(bridge, cells, obsm, time_column, None, missing, None, str)
    (column,) = positions([time_column or bridge.clock.column], [str(name) for name in adata.obs]) or []
    labels, times = adata.obs.iloc[:, column], starts.t.unique().tolist()
    if not 2 <= len(times) <= _MOST_TIMES:
        raise InputError(
            f"couplings need cells at 2 to {_MOST_TIMES} times within the bridge's, but got {len(times):,}"
        )
    usable = labels[starts.usable.numpy()]
    names = {t: usable[(starts.t == t).numpy()].unique().tolist() for t in times}
    for t, own in names.items():
        if len(own) > 1:
            raise InputError(f"the labels {own} all stand for the time {bridge.clock.name(t)}; give them one spelling")
        if (lost := int((labels == own[0]).sum() - (starts.t == t).sum())) > 0:
            raise InputError(f"{lost:,} cells of the time {own[0]} have no position; leave them out of adata")
    found = {}
    for early, late in pairwise(times):
        before, after = starts.x[starts.t == early], starts.x[starts.t == late]
        each = n or starts.paths
        parts = lots(len(before), each * (bridge.dim + 1) * 2, seed)
        paths = [bridge.sample(each, [late], own, starts=before[rows], start_time=early) for rows, own in parts]
        ends, weights = torch.cat([part.positions[0] for part in paths]), torch.cat([part.weights[0] for part in paths])
        found[names[early][0], names[late][0]] = _coupling(ends, weights.clamp_min(_DEAD), each, after)
    return found


def _coupling(ends: Tensor, weights: Tensor, each: int, cells: Tensor) -> sparse.csr_matrix:
    """Half of the mass goes from each path to the cells nearest it, and half to each cell from the paths nearest it.

    Without the second half, most cells would have no ancestor in many dimensions.
    """
    onto, living = nearest(ends, cells, _NEIGHBOURS), (weights > _DEAD).nonzero()[:, 0]
    paths, targets = [torch.arange(len(ends)).repeat_interleave(onto.shape[1])], [onto.flatten()]
    masses = [weights[paths[0]] / onto.shape[1]]
    if len(living):
        near = living[nearest(cells, ends[living], _NEIGHBOURS)]
        paths.append(near.flatten())
        targets.append(torch.arange(len(cells)).repeat_interleave(near.shape[1]))
        masses.append((weights[near] / weights[near].sum(1, keepdim=True)).flatten() * weights.sum() / len(cells))
    rows, columns, mass = torch.cat(paths).numpy() // each, torch.cat(targets).numpy(), torch.cat(masses).numpy()
    scale = weights.view(-1, each).mean(1).numpy() / np.bincount(rows, mass)
    return sparse.csr_matrix((mass * scale[rows], (rows, columns)), shape=(len(ends) // each, len(cells)))
