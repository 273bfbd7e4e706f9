"""Priors in the plane whose Feynman–Kac expectations follow from a Riccati equation.

Y has a linear drift, constant noise and a quadratic killing rate. X is Y, or sinh Y, which has a non-linear drift and a
full σ that depends on x. No matrix is symmetric unless it has to be, so a missing transpose shows.
"""

import numpy as np
import torch
from scipy.integrate import solve_ivp

import nsb
from nsb._process.dynamics import Dynamics, Units

MATRIX = torch.tensor([[-0.6, 0.9], [-0.3, -0.4]], dtype=torch.float64)
SIGMA = torch.tensor([[0.6, 0.0], [0.3, 0.4]], dtype=torch.float64)
CURVATURE = torch.tensor([[1.5, 0.4], [0.4, 0.8]], dtype=torch.float64)  # of V
LEAST_KILLING = 0.2


def in_own_units(prior, dim):
    return Dynamics(prior, Units(torch.zeros(dim).double(), torch.ones(dim).double(), 1.0))


class Quadratic:
    def __init__(self, warped):
        self.unwarp = torch.asinh if warped else torch.clone
        parts = (self._sigma, self._killing, self._drift) if warped else (SIGMA, self._killing, nsb.LinearDrift(MATRIX))
        self.dynamics = in_own_units(nsb.Prior(*parts), 2)

    def log_expectation(self, duration, x, precision=0.0, slope=(0.0, 0.0)):
        """log E exp(−∫V + slope·Y − precision |Y|²/2) after this long, for each row of x."""
        matrix, covariance = MATRIX.numpy(), (SIGMA @ SIGMA.T).numpy()

        def rates(_, state):
            a, b = state[:4].reshape(2, 2), state[4:6]
            da = CURVATURE.numpy() + matrix.T @ a + a @ matrix - a @ covariance @ a
            dc = (b @ covariance @ b - np.trace(covariance @ a)) / 2 - LEAST_KILLING
            return [*da.flat, *(matrix.T - a @ covariance) @ b, dc]

        state = solve_ivp(rates, (0, duration), [precision, 0, 0, precision, *slope, 0], rtol=1e-9, atol=1e-9).y[:, -1]
        (a, b, c), y = torch.tensor(state).to(x).split([4, 2, 1]), self.unwarp(x)
        return c + y @ b - (y @ a.view(2, 2) * y).sum(1) / 2

    def _killing(self, t, x):
        y = self.unwarp(x)
        return LEAST_KILLING + (y @ CURVATURE * y).sum(1) / 2

    def _sigma(self, t, x):
        return (1 + x**2).sqrt()[:, :, None] * SIGMA

    def _drift(self, t, x):
        return (1 + x**2).sqrt() * (x.asinh() @ MATRIX.T) + x * SIGMA.square().sum(1) / 2
