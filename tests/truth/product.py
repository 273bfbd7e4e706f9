"""Curved planes side by side, so that no direction is Gaussian and the modes multiply."""

import numpy as np
import torch
from scipy.stats import ortho_group

import nsb
from nsb._exact.frame import Frame, WarpedFrame
from nsb._exact.score import Reference
from tests.truth.gridded import rows


class Product:
    """Independent classical `planes` with one Brownian prior, in a rotated frame: log phi is the sum of theirs.

    `warp` then maps the whole bridge through a coordinatewise sinh and another rotation. The KL stays as it is, while
    by Ito's formula the prior gets a non-linear drift and a full, state-dependent sigma.
    """

    killed_mass = 0.0

    def __init__(self, planes, samples, warp=0.0, seed=11):
        self.planes, self.samples, self.dim = planes, samples, 2 * len(planes)
        inner, outer = (torch.from_numpy(ortho_group.rvs(self.dim, random_state=seed + i).T) for i in (0, 1))
        self.frame = WarpedFrame(inner, outer, warp) if warp else Frame(inner)
        self.prior = self.frame.prior(float(planes[0].prior.sigma), 0.0, 0.0)

    @property
    def kl(self):
        return sum(plane.kl for plane in self.planes)

    def problem(self, samples=None, seed=0):
        n, rng = samples or self.samples, np.random.default_rng(seed)
        starts = self._join([plane.starts.draw(n, rng) for plane in self.planes])
        survivors = self._join([plane.survivors.draw(n, rng) for plane in self.planes])
        return nsb.Problem(self.prior, starts, survivors=survivors)

    def living(self, t, n, seed=0):
        return self._join([plane.living(t, n, (seed, i)) for i, plane in enumerate(self.planes)])

    def reference(self, nodes=20_000):
        count = self.planes[0].reference_times
        t = ((torch.arange(count, dtype=torch.float64) + 0.5) / count).repeat_interleave(nodes // count)
        return Reference.of(self, self.prior, t, self.living(t, len(t)), torch.full_like(t, 1 / len(t)))

    def astray(self, death_time, place):
        """The mean over the planes."""
        return float(np.mean([plane.astray(death_time, y) for plane, y in self._split(place)]))

    def control(self, t, x):
        t, x = rows(t, x)
        return self.frame.pushforward(x, torch.cat([plane.control(t, y) for plane, y in self._split(x)], dim=1))

    def killing_rate(self, t, x):
        return torch.zeros(len(x), dtype=torch.float64)

    def log_phi(self, t, x):
        return sum(plane.log_phi(t, y) for plane, y in self._split(x))

    def log_density(self, t, x):
        t, x = rows(t, x)
        return sum(plane.log_density(t, y) for plane, y in self._split(x)) - self.frame.log_volume(x)

    def log_lambda_hat(self, t, x):
        return self.killing_rate(t, x).log()

    def _join(self, places):
        return self.frame.place(torch.cat([torch.as_tensor(each) for each in places], dim=1))

    def _split(self, x):
        y = self.frame.coordinates(torch.as_tensor(x, dtype=torch.float64))
        return zip(self.planes, y.split(2, dim=1), strict=True)
