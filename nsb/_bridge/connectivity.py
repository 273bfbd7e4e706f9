"""Where the particles of each source die."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from nsb._geometry.regions import read_regions
from nsb._problem.marginals import Points
from nsb._problem.releases import Releases
from nsb._process.chain import FittedLeg, sample

if TYPE_CHECKING:
    from pandas import DataFrame

UNNAMED = "all"  # the one source of a problem that names none


def source_shares(starts: Points) -> dict[Any, float]:
    if isinstance(starts, Releases) and starts.labels:
        return dict(zip(starts.labels, starts.shares.tolist(), strict=True))
    return {UNNAMED: 1.0}


def connectivity(
    legs: Sequence[FittedLeg], starts: Points, columns: Sequence[str], regions: Any, n: int, steps: int
) -> "DataFrame":
    """From n particles of each source, however weak it is."""
    from pandas import DataFrame, Index

    known, labels = read_regions(regions, columns), list(source_shares(starts))
    if isinstance(starts, Releases):
        starts = starts.with_shares(torch.ones(len(labels)))
    paths = sample(legs, starts, n * len(labels), starts.rows[:0, 0], steps)
    dead = paths.death_time.isfinite()
    places, normals = paths.death_place[dead], torch.zeros_like(paths.death_place)
    if paths.on_wall is not None and paths.on_wall.any():
        walls, on_wall = legs[0].potentials.dynamics.prior.walls.deadly, paths.on_wall
        normals[on_wall] = walls.nearest(paths.death_time[on_wall], paths.death_place[on_wall])[1]

    def dies_in(holds: Tensor) -> Tensor:
        return torch.zeros_like(dead).index_put((dead,), holds) * paths.end_weights

    found = DataFrame({name: dies_in(region(places, normals[dead])).numpy() for name, region in known.items()})
    by_source = found.groupby(np.full(len(found), UNNAMED) if paths.source is None else paths.source).mean()
    return by_source.reindex(Index(labels, name="source")).rename_axis(columns="region")


def attribution(chances: "DataFrame", shares: dict[Any, float]) -> "DataFrame":
    """By Bayes' rule, from the `connectivity`. A region where nobody dies gets NaN."""
    deaths = chances.mul(list(shares.values()), axis=0).T
    return deaths.div(deaths.sum(axis=1), axis=0)
