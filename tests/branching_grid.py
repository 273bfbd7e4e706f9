"""The Fortet-Sinkhorn iteration on a grid, for a prior whose particles split. It imports nothing from nsb.

A step of the chain of walled_grid.py lies between two half-steps of ∂ₜφ + Bφ(φ − 1) = 0, which are exact. φ̂ is carried
forward by the derivative of that whole step. The prior may not vary with time.
"""

from dataclasses import dataclass

import numpy as np

from tests.grid import TINY, Grid, _divide
from tests.walled_grid import WalledChain

_DAMPING = 0.25  # a large family answers a change of φ many times over
_SWEEPS = 2000


@dataclass(frozen=True)
class BranchingSolution:
    """`living` and `killed` are numbers in each cell, for each start."""

    grid: Grid
    phi: np.ndarray  # (times, cells)
    living: np.ndarray
    killed: np.ndarray  # (steps, cells)


def solve_branching(grid, coefficients, births, starts, survivors=None, killed=None, tolerance=1e-4):
    """`births` is B in each cell, and starts(*x) a density up to a factor.

    `survivors` is a number for each start and such a density, and `killed` a number and a density of (t, *x). Without
    them φ(T, ·) is 1, and so is Λ.
    """
    chain = WalledChain(grid, coefficients, [])
    first = _masses(1.0, starts(*grid.points.T))
    last = survivors and _masses(survivors[0], survivors[1](*grid.points.T))
    dying = killed and _masses(killed[0], killed[1]((grid.times[:-1] + grid.dt / 2)[:, None], *grid.points.T))
    final, multiplier = (
        np.full_like(first, 0.3 if survivors else 1),
        np.full((grid.steps, len(first)), 0.3 if killed else 1),
    )
    growth = np.exp(births * grid.dt / 2)

    def split(phi):
        """φ half a step earlier, and its derivative."""
        divisor = phi + (1 - phi) * growth
        return phi / divisor, growth / divisor**2

    for _ in range(_SWEEPS):
        phi, slopes = [final], []
        for own in multiplier[::-1]:
            later, late_slope = split(phi[-1])
            earlier, early_slope = split(chain.backward(later, own * chain.killing))
            phi.append(earlier)
            slopes.append((early_slope, late_slope))
        phi_hat, deaths = [first / phi[-1]], []
        for (early_slope, late_slope), own in zip(slopes[::-1], multiplier, strict=True):
            density, exposure = chain.forward(phi_hat[-1] * early_slope)
            phi_hat.append(density * late_slope)
            deaths.append(exposure * chain.killing * own)
        found = BranchingSolution(grid, np.array(phi[::-1]), np.array(phi[::-1]) * phi_hat, np.array(deaths))
        pairs = [(last, found.living[-1]) if survivors else (0, 0), (dying, found.killed) if killed else (0, 0)]
        if sum(np.abs(wanted - own).sum() for wanted, own in pairs) < tolerance:
            return found
        if survivors:
            final = final * _step(*pairs[0])
        if killed:
            multiplier = multiplier * _step(*pairs[1])
    raise RuntimeError("the grid did not converge")


def _masses(total, density):
    return total * density / density.sum()


def _step(wanted, found):
    return _divide(wanted, found).clip(TINY, 1.5) ** _DAMPING
