"""A curved plane among coordinates that carry no information."""

from dataclasses import replace

import numpy as np
import torch
from scipy.stats import ortho_group

import nsb
from tests.truth.gridded import rows

START_VARIANCE = 0.25


class Hidden:
    """A `plane` with a constant scalar sigma, beside dim - 2 coordinates dy = -pull y dt + sigma dW, all rotated.

    The data leave those to their prior, so the bridge and its KL are the plane's, but a solver has to find the plane.
    """

    def __init__(self, plane, dim, samples, pull=0.0, seed=12):
        self.plane, self.dim, self.samples, self.pull = plane, dim, samples, pull
        self.killed_mass, self.sigma = plane.killed_mass, float(plane.prior.sigma)
        self.axes, self.others = torch.from_numpy(ortho_group.rvs(dim, random_state=seed)).split([2, dim - 2], dim=1)
        killing = self._killing if callable(plane.prior.killing) else plane.prior.killing
        self.prior = nsb.Prior(self.sigma, killing, self._drift if pull or plane.prior.drift is not None else None)

    @property
    def kl(self):
        return self.plane.kl

    def problem(self, samples=None, seed=0):
        flat = self.plane.problem(samples or self.samples, seed)
        times, places = flat.deaths.rows[:, 0], flat.deaths.rows[:, 1:]
        deaths = nsb.Deaths(times, self._widen(times, places, (seed, 1)), self.killed_mass)
        survivors = None if flat.survivors is None else self._widen(flat.horizon, flat.survivors.rows, (seed, 2))
        return nsb.Problem(self.prior, self._widen(0.0, flat.starts.rows, (seed, 3)), deaths, flat.horizon, survivors)

    def living(self, t, n, seed=0):
        return self._widen(t, self.plane.living(t, n, seed), (seed, 4))

    def reference(self, nodes=20_000):
        flat = self.plane.reference(nodes)
        x = self._widen(flat.t, flat.x, (0, 5))
        return replace(flat, x=x, control=flat.control @ self.axes.T, prior=self.prior)

    def astray(self, death_time, place):
        return self.plane.astray(death_time, self._in_plane(place))

    def control(self, t, x):
        return self.plane.control(t, self._in_plane(x)) @ self.axes.T

    def killing_rate(self, t, x):
        return self.plane.killing_rate(t, self._in_plane(x))

    def log_phi(self, t, x):
        return self.plane.log_phi(t, self._in_plane(x))

    def log_density(self, t, x):
        return self.plane.log_density(t, self._in_plane(x)) + self._log_others(*rows(t, x))

    def log_lambda_hat(self, t, x):
        return self.plane.log_lambda_hat(t, self._in_plane(x)) + self._log_others(*rows(t, x))

    def _in_plane(self, x):
        return torch.as_tensor(x, dtype=torch.float64) @ self.axes

    def _deviation(self, t):
        """Of each other coordinate, of shape (n, 1)."""
        gathered = -torch.expm1(-2 * self.pull * t) / (2 * self.pull) if self.pull else t
        return (START_VARIANCE * torch.exp(-2 * self.pull * t) + self.sigma**2 * gathered).sqrt()[:, None]

    def _log_others(self, t, x):
        return torch.distributions.Normal(0.0, self._deviation(t)).log_prob(x @ self.others).sum(1)

    def _widen(self, t, flat, seed):
        t, noise = rows(t, np.random.default_rng(seed).standard_normal((len(flat), self.dim - 2)))
        return flat @ self.axes.T + self._deviation(t) * noise @ self.others.T

    def _drift(self, t, x):
        axes = self.axes.to(x)
        flat = x @ axes
        return (self.plane.prior.drift_at(t, flat) + self.pull * flat) @ axes.T - self.pull * x

    def _killing(self, t, x):
        return self.plane.prior.killing_at(t, x @ self.axes.to(x))


class Stirred(Hidden):
    """The other coordinates each follow a double well, so the prior gives them shapes that the bridge must leave be."""

    steps = 200

    def __init__(self, plane, dim, samples):
        super().__init__(plane, dim, samples)
        self.prior = nsb.Prior(self.sigma, plane.prior.killing, self._drift)

    def _drift(self, t, x):
        others = self.others.to(x)
        return _well(x @ others) @ others.T

    def _widen(self, t, flat, seed):
        rng = np.random.default_rng(seed)
        t, y = rows(t, START_VARIANCE**0.5 * rng.standard_normal((len(flat), self.dim - 2)))
        dt = t[:, None] / self.steps
        for _ in range(self.steps * bool(t.any())):
            y = y + _well(y) * dt + self.sigma * dt.sqrt() * torch.from_numpy(rng.standard_normal(y.shape))
        return flat @ self.axes.T + y @ self.others.T

    def _log_others(self, t, x):
        raise NotImplementedError("the density in the wells has no closed form")


def _well(y):
    return 2 * (2 * y).tanh() - 1.5 * y
