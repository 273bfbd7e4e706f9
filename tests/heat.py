"""Exact transitions for the grid solver, where the prior is Brownian in the plane with constant sigma and V.

Over a step h the density is multiplied by exp(-V h) and blurred by N(0, sigma^2 h) along each axis in turn. That is
two matrix products, however fine the cells. What leaves the box is lost, so the walls should be out of reach.
"""

import numpy as np
from scipy.stats import norm

from tests.grid import Chain

# Products of two numbers above this are not subnormal, which would slow a matrix product a hundredfold.
_NEGLIGIBLE = 1e-140


class HeatChain(Chain):
    def __init__(self, grid, coefficients):
        _, sigma, killing = coefficients(0.0, grid.points)
        step = _HeatStep(grid, sigma[0].diagonal(), killing[0])
        self.dt, self.steps = grid.dt, [(step, step, 1)] * grid.steps
        self.killing = np.broadcast_to(killing, (grid.steps + 1, len(killing)))


class _HeatStep:
    """The symmetric matrix exp(h (sigma^2 Laplacian / 2 - V)), kept as one factor for each axis."""

    def __init__(self, grid, sigma, killing):
        self.cells, self.survival = grid.cells, np.exp(-killing * grid.dt)
        self.factors = [
            _flushed(width * norm.pdf(axis[:, None], axis, scale * np.sqrt(grid.dt)))
            for axis, width, scale in zip(grid.axes, grid.widths, sigma, strict=True)
        ]

    def __matmul__(self, field):
        first, second = self.factors
        return self.survival * (_flushed(first @ _flushed(field.reshape(self.cells))) @ second).ravel()


def _flushed(values):
    return np.where(values > _NEGLIGIBLE, values, 0.0)
