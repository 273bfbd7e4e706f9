"""A prior's rate from one value for each cell, as a smooth field. It is plain tensors, so a bridge can save it."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from torch import Tensor

_MOST_CENTRES, _CELLS_EACH, _MOST_CELLS = 256, 20, 50_000


@dataclass(frozen=True, repr=False, eq=False)
class CellRate:
    """A mean of the values of nearby clusters of cells, by a Gaussian kernel. It does not depend on the time."""

    shift: Tensor  # (d,)
    width: Tensor  # (d,): of the kernel
    centres: Tensor  # (k, d), in its units
    values: Tensor  # (k,)

    @classmethod
    def of(cls, places: np.ndarray, values: np.ndarray) -> Self:
        """The kernel is as wide as a cluster, in each coordinate."""
        rng = np.random.default_rng(0)
        some = rng.permutation(len(places))[:_MOST_CELLS]
        shift, spread = places.mean(0), np.where(places.std(0) > 0, places.std(0), 1)
        rows = (places[some] - shift) / spread
        with warnings.catch_warnings(action="ignore"):  # of empty clusters, which are dropped
            count = min(max(len(rows) // _CELLS_EACH, 1), _MOST_CENTRES)
            centres, cluster = kmeans2(rows, rows[:count], minit="matrix")
        width = max(float(np.sqrt(np.square(rows - centres[cluster]).mean())), 1e-3)
        sizes = np.bincount(cluster, minlength=count)
        means = np.bincount(cluster, values[some], count)[sizes > 0] / sizes[sizes > 0]
        return cls(*map(torch.from_numpy, (shift, width * spread, centres[sizes > 0] / width, means)))

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        centres, y = self.centres.to(x), (x - self.shift.to(x)) / self.width.to(x)
        return (y @ centres.T - centres.square().sum(1) / 2).softmax(1) @ self.values.to(x)

    def __repr__(self) -> str:
        return f"CellRate(from {self.values.min():.3g} to {self.values.max():.3g})"
