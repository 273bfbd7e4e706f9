"""How much noise a growing population needs, so that a few huge families do not make up most of it.

A bridge pays for a long way once for a whole family, which splits on arrival. So the less noise there is, the more of
the growth goes to rare ancestors that reach the far places. That is implausible, and it is hard to simulate.
"""

from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

_EVEN = 0.8  # the effective number of families that is wanted, as a share of their number
_FACTORS = 2 ** (np.arange(5) / 2)  # by which σ is raised
_ROWS, _DIRECTIONS, _LEGS, _ITERATIONS = 600, 3, 8, 300


def noise_factor(seen: dict[float, np.ndarray], alive: dict[float, float], sigma: np.ndarray) -> float:
    """The least multiple of σ that leaves the families even, between the snapshots that grow most."""
    alive = {0.0: 1.0} | alive
    spans = [(early, late) for early, late in pairwise(seen) if 0 < alive.get(early, 0) < alive.get(late, 0)]
    spans = sorted(spans, key=lambda span: alive[span[0]] / alive[span[1]])[:_LEGS]
    legs = [
        (_costs(seen[early] / sigma, seen[late] / sigma) / (late - early), alive[late] / alive[early])
        for early, late in spans
    ]
    enough = (each for each in _FACTORS if all(_evenness(costs / each**2, growth) >= _EVEN for costs, growth in legs))
    return float(next(enough, _FACTORS[-1]))


def _costs(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Half the squared distances, along the principal directions. In the others, rows are far apart only by chance."""
    rng = np.random.default_rng(0)
    before, after = (rows[rng.permutation(len(rows))[:_ROWS]] for rows in (before, after))
    both = np.concatenate([before, after])
    axes = np.linalg.svd(both - both.mean(0), full_matrices=False)[2][:_DIRECTIONS].T
    return cdist((before - both.mean(0)) @ axes, (after - both.mean(0)) @ axes, "sqeuclidean") / 2


def _evenness(costs: np.ndarray, growth: float) -> float:
    """By Sinkhorn's iteration for N ρ₁ = φ̂ h (1 + h), in which 1 + h is the size of a family that ends there."""
    kernel = np.exp((costs.min(1, keepdims=True) - costs).clip(min=-200))
    h = np.ones(costs.shape[1])
    for _ in range(_ITERATIONS):
        wanted = growth / len(h) / (1 / (len(kernel) * (kernel @ h)) @ kernel)
        h = wanted / (0.5 + np.sqrt(0.25 + wanted))
    return float(growth / (1 + h).mean())
