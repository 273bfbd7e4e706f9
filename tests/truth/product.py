"""Lines or curved planes side by side, so that no direction is Gaussian and the modes multiply."""

import numpy as np
import torch
from scipy.stats import ortho_group

import nsb
from nsb._exact.frame import Frame, WarpedFrame
from nsb._exact.score import Reference
from tests.truth.gridded import rows


class Independent:
    """Grid cases with no deaths and one Brownian prior, in a rotated frame: log phi is the sum of the `factors`'.

    `warp` then maps the whole bridge through a coordinatewise sinh and another rotation. The KL stays as it is, while
    by Ito's formula the prior gets a non-linear drift and a full, state-dependent sigma.
    """

    killed_mass = 0.0

    def __init__(self, factors, samples, warp=0.0, seed=11):
        self.factors, self.samples, self.dim = factors, samples, sum(factor.dim for factor in factors)
        inner, outer = (torch.from_numpy(ortho_group.rvs(self.dim, random_state=seed + i).T) for i in (0, 1))
        self.frame = WarpedFrame(inner, outer, warp) if warp else Frame(inner)
        self.prior = self.frame.prior(float(factors[0].prior.sigma), 0.0, 0.0)

    @property
    def kl(self):
        return sum(factor.kl for factor in self.factors)

    def problem(self, samples=None, seed=0):
        n, rng = samples or self.samples, np.random.default_rng(seed)
        starts = self._join([factor.starts.draw(n, rng) for factor in self.factors])
        survivors = self._join([factor.survivors.draw(n, rng) for factor in self.factors])
        times = self.factors[0].snapshots
        snapshots = {t: self._join([factor.snapshots[t].draw(n, rng) for factor in self.factors]) for t in times}
        return nsb.Problem(self.prior, starts, survivors=survivors, snapshots=snapshots)

    def living(self, t, n, seed=0):
        return self._join([factor.living(t, n, (seed, i)) for i, factor in enumerate(self.factors)])

    def reference(self, nodes=20_000):
        count = self.factors[0].reference_times
        t = ((torch.arange(count, dtype=torch.float64) + 0.5) / count).repeat_interleave(nodes // count)
        return Reference.of(self, self.prior, t, self.living(t, len(t)), torch.full_like(t, 1 / len(t)))

    def control(self, t, x):
        t, x = rows(t, x)
        return self.frame.pushforward(x, torch.cat([factor.control(t, y) for factor, y in self._split(x)], dim=1))

    def killing_rate(self, t, x):
        return torch.zeros(len(x), dtype=torch.float64)

    def log_phi(self, t, x):
        return sum(factor.log_phi(t, y) for factor, y in self._split(x))

    def log_density(self, t, x):
        t, x = rows(t, x)
        return sum(factor.log_density(t, y) for factor, y in self._split(x)) - self.frame.log_volume(x)

    def log_lambda_hat(self, t, x):
        return self.killing_rate(t, x).log()

    def _join(self, places):
        return self.frame.place(torch.cat([torch.as_tensor(each) for each in places], dim=1))

    def _split(self, x):
        y = self.frame.coordinates(torch.as_tensor(x, dtype=torch.float64))
        return zip(self.factors, y.split([factor.dim for factor in self.factors], dim=1), strict=True)


class Product(Independent):
    """The factors are curved planes."""

    def astray(self, death_time, place):
        """The mean over the planes."""
        return float(np.mean([plane.astray(death_time, y) for plane, y in self._split(place)]))
