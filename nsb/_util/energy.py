"""The energy distance 2 E|X - Y| - E|X - X'| - E|Y - Y'| between two samples, and the energy score of a forecast."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

BLOCK = 1024


def energy_distance(first: np.ndarray, second: np.ndarray) -> float:
    """An unbiased estimate, in a time that is linear in the rows.

    Large samples are cut into random blocks, and not every block meets every other. Each row still has the same
    weight in all the terms, so the noise is hardly more than with all pairs.
    """
    centre = first.mean(0)  # torch.cdist squares the coordinates, which would lose places far from 0
    large, small = (
        torch.from_numpy(some_rows(x, len(x)) - centre) for x in sorted([first, second], key=len, reverse=True)
    )
    blocks = _blocks(large)
    partners = small.tensor_split(len(blocks)) if len(small) > BLOCK else [small] * len(blocks)
    between = np.mean([float(torch.cdist(x, y).mean()) for x, y in zip(blocks, partners, strict=True)])
    return float(_energy(between, _within(large), _within(small)))


def energy_test(
    first: Tensor, second: Tensor, permutations: int, generator: torch.Generator | None = None
) -> tuple[float, float]:
    """The distance over all pairs, and its noise floor: the 99th percentile when the rows are dealt out at random."""
    n, m, pooled = len(first), len(second), torch.cat([first, second])
    distances = torch.cdist(pooled, pooled).fill_diagonal_(0)
    orders = [torch.arange(n + m), *(torch.randperm(n + m, generator=generator) for _ in range(permutations))]
    in_first = (torch.stack(orders) < n).to(distances)
    in_second, to_first = 1 - in_first, in_first @ distances
    values = _energy(
        (to_first * in_second).sum(1) / (n * m),
        (to_first * in_first).sum(1) / (n * (n - 1)),
        ((distances.sum(0) - to_first) * in_second).sum(1) / (m * (m - 1)),
    )
    return float(values[0]), float(values[1:].quantile(0.99))


def energy_score(misses: Tensor, weights: Tensor) -> Tensor:
    """E|X - y| - E|X - X'| / 2, from X - y of shape (..., members, d) and weights that sum to 1."""
    i, j = torch.triu_indices(misses.shape[-2], misses.shape[-2], 1)
    pairs = weights[..., i] * weights[..., j] + 1e-12
    apart = (pairs * (misses[..., i, :] - misses[..., j, :]).norm(dim=-1)).sum(-1) / pairs.sum(-1).clamp_min(1e-12)
    return (weights * misses.norm(dim=-1)).sum(-1) - apart / 2


def _energy(between: Any, within_first: Any, within_second: Any) -> Any:
    return 2 * between - within_first - within_second


def _blocks(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.tensor_split(math.ceil(len(rows) / BLOCK))


def _within(rows: Tensor) -> float:
    means = [float(torch.cdist(x, x).fill_diagonal_(0).sum()) / (len(x) * (len(x) - 1)) for x in _blocks(rows)]
    return sum(means) / len(means)


def some_rows(rows: np.ndarray, most: int) -> np.ndarray:
    """At most this many rows, in a random order that is the same in every run."""
    return rows[np.random.default_rng(0).choice(len(rows), min(most, len(rows)), replace=False)]
