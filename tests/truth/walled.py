"""Exact cases with walls or late starts, whose answer comes from the grid solver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.stats import beta, norm

import nsb
from nsb._exact.score import Reference
from tests.grid import Grid
from tests.truth.gridded import rows
from tests.walled_grid import solve_walled


@dataclass
class WalledCase:
    """The fields after the grid are the arguments of `solve_walled`. The prior's σ is a constant."""

    prior: nsb.Prior
    grid: Grid
    starts: Callable
    killed: tuple | None = None
    absorbed: tuple | None = None
    released: tuple | None = None
    samples: int = 30_000

    @cached_property
    def solution(self):
        def coefficients(t, x):
            t, x = rows(t, x)
            sigma = self.prior.sigma_at(t, x)
            sigma = sigma.diag_embed() if sigma.ndim == 2 else sigma
            return self.prior.drift_at(t, x).numpy(), sigma.numpy(), self.prior.killing_at(t, x).numpy()

        walls = [(lambda x, wall=wall: wall.distance(0, x).numpy(), wall.absorbing) for wall in self.prior.walls]
        return solve_walled(self.grid, coefficients, walls, self.starts, self.killed, self.absorbed, self.released)

    @property
    def killed_mass(self):
        return float(self.solution.killed.sum() + self.solution.absorbed.sum())

    def problem(self, samples=None, seed=0):
        rng, n, grid, solution = np.random.default_rng(seed), samples or self.samples, self.grid, self.solution
        node, cell = _drawn(solution.released, n, rng)
        start_times = (node > 0) * (grid.times[node] + grid.dt * rng.uniform(-0.5, 0.5, n)).clip(max=grid.horizon)
        starts = self._around(grid.points[cell], rng)

        step, site = _drawn(np.hstack([solution.killed, solution.absorbed]), n, rng)
        on_wall = torch.from_numpy(site >= len(grid.points))
        places = self._around(np.vstack([grid.points, solution.chain.crossings.place])[site], rng)
        if on_wall.any():
            places[on_wall] = self.prior.walls.absorbing.projected(*rows(0, places[on_wall]))
        deaths = nsb.Deaths(grid.times[step] + grid.dt * rng.random(n), places, self.killed_mass)
        return nsb.Problem(self.prior, starts, deaths, grid.horizon, start_times=start_times)

    def reference(self, nodes=20_000):
        """At the middle of every other step, evenly spaced quantiles of the living and of the dying."""
        steps, rng, found = range(0, self.grid.steps, 2), np.random.default_rng(0), []
        each = nodes // len(steps)
        for step in steps:
            living, slope, rate = self.solution.at_middle(step)
            chance = 3 * living / living.sum() + self.solution.killed[step] / (
                self.solution.killed[step].sum() + 1e-300
            )
            chance /= chance.sum()
            cells = np.searchsorted(chance.cumsum(), (np.arange(each) + rng.random()) / each)
            t = np.full(each, self.grid.times[step] + self.grid.dt / 2)
            weight = living[cells] / chance[cells] * 2 * self.grid.dt / each
            found.append((t, self.grid.points[cells], weight, slope[cells], rate[cells]))
        t, x, weight, slope, rate = (torch.from_numpy(np.concatenate(each)) for each in zip(*found, strict=True))
        sigma = self.prior.sigma_at(t[:1], x[:1])[0]
        return Reference(
            t, x, weight, slope * sigma**2 if sigma.ndim == 1 else slope @ sigma @ sigma.T, rate, self.prior
        )

    def _around(self, points, rng):
        """Spread over their cells, but not beyond the walls."""
        spread = torch.from_numpy(points + self.grid.widths * rng.uniform(-0.5, 0.5, points.shape))
        return self.prior.walls.pushed_inside(*rows(0, spread), 1e-3) if self.prior.walls else spread


def _drawn(masses, n, rng):
    return np.unravel_index(rng.choice(masses.size, n, p=(masses / masses.sum()).ravel()), masses.shape)


def two_bounds():
    """Quick deaths at the upper bound and slow ones at the lower, against a drift."""
    prior = nsb.Prior(0.9, drift=nsb.LinearDrift(-0.6, -0.2), walls=[nsb.Wall.box(-0.8, 1.0)])

    def absorbed(t, x):
        return np.where(x > 0, 2 * beta.pdf(t, 3.5, 6), beta.pdf(t, 6, 2.5))

    return WalledCase(prior, Grid(((-0.81, 1.01),), (182,), 200), norm(0.1, 0.15).pdf, absorbed=(0.8, absorbed))


def settling():
    """Grains sink from a surface that reflects to a bed that absorbs, and some dissolve."""
    walls = [nsb.Wall.plane(1, 0), nsb.Wall.plane(-1, -1.2, absorbing=False)]
    killed = 0.25, lambda t, x: beta.pdf(t, 3, 4) * norm.pdf(x, 1 - 0.6 * t, 0.2)
    absorbed = 0.45, lambda t, x: beta.pdf(t, 6, 2.5)
    grid = Grid(((-0.008, 1.208),), (152,), 200)
    return WalledCase(nsb.Prior(0.55, 0.4, -0.7, walls), grid, norm(0.95, 0.15).pdf, killed, absorbed)


def outfall():
    """Most particles enter later, from a source that moves, and die in two places."""
    released = 0.75, lambda t, x: beta.pdf(t / 0.6, 2, 2) * norm.pdf(x, 0.8 - 1.5 * t, 0.25)
    killed = 0.5, lambda t, x: beta.pdf(t, 6, 2.5) * (norm.pdf(x, 1.2, 0.25) + 2 * norm.pdf(x, -0.9, 0.3))
    grid = Grid(((-3.5, 3.5),), (280,), 200)
    return WalledCase(nsb.Prior(0.7, 0.5), grid, norm(0.8, 0.25).pdf, killed, released=released)


def lagoon():
    """A round shore that absorbs, around an island that reflects, in a vortex. The deaths travel along the shore."""
    walls = [nsb.Wall.ball([0, 0], 1.2), nsb.Wall.ball([-0.3, 0.2], 0.3, absorbing=False, keep="outside")]
    prior = nsb.Prior([0.8, 0.6], drift=nsb.LinearDrift([[0, -0.8], [0.8, 0]]), walls=walls)

    def starts(x, y):
        return norm.pdf(x, 0.3, 0.15) * norm.pdf(y, -0.2, 0.15)

    def absorbed(t, x, y):
        return beta.pdf(t, 4.5, 2.5) * np.exp(2 * np.cos(np.arctan2(y, x) + 1 - 3.5 * t))

    return WalledCase(prior, Grid(((-1.25, 1.25),) * 2, (80, 80), 100), starts, absorbed=(0.6, absorbed))


WALLED = {"two_bounds": two_bounds, "settling": settling, "outfall": outfall, "lagoon": lagoon}
