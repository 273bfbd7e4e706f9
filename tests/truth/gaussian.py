"""The classical bridge from N(-0.1, I) to N(0.1, I), with sigma = 1 and no killing."""

import math

import numpy as np
import torch

import nsb
from nsb._exact.score import Reference
from tests.truth.gridded import rows

SHIFT = 0.1
# The covariance of each coordinate's start with its end. It is also the precision of phi(1, .).
COVARIANCE = (math.sqrt(5) - 1) / 2
_TILT = SHIFT * (2 + COVARIANCE)


def _mean(t):
    return SHIFT * (2 * t - 1)


def _variance(t):
    return 1 + (2 * COVARIANCE - 1) * t * (1 - t)


class Gaussian:
    """In each coordinate phi(1, x) = exp(tilt x - covariance x^2 / 2), and phi(t, .) is its Gaussian blur."""

    samples = 100_000
    killed_mass = 0.0
    covariance = COVARIANCE
    times = torch.linspace(0, 1, 21, dtype=torch.float64)

    def __init__(self, dim):
        self.dim, self.prior = dim, nsb.Prior(1.0)

    @property
    def kl(self):
        # log phi is quadratic, so two points one deviation from the mean give its expectation.
        pair = torch.tensor([[-1.0], [1.0]], dtype=torch.float64).expand(2, self.dim)
        return float((self.log_phi(1.0, pair + SHIFT) - self.log_phi(0.0, pair - SHIFT)).mean())

    def problem(self, samples=None, seed=0):
        starts, survivors = (self.living(t, samples or self.samples, (seed, t)) for t in (0, 1))
        return nsb.Problem(self.prior, starts, survivors=survivors)

    def living(self, t, n, seed=0):
        t, noise = rows(t, np.random.default_rng(seed).standard_normal((n, self.dim)))
        return _mean(t[:, None]) + _variance(t[:, None]).sqrt() * noise

    def reference(self, nodes=20_000):
        t = (torch.arange(nodes, dtype=torch.float64) + 0.5) / nodes
        return Reference.of(self, self.prior, t, self.living(t, nodes), torch.full_like(t, 1 / nodes))

    def control(self, t, x):
        t, x = rows(t, x)
        return (_TILT - COVARIANCE * x) / (1 + COVARIANCE * (1 - t[:, None]))

    def killing_rate(self, t, x):
        return torch.zeros(len(x), dtype=torch.float64)

    def log_phi(self, t, x):
        t, x = rows(t, x)
        left = 1 - t[:, None]
        blur = 1 + COVARIANCE * left
        return ((2 * _TILT * x - COVARIANCE * x.square() + _TILT**2 * left) / blur - blur.log()).sum(1) / 2

    def log_density(self, t, x):
        t, x = rows(t, x)
        return torch.distributions.Normal(_mean(t[:, None]), _variance(t[:, None]).sqrt()).log_prob(x).sum(1)

    def log_lambda_hat(self, t, x):
        return self.killing_rate(t, x).log()

    def marginal_kl(self, paths):
        """KL(diagonal Gaussian fit || exact marginal), summed over coordinates and averaged over `paths.times`."""
        total = 0.0
        for t, positions in zip(paths.times.tolist(), paths.positions, strict=True):
            variance, mean = torch.var_mean(positions.double(), dim=0)
            ratio = variance / _variance(t)
            total += float((ratio - 1 - ratio.log() + (mean - _mean(t)).square() / _variance(t)).sum()) / 2
        return total / len(paths.times)

    def end_covariance(self, paths):
        """The covariance of the first with the last position, averaged over coordinates. Exact: `covariance`."""
        first, last = paths.positions[0].double(), paths.positions[-1].double()
        return float(((first - first.mean(0)) * (last - last.mean(0))).mean())
