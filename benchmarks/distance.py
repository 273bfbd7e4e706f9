"""The energy distance 2 E|X − Y| − E|X − X′| − E|Y − Y′|, without bias and over all pairs.

It shares no code with nsb's own verdict, which it is there to check.
"""

import torch
from torch import Tensor

PERMUTATIONS = 500


def energy_distance(x: Tensor, y: Tensor) -> float:
    return float(_of_splits(x, y, torch.arange(len(x) + len(y))[None])[0])


def noise_floor(x: Tensor, y: Tensor) -> float:
    """The 99th percentile of the distance when the pooled rows are dealt out at random."""
    generator = torch.Generator().manual_seed(0)
    orders = torch.stack([torch.randperm(len(x) + len(y), generator=generator) for _ in range(PERMUTATIONS)])
    return float(_of_splits(x, y, orders).quantile(0.99))


def _of_splits(x: Tensor, y: Tensor, orders: Tensor) -> Tensor:
    """One distance for each order, in which the first len(x) ranks mark the rows that count as x."""
    n, m = len(x), len(y)
    pooled = torch.cat([x.double(), y.double()])
    distances = torch.cdist(pooled, pooled).fill_diagonal_(0)
    in_x = (orders < n).double()
    to_x = in_x @ distances
    between, within_x = (to_x * (1 - in_x)).sum(1), (to_x * in_x).sum(1)
    within_y = distances.sum() - within_x - 2 * between
    return 2 * between / (n * m) - within_x / (n * (n - 1)) - within_y / (m * (m - 1))
