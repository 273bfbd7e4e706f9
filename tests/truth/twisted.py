"""A bridge in any dimension in which nothing is Gaussian."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from scipy import stats

import nsb
from nsb._exact.frame import random_rotation
from tests.grid import Grid
from tests.truth.blend import Blend
from tests.truth.gridded import GridCase, rows


def _side_drift(shape, t, y):
    pull, ripple, phase, _ = shape
    return ripple * torch.sin(2 * y + phase) - pull * y


def _side_sigma(shape, t, y):
    _, _, phase, noise = shape
    return noise * (1 + 0.35 * torch.sin(1.5 * y - 2 * phase))


class Twisted:
    """A one-dimensional `core` case beside dim - 1 independent diffusions, all turned by a random rotation.

    Each side coordinate has its own non-linear drift, state-dependent noise and two-humped start. The data leave it to
    its prior, so the bridge and its KL are the core's, but a solver has to find that out.
    """

    samples = 500_000

    def __init__(self, core, dim, seed=0):
        rng = np.random.default_rng(seed)
        self.core, self.dim, self.killed_mass = core, dim, core.killed_mass
        self.rotation = random_rotation(dim, rng)
        self.shapes = torch.from_numpy(rng.uniform([0.3, 0.3, 0, 0.5], [1, 0.9, 2 * np.pi, 0.9], (dim - 1, 4)).T)
        self.humps = rng.uniform([0.3, -1, 0.3], [0.7, -0.3, 1], (dim - 1, 3))
        self.prior = nsb.Prior(self._sigma, self._killing, self._drift)

    @cached_property
    def sides(self):
        grid = Grid(((-5, 5),), (400,), 100, self.core.grid.horizon)
        return [
            GridCase(
                nsb.Prior(partial(_side_sigma, shape), 0.0, partial(_side_drift, shape)),
                grid,
                Blend((share, stats.gumbel_l(left, 0.25)), (1 - share, stats.logistic(right, 0.15))),
            )
            for shape, (share, left, right) in zip(self.shapes.T, self.humps, strict=True)
        ]

    @property
    def kl(self):
        return self.core.kl

    def problem(self, samples=None, seed=0):
        n = samples or self.samples
        core = self.core.problem(n, seed)
        times, places = core.deaths.rows[:, 0], core.deaths.rows[:, 1:]
        deaths = nsb.Deaths(times, self._widen(times, places, (seed, 1)), self.killed_mass)
        return nsb.Problem(self.prior, self._widen(0.0, core.starts.rows, (seed, 2)), deaths, core.horizon)

    def living(self, t, n, seed=0):
        return self._widen(t, self.core.living(t, n, seed), (seed, 3))

    def reference(self, nodes=20_000):
        core = self.core.reference(nodes)
        x = self._widen(core.t, core.x, (0, 4))
        return replace(core, x=x, control=core.control * self.rotation[0], prior=self.prior)

    def control(self, t, x):
        return self.core.control(t, self._split(rows(t, x)[1])[0]) * self.rotation[0]

    def killing_rate(self, t, x):
        return self.core.killing_rate(t, self._split(rows(t, x)[1])[0])

    def log_phi(self, t, x):
        return self.core.log_phi(t, self._split(rows(t, x)[1])[0])

    def log_density(self, t, x):
        return self._with_sides(self.core.log_density, *rows(t, x))

    def log_lambda_hat(self, t, x):
        return self._with_sides(self.core.log_lambda_hat, *rows(t, x))

    def _with_sides(self, log_core, t, x):
        first, rest = self._split(x)
        return log_core(t, first) + sum(side.log_density(t, rest[:, [i]]) for i, side in enumerate(self.sides))

    def _widen(self, t, first, seed):
        rest = [side.living(t, len(first), (*seed, i)) for i, side in enumerate(self.sides)]
        return torch.cat([first, *rest], dim=1) @ self.rotation

    def _split(self, x):
        y = x @ self.rotation.to(x).T
        return y[:, :1], y[:, 1:]

    def _drift(self, t, x):
        first, rest = self._split(x)
        drift = torch.cat([self.core.prior.drift_at(t, first), _side_drift(self.shapes.to(x), t, rest)], dim=1)
        return drift @ self.rotation.to(x)

    def _sigma(self, t, x):
        first, rest = self._split(x)
        scales = torch.cat([self.core.prior.sigma_at(t, first), _side_sigma(self.shapes.to(x), t, rest)], dim=1)
        return self.rotation.to(x).T * scales[:, None, :]

    def _killing(self, t, x):
        return self.core.prior.killing_at(t, self._split(x)[0])
