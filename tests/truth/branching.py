"""Exact cases whose particles split, from the grid solver."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import kl_div
from scipy.stats import beta, norm

import nsb
from tests.branching_grid import solve_branching
from tests.grid import Grid


@dataclass
class BranchingCase:
    """On a line, under a Brownian prior with constant rates. The last fields are arguments of `solve_branching`."""

    sigma: float
    killing: float
    births: float
    starts: object
    survivors: tuple | None = None
    killed: tuple | None = None
    grid: Grid = Grid(((-4, 4),), (160,), 100)

    @cached_property
    def solution(self):
        def coefficients(t, x):
            return 0 * x, np.full((len(x), 1, 1), self.sigma), np.full(len(x), self.killing)

        return solve_branching(self.grid, coefficients, self.births, self.starts, self.survivors, self.killed)

    def problem(self, n, seed=0):
        rng, grid, solution = np.random.default_rng(seed), self.grid, self.solution

        def drawn(masses):
            chosen = rng.choice(masses.size, round(n * masses.sum()), p=masses.ravel() / masses.sum())
            step, cell = divmod(chosen, masses.shape[-1])
            spread = rng.random((2, len(cell)))
            return (step + spread[0]) * grid.dt, grid.axes[0][cell] + (spread[1] - 0.5) * grid.widths

        deaths = self.killed and nsb.Deaths(*drawn(solution.killed))
        survivors = drawn(solution.living[-1])[1] if self.survivors else None
        prior = nsb.Prior(self.sigma, self.killing, births=self.births)
        return nsb.Problem(prior, drawn(solution.living[0])[1], deaths, survivors=survivors)

    def path_error(self, bridge):
        """KL(exact ‖ bridge) over KL(exact ‖ prior), with a Poisson term for the deaths and one for the births."""
        grid, solution, x = self.grid, self.solution, self.grid.points
        own = prior = 0
        for step in range(2, grid.steps, 4):
            t, (phi, living) = (
                (step + 0.5) * grid.dt,
                (each[step : step + 2].mean(0) for each in (solution.phi, solution.living)),
            )
            control = self.sigma**2 * np.gradient(np.log(phi), grid.widths[0])
            killing, births = solution.killed[step] / grid.dt / (living + 1e-300), self.births * phi

            def divergence(u, dying, splitting, exact=(control, killing, births)):
                return (u - exact[0]) ** 2 / (2 * self.sigma**2) + kl_div(exact[1], dying) + kl_div(exact[2], splitting)

            fields = bridge.control(t, x)[:, 0], bridge.killing_rate(t, x) + 1e-30, bridge.birth_rate(t, x) + 1e-30
            own += living @ divergence(*(each.numpy() for each in fields))
            prior += living @ divergence(0, self.killing, self.births)
        return own / prior


def _two(left, right):
    return lambda x: left[0] * norm.pdf(x, *left[1:]) + right[0] * norm.pdf(x, *right[1:])


def cultures():
    """One culture shrinks while the other more than doubles, and no death is seen."""
    survivors = 1.5, _two((1.2, -0.8, 0.4), (0.3, 1.4, 0.3))
    return BranchingCase(0.6, 0.4, 0.6, _two((1, -1.2, 0.3), (1, 1.2, 0.3)), survivors)


def shedding():
    """The deaths are seen, and the living are not."""
    killed = 0.7, lambda t, x: beta.pdf(t, 4, 2.5) * norm.pdf(x, 0.9 * t, 0.4)
    return BranchingCase(0.7, 0.5, 0.7, norm(0, 0.4).pdf, killed=killed)
