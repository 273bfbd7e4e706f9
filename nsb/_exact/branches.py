"""The Gaussian algebra of the closed-form family, in coordinates y where every covariance is diagonal.

A particle's fate is a branch k and a time s: a death, or survival at s = 1. Each branch has a Gaussian bump in Lambda,
or in phi(1, .). Since phi_hat is Gaussian, so are the living of one fate, and P is their mixture over all fates.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# Gauss-Legendre nodes over the time of death. The error falls as their number to the power -5 at worst.
_QUADRATURE = 48
_ENTRIES = 2**20


class Components(NamedTuple):
    """Weighted diagonal Gaussians: c of them at each of g times."""

    log_mass: Tensor  # (g, c)
    mean: Tensor  # (g, c, d)
    variance: Tensor  # (g, c, d)

    def log_terms(self, y: Tensor) -> Tensor:
        """The weighted log density of each, of shape (g, n, c), at y of shape (g, n, d)."""
        natural = self.mean / self.variance
        constant = self.log_mass - (self.mean * natural + (2 * math.pi * self.variance).log()).sum(2) / 2
        return constant[:, None] + y @ natural.mT - y.square() @ self.variance.reciprocal().mT / 2

    def log_density(self, y: Tensor) -> Tensor:
        return self.log_terms(y).logsumexp(2)

    def score(self, y: Tensor) -> Tensor:
        """The gradient of `log_density`."""
        share = self.log_terms(y).softmax(2)
        return share @ (self.mean / self.variance) - y * (share @ self.variance.reciprocal())

    def pick(self, n: int, rng: np.random.Generator) -> Tensor:
        """Components drawn by their mass at the first time."""
        return torch.from_numpy(rng.choice(self.log_mass.shape[1], n, p=self.log_mass[0].softmax(0).numpy()))

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draws from the mixture at the first time."""
        picked = self.pick(n, rng)
        noise = torch.from_numpy(rng.standard_normal((n, self.mean.shape[2])))
        return self.mean[0, picked] + self.variance[0].sqrt()[picked] * noise


class Branches:
    """A random instance under dy = -pull y dt + sigma dW. The first `branches` branches die, and the rest survive."""

    def __init__(
        self, dim: int, branches: int, sigma: float, pull: float, mass: float, survivors: bool, rng: np.random.Generator
    ) -> None:
        def bumps() -> np.ndarray:
            shape = (branches, dim)
            return np.stack([rng.normal(0, 1, shape), rng.normal(0, 0.5, shape), rng.uniform(0.6, 1.4, shape) ** -2])

        self.dim, self.branches, self.sigma, self.pull = dim, branches, sigma, pull
        self.start_variance = torch.from_numpy(rng.uniform(0.3, 0.7, dim) ** 2)
        self.death_shares = rng.dirichlet(np.full(branches, 8.0))
        dying = bumps()
        self.beta = rng.uniform(2.5, 6, (2, branches))
        # Free survivors are one bump of infinite width.
        surviving = bumps() if survivors else np.zeros((3, 1, dim))
        survivor_shares = rng.dirichlet(np.full(surviving.shape[1], 8.0))
        self.centre, self.velocity, self.precision = torch.from_numpy(np.concatenate([dying, surviving], axis=1))
        self.log_share = torch.from_numpy(np.r_[mass * self.death_shares, (1 - mass) * survivor_shares]).log()
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE)
        self._nodes, self._weights = torch.from_numpy((nodes + 1) / 2), torch.from_numpy(weights / 2)

    @property
    def batch(self) -> int:
        """How many times, or points, to handle at once."""
        return max(1, _ENTRIES // (self.branches * _QUADRATURE * self.dim))

    def transition(self, lag: Tensor) -> tuple[Tensor, Tensor]:
        """The prior's y after `lag` is Gaussian around decay * y: (decay, variance), with a new last axis."""
        lag = lag[..., None]
        clock = -torch.expm1(-2 * self.pull * lag) / (2 * self.pull) if self.pull else lag
        return torch.exp(-self.pull * lag), self.sigma**2 * clock

    def hat_variance(self, t: Tensor) -> Tensor:
        """The variance of phi_hat(t, .), whose mean is zero."""
        decay, variance = self.transition(t)
        return decay.square() * self.start_variance + variance

    def moments(self, t: Tensor, branch: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance at t of the particles whose fate is (branch, s)."""
        decay, noise = self.transition(s - t)
        precision = self.precision[branch]
        blurred = precision / (1 + precision * noise)
        variance = 1 / (1 / self.hat_variance(t) + decay.square() * blurred)
        return variance * decay * blurred * (self.centre[branch] + s[..., None] * self.velocity[branch]), variance

    def ahead(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A quadrature of the fates still open at each t: branch (c,), s (g, c) and log probability (g, c)."""
        left = 1 - t[:, None]
        dying = torch.arange(self.branches).repeat_interleave(_QUADRATURE)
        s = (t[:, None] + left * self._nodes).repeat(1, self.branches)
        log_mass = self._log_death_density(dying, s) + (left * self._weights).log().repeat(1, self.branches)
        surviving = torch.arange(self.branches, len(self.log_share))
        return (
            torch.cat([dying, surviving]),
            torch.cat([s, s.new_ones(len(t), len(surviving))], dim=1),
            torch.cat([log_mass, self.log_share[surviving].expand(len(t), -1)], dim=1),
        )

    def living(self, t: Tensor) -> Components:
        """P(t, .)."""
        branch, s, log_mass = self.ahead(t)
        return Components(log_mass, *self.moments(t[:, None], branch, s))

    def dying(self, t: Tensor) -> Components:
        """Q(t, .)."""
        branch, s = torch.arange(self.branches), t[:, None]
        return Components(self._log_death_density(branch, s), *self.moments(s, branch, s))

    def deaths(self, n: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Times and places drawn from Q."""
        branch = rng.choice(self.branches, n, p=self.death_shares)
        s = torch.from_numpy(rng.beta(*self.beta[:, branch]))
        mean, variance = self.moments(s, torch.from_numpy(branch), s)
        return s, mean + variance.sqrt() * torch.from_numpy(rng.standard_normal((n, self.dim)))

    def _log_death_density(self, branch: Tensor, s: Tensor) -> Tensor:
        a, b = torch.from_numpy(self.beta)[:, branch]
        log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
        return self.log_share[branch] + (a - 1) * s.log() + (b - 1) * torch.log1p(-s) - log_beta
