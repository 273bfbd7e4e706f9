"""Exact optimal transport between two samples, by POT."""

import numpy as np

_ITERATIONS = 10**7


def wasserstein(first: np.ndarray, second: np.ndarray) -> float:
    """W1. It is above 0 even for two samples of one law, so compare it only between samples of the same sizes."""
    import ot

    centre = first.mean(0)  # the costs square the coordinates, which would lose places far from 0
    costs = ot.dist(first - centre, second - centre, "euclidean")
    scale = costs.max() or 1
    return float(scale * ot.emd2([], [], costs / scale, numItermax=_ITERATIONS))


def midpoints(before: np.ndarray, after: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """The points this `share` of the way between the pairs of least squared distance, in a random order."""
    import ot

    costs = ot.dist(before - before.mean(0), after - after.mean(0))  # a shift does not change the pairs
    plan, n = ot.emd([], [], costs / (costs.max() or 1), numItermax=_ITERATIONS), max(costs.shape)
    i, j = np.unravel_index(np.searchsorted(plan.cumsum(), (rng.permutation(n) + 0.5) / n), plan.shape)
    return (1 - share) * before[i] + share * after[j]
