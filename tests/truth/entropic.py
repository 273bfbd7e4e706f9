"""The mixtures benchmark of Gushchin et al. (NeurIPS 2023), rebuilt from its description with means of our own."""

import math

import numpy as np
import torch

import nsb
from nsb._exact.score import Reference
from tests.truth.gridded import rows

START_DEVIATION = 0.5
MODES, RADIUS = 5, 5.0


class Entropic:
    """The classical bridge from N(0, I / 4) with sigma^2 = epsilon and phi(1, .) = mean_k N(mu_k, s I).

    So phi(t, .) = mean_k N(mu_k, (s + epsilon (1 - t)) I), and the end given the start x is the mixture

        sum_k w_k(x) N((epsilon mu_k + s x) / (s + epsilon), s epsilon / (s + epsilon) I),

    where w_k(x) is the share of mode k in phi(0, x).
    """

    samples = 200_000
    killed_mass = 0.0

    def __init__(self, dim, epsilon):
        self.dim, self.epsilon, self.prior = dim, epsilon, nsb.Prior(math.sqrt(epsilon))
        self.mode_variance = 1 / 100 if epsilon == 10 else 1 / 16
        self.end_variance = self.mode_variance * epsilon / (self.mode_variance + epsilon)
        directions = torch.from_numpy(np.random.default_rng(77).normal(size=(MODES, dim)))
        self.means = RADIUS * directions / directions.norm(dim=1, keepdim=True)

    @property
    def kl(self):
        """E log phi(1, X_1) - E log phi(0, X_0), as a seeded Monte Carlo sum."""
        rng = np.random.default_rng(0)
        starts = self.starts(50_000, rng)
        return float((self.log_phi(1.0, self.ends(starts, rng)) - self.log_phi(0.0, starts)).mean())

    def problem(self, samples=None, seed=0):
        n, rng = samples or self.samples, np.random.default_rng(seed)
        return nsb.Problem(self.prior, self.starts(n, rng), survivors=self.ends(self.starts(n, rng), rng))

    def starts(self, n, rng):
        return START_DEVIATION * self._noise(n, rng)

    def ends(self, starts, rng):
        """One draw of the exact plan from each start."""
        below = self._log_modes(0.0, starts).softmax(1).cumsum(1)[:, :-1]
        mode = (below < torch.from_numpy(rng.random((len(starts), 1)))).sum(1)
        return self._centre(starts, self.means[mode]) + math.sqrt(self.end_variance) * self._noise(len(starts), rng)

    def living(self, t, n, seed=0):
        rng = np.random.default_rng(seed)
        t, starts = rows(t, self.starts(n, rng))
        spread = (self.epsilon * t * (1 - t)).sqrt()[:, None]
        return starts.lerp(self.ends(starts, rng), t[:, None]) + spread * self._noise(n, rng)

    def reference(self, nodes=20_000):
        t = (torch.arange(nodes, dtype=torch.float64) + 0.5) / nodes
        return Reference.of(self, self.prior, t, self.living(t, nodes), torch.full_like(t, 1 / nodes))

    def control(self, t, x):
        t, x = rows(t, x)
        return self.epsilon * (self._log_modes(t, x).softmax(1) @ self.means - x) / self._blur(t)

    def killing_rate(self, t, x):
        return torch.zeros(len(x), dtype=torch.float64)

    def log_phi(self, t, x):
        return self._log_modes(t, x).logsumexp(1) - math.log(MODES)

    def excess(self, ends_from, seed=0, starts=100, each=1000):
        """The score of a model less that of the exact plan, which is above 0 by sampling noise.

        `ends_from(x, n)` gives n ends for each row of x, those of one row together.
        """
        rng = np.random.default_rng((seed, 1))
        x = self.starts(starts, rng)
        variance = float(self.ends(self.starts(20_000, rng), rng).var(0).sum())
        model, exact = ends_from(x, each), self.ends(x.repeat_interleave(each, 0), rng)
        return 100 * (self._bures_wasserstein(x, model) - self._bures_wasserstein(x, exact)) / variance

    def _bures_wasserstein(self, starts, ends):
        """The mean over the starts of |m - m*|^2 + tr(C + C* - 2 (C*^1/2 C C*^1/2)^1/2), for the ends' moments."""
        weights, centres = self._log_modes(0.0, starts).softmax(1)[..., None], self._centre(starts[:, None], self.means)
        mean = (weights * centres).sum(1, keepdim=True)
        exact = (weights * (centres - mean)).mT @ (centres - mean) + self.end_variance * torch.eye(self.dim)
        ends = ends.double().reshape(len(starts), -1, self.dim)
        found, factor = torch.stack([each.T.cov() for each in ends]), torch.linalg.cholesky(exact)
        overlap = torch.linalg.eigvalsh(factor.mT @ found @ factor).clamp_min(0).sqrt()
        terms = (ends.mean(1) - mean[:, 0]).square() + (exact + found).diagonal(dim1=1, dim2=2) - 2 * overlap
        return float(terms.sum(1).mean())

    def _blur(self, t):
        return self.mode_variance + self.epsilon * (1 - t[:, None])

    def _log_modes(self, t, x):
        t, x = rows(t, x)
        blur = self._blur(t)
        return -(torch.cdist(x, self.means).square() / blur + self.dim * (2 * math.pi * blur).log()) / 2

    def _centre(self, starts, means):
        return (self.epsilon * means + self.mode_variance * starts) / (self.epsilon + self.mode_variance)

    def _noise(self, n, rng):
        return torch.from_numpy(rng.standard_normal((n, self.dim)))
