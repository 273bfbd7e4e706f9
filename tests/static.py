"""The exact bridge between two sets of points, for a Brownian prior with a constant killing rate.

It is entropic transport, solved by POT, from the starts to the deaths and to one more column for "survived". The cost
of a death is |sigma^-1 (z - x)|^2 / 2t, and that of surviving is 0. Between its ends a path is a Brownian bridge.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ot
from scipy.spatial.distance import cdist, pdist

# The share of the mass that a converged plan may put in the wrong row or column.
TOLERANCE = 1e-4
# A death at time 0 has an infinite cost from every start but its own, so it is moved to this share of the last time.
EARLIEST = 1e-4


def energy_distance(first, second):
    """An unbiased estimate of 2 E|X - Y| - E|X - X'| - E|Y - Y'| from two samples of shape (n, d)."""
    return 2 * cdist(first, second).mean() - pdist(first).mean() - pdist(second).mean()


@dataclass(frozen=True)
class StaticBridge:
    """starts (n, d), deaths (k, 1 + d) as rows (t, z), their weights (each summing to 1), and sigma (d, d)."""

    starts: np.ndarray
    start_weights: np.ndarray
    deaths: np.ndarray
    death_weights: np.ndarray
    mass: float
    sigma: np.ndarray

    @classmethod
    def of(cls, problem):
        """From an nsb.Problem of samples. Time and memory grow as starts times deaths, so keep to a few thousand."""
        prior = problem.prior
        if prior.drift is not None or callable(prior.sigma) or callable(prior.killing) or problem.survivors is not None:
            raise ValueError(
                f"the static bridge needs free survivors and a Brownian prior with constant V, got {prior}"
            )
        data = []
        for points in (problem.starts, problem.deaths):
            rows = points.rows.numpy()
            data += [rows, ot.unif(len(rows)) if points.weights is None else points.weights.numpy()]
        sigma = prior.sigma.numpy()
        return cls(*data, problem.killed_mass, sigma if sigma.ndim == 2 else sigma * np.eye(problem.dim))

    @cached_property
    def plan(self):
        """The joint law of start and fate, of shape (n, k + 1). The last column is survival."""
        whiten = np.linalg.inv(self.sigma).T
        cost = cdist(self.starts @ whiten, self.deaths[:, 1:] @ whiten, "sqeuclidean") / (2 * self._times)
        cost = np.column_stack([cost - cost.min(0), np.zeros(len(cost))])
        fates = np.r_[self.mass * self.death_weights, 1 - self.mass]
        plan = np.zeros_like(cost)
        plan[:, fates > 0] = _transport(self.start_weights, fates[fates > 0], cost[:, fates > 0])
        return plan

    def living(self, t, n, seed=0):
        """Draws of the particles alive at t, of shape (n, d)."""
        rng = np.random.default_rng(seed)
        ends = np.r_[self._times, np.inf]
        alive = self.plan * (ends > t)
        start, fate = np.divmod(rng.choice(alive.size, n, p=alive.ravel() / alive.sum()), len(ends))
        # A survivor is a bridge that ends at infinity: it makes no progress, whatever its target.
        progress = t / ends[fate, None]
        targets = np.vstack([self.deaths[:, 1:], self.starts[0]])[fate]
        noise = rng.standard_normal(targets.shape) @ self.sigma.T
        return self.starts[start] + progress * (targets - self.starts[start]) + np.sqrt(t * (1 - progress)) * noise

    def resampled(self, seed):
        """The bridge of a bootstrap resample of the starts and of the deaths."""
        rng = np.random.default_rng(seed)

        def resample(rows, weights):
            counts = rng.multinomial(len(rows), weights)
            return rows[counts > 0], counts[counts > 0] / len(rows)

        starts, start_weights = resample(self.starts, self.start_weights)
        deaths, death_weights = resample(self.deaths, self.death_weights)
        return replace(self, starts=starts, start_weights=start_weights, deaths=deaths, death_weights=death_weights)

    def sampling_noise(self, times, pairs=4, n=4000, seed=0):
        """The energy distance between the living of two data sets of this size, averaged over `times`.

        One value for each pair of resamples. They vary by about as much as their mean.
        """
        distances = np.zeros(pairs)
        for pair in range(pairs):
            bridges = [self.resampled((seed, pair, side)) for side in (0, 1)]
            for i, t in enumerate(times):
                draws = [bridge.living(t, n, (seed, pair, side, i + 1)) for side, bridge in enumerate(bridges)]
                distances[pair] += energy_distance(*draws) / len(times)
        return distances

    @property
    def _times(self):
        return np.maximum(self.deaths[:, 0], EARLIEST * self.deaths[:, 0].max())


def _transport(rows, columns, cost):
    """Sinkhorn with log-domain absorption. The noise is halved in stages, since small noise alone converges slowly."""
    potentials = None
    for stage in range(int(np.log2(1 + cost.max())), -1, -1):
        plan, log = ot.bregman.sinkhorn_stabilized(
            rows,
            columns,
            cost,
            reg=2.0**stage,
            numItermax=100_000,
            tau=1e30,
            stopThr=(100 if stage else 1) * TOLERANCE / np.sqrt(len(columns)),
            warmstart=potentials,
            print_period=50,
            log=True,
        )
        potentials = log["warmstart"]
    error = np.abs(plan.sum(1) - rows).sum() + np.abs(plan.sum(0) - columns).sum()
    if not error < 2 * TOLERANCE:
        raise RuntimeError(f"the transport plan still misplaces {error:.2g} of the mass")
    return plan
