"""How much noise a growing population needs, so that a few huge families do not make up most of it.

A bridge pays for a long way once for a whole family, which splits on arrival. So the less noise there is, the more of
the growth goes to rare ancestors that reach the far places. That is implausible, and it is hard to simulate.
"""

from itertools import pairwise

import numpy as np

_EVEN = 0.8  # the effective number of families that is wanted, as a share of their number
_RAISINGS = 6  # each by √2
_ROWS, _DIRECTIONS, _LEGS, _ITERATIONS = 600, 3, 8, 300


def even_noise(seen: dict[float, np.ndarray], alive: dict[float, float], sigma: np.ndarray) -> np.ndarray:
    """σ, raised until the families are even between the snapshots that grow most.

    Only the coordinates in which the way is dearest are raised. More noise in the others would only mix distant groups.
    """
    alive, rng = {0.0: 1.0} | alive, np.random.default_rng(0)
    spans = [(early, late) for early, late in pairwise(seen) if 0 < alive.get(early, 0) < alive.get(late, 0)]
    spans = sorted(spans, key=lambda span: alive[span[0]] / alive[span[1]])[:_LEGS]
    some = {t: rows[rng.permutation(len(rows))[:_ROWS]] for t, rows in seen.items()}
    for _ in range(_RAISINGS if spans else 0):
        legs = []
        for early, late in spans:
            unit = sigma * np.sqrt(late - early)
            legs.append(_static_bridge(some[early] / unit, some[late] / unit, alive[late] / alive[early]))
        evenness, costs = min(legs, key=lambda each: each[0])
        if evenness >= _EVEN:
            break
        sigma = np.where(costs > costs.max() / 2, sigma * np.sqrt(2), sigma)
    return sigma


def _static_bridge(before: np.ndarray, after: np.ndarray, growth: float) -> tuple[float, np.ndarray]:
    """The evenness of the families, and the mean squared way of the later rows in each coordinate.

    It is found by Sinkhorn's iteration for N ρ₁ = φ̂ h (1 + h), in which 1 + h is the size of a family that ends there.
    Only the principal directions count, since in the others rows are far apart by chance.
    """
    centre = np.concatenate([before, after]).mean(0)
    axes = np.linalg.svd(np.concatenate([before, after]) - centre, full_matrices=False)[2][:_DIRECTIONS]
    ways = ((after - centre) @ axes.T)[None] - ((before - centre) @ axes.T)[:, None]
    costs = np.square(ways).sum(2) / 2
    kernel = np.exp((costs.min(1, keepdims=True) - costs).clip(min=-200))
    h = np.ones(len(after))
    for _ in range(_ITERATIONS):
        wanted = growth / len(h) / (1 / (len(kernel) * (kernel @ h)) @ kernel)
        h = wanted / (0.5 + np.sqrt(0.25 + wanted))
    ancestors = kernel / (kernel @ h)[:, None]
    moments = np.einsum("ij,ijk,ijl->kl", ancestors / ancestors.sum(0) / len(h), ways, ways)
    return float(growth / (1 + h).mean()), (axes * (moments @ axes)).sum(0)
