"""Exact cases whose answer comes from the grid solver."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from scipy.stats import wasserstein_distance

import nsb
from nsb._exact.score import Reference
from tests.grid import TINY, Chain, Grid, solve


def rows(t, x):
    """t (a number or (n,)) and x (n, d) as float64 tensors of shapes (n,) and (n, d)."""
    x = torch.as_tensor(x, dtype=torch.float64).detach()
    return torch.as_tensor(t, dtype=torch.float64).detach().expand(len(x)), x


@dataclass
class GridCase:
    """A problem in one or two dimensions, solved on first use.

    `starts`, `deaths` and `survivors` are Blends, or plain normalised densities if `pose(samples, seed)` makes the
    problem. With no `deaths` only `mass` is known. With no `mass` either, the deaths are the prior's own.
    If only "times" or "places" are `known`, `deaths` is the law of those. `snapshots` has a Blend for each time inside
    the horizon, and `alive` its share, where no times of death give it.
    """

    prior: nsb.Prior
    grid: Grid
    starts: Callable
    deaths: Callable | None = None
    survivors: Callable | None = None
    mass: float | None = None
    samples: int | None = 200_000
    pose: Callable | None = None
    known: str = "both"
    snapshots: dict[float, Callable] = field(default_factory=dict)
    alive: dict[float, float] | None = None

    chain = Chain
    reference_times = 120

    @cached_property
    def solution(self):
        def coefficients(t, x):
            t, x = rows(t, x)
            return self.prior.drift_at(t, x).numpy(), self._sigma(t, x).numpy(), self.prior.killing_at(t, x).numpy()

        ends = self.starts, self.deaths, self.survivors, self.mass
        others = {"known": self.known, "snapshots": self.snapshots, "alive": self.alive}
        return solve(self.grid, coefficients, *ends, chain=self.chain, **others)

    @property
    def dim(self):
        return len(self.grid.cells)

    @property
    def killed_mass(self):
        return float(self.solution.killed_mass) if self.mass is None else self.mass

    @property
    def kl(self):
        return float(self.solution.kl)

    def problem(self, samples=None, seed=0):
        n = samples or self.samples
        if self.pose:
            return self.pose(n, seed)
        rng = np.random.default_rng(seed)
        starts = self.starts.draw(n, rng)
        survivors = self.survivors.draw(n, rng) if self.survivors else None
        if self.deaths is None and self.mass is not None:
            deaths, options = None, {"killed_mass": self.mass}
        else:
            dead = self.deaths.draw(n, rng) if self.deaths else self.dying(n, rng)
            columns = {"both": (dead[:, 0], dead[:, 1:]), "times": (dead[:, 0], None), "places": (None, dead)}
            deaths, options = nsb.Deaths(*columns[self.known], self.killed_mass), {}
        if self.snapshots:
            options |= {"snapshots": {t: law.draw(n, rng) for t, law in self.snapshots.items()}, "alive": self.alive}
        return nsb.Problem(self.prior, starts, deaths, self.grid.horizon, survivors, **options)

    def living(self, t, n, seed=0):
        """Draws of the living at t, which is a number or one time for each draw."""
        rng = np.random.default_rng(seed)
        # Rounding each time at random interpolates between the grid's times.
        grid = self.solution.grid
        step = np.minimum(grid.index(np.asarray(t)) + rng.random(n), len(grid.times) - 1).astype(int)
        return torch.from_numpy(self._places(self.solution.living, step, rng))

    def dying(self, n, seed=0):
        """Draws (t, z) of the exact deaths, whatever was known of them."""
        rng, times = np.random.default_rng(seed), self.solution.grid.times
        between = (self.solution.deaths[:-1] + self.solution.deaths[1:]) * np.diff(times)[:, None]
        step = rng.choice(len(between), n, p=between.sum(1) / between.sum())
        return np.column_stack([times[step] + rng.random(n) * self.grid.dt, self._places(between, step, rng)])

    def death_time_error(self, death_time, place, bands=5):
        """The mean Wasserstein distance from the exact times of death, over equally likely bands of places."""
        exact, found = self.dying(400_000), np.column_stack([death_time, place])[np.isfinite(np.asarray(death_time))]
        edges = np.quantile(exact[:, 1], np.arange(1, bands) / bands)
        times = [[each[np.digitize(each[:, 1], edges) == i, 0] for each in (exact, found)] for i in range(bands)]
        return float(np.mean([wasserstein_distance(a, b) if len(b) else np.inf for a, b in times]))

    def reference(self, nodes=20_000):
        """Evenly spaced quantiles of the living and of the dying, at times that avoid every case's jumps."""
        rng, solution = np.random.default_rng(0), self.solution
        count = self.reference_times
        each = nodes // count
        times = (np.arange(count) + 0.5) * self.grid.horizon / count
        cells, weights = [], []
        for t in times:
            step, late = int(solution.grid.index(t)), solution.grid.index(t) % 1
            living, dying = (
                np.array([1 - late, late]) @ f[step : step + 2] for f in (solution.living, solution.deaths)
            )
            chance = 3 * living / living.sum() + dying / (dying.sum() + TINY)
            chance /= chance.sum()
            picked = np.searchsorted(chance.cumsum(), (np.arange(each) + rng.random()) / each)
            cells.append(picked)
            weights.append(living[picked] / chance[picked])
        weight = np.concatenate(weights) * self.grid.widths.prod() * self.grid.horizon / (count * each)
        t, x = rows(times.repeat(each), self.grid.points[np.concatenate(cells)])
        return Reference.of(self, self.prior, t, x, torch.from_numpy(weight))

    def control(self, t, x):
        t, x = rows(t, x)
        sigma, slope = self._sigma(t, x), torch.from_numpy(self.solution.grad_log_phi(t.numpy(), x.numpy()))
        return (sigma @ sigma.mT @ slope[..., None])[..., 0]

    def killing_rate(self, t, x):
        t, x = rows(t, x)
        if self.deaths and self.known == "both":
            return self.mass * torch.from_numpy(self.deaths(t.numpy(), *x.numpy().T)) / self.log_density(t, x).exp()
        return self.prior.killing_at(t, x) * (self._log(self.solution.multiplier, t, x) - self.log_phi(t, x)).exp()

    def log_phi(self, t, x):
        return self._log(self.solution.phi, t, x)

    def log_density(self, t, x):
        return self._log(self.solution.living, t, x)

    def log_lambda_hat(self, t, x):
        return self._log(self.solution.phi_hat, t, x) + self.prior.killing_at(*rows(t, x)).log()

    def _log(self, values, t, x):
        t, x = rows(t, x)
        return torch.from_numpy(self.solution.grid.interpolate(values, t.numpy(), x.numpy()) + TINY).log()

    def _sigma(self, t, x):
        sigma = self.prior.sigma_at(t, x)
        return sigma.diag_embed() if sigma.ndim == 2 else sigma

    def _places(self, values, step, rng):
        """One draw from values[step] for each step, spread evenly over its cell."""
        cumulative = (values / (values.sum(1, keepdims=True) + TINY)).cumsum(1) + np.arange(len(values))[:, None]
        cell = np.searchsorted(cumulative.ravel(), step + rng.random(len(step))) % values.shape[1]
        return self.grid.points[cell] + self.grid.widths * rng.uniform(-0.5, 0.5, (len(step), self.dim))
