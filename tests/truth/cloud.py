"""Bridges whose ends lie around a cloud of points that fills every dimension, so that no rotation parts it in blocks.

The prior is a standard Brownian motion. φ̂ is a centred Gaussian, and the source of φ is one round bump at each point.
"""

import math

import numpy as np
import torch
from scipy.stats import beta

import nsb
from nsb._exact.score import Reference
from tests.truth.gridded import rows

FIRST_VARIANCE = 0.5  # of φ̂
TIMES = 25
NODES = 24  # over the time of death


class Exact:
    """What follows from `prior`, `killed_mass`, `samples`, `living`, `deaths` and the two fields."""

    def problem(self, samples=None, seed=0):
        n = samples or self.samples
        starts = self.living(0.0, n, (seed, 1))
        if self.killed_mass:
            return nsb.Problem(self.prior, starts, nsb.Deaths(*self.deaths(n, (seed, 2)), self.killed_mass))
        return nsb.Problem(self.prior, starts, survivors=self.living(1.0, n, (seed, 3)))

    def reference(self, nodes=10_000):
        """Of so many particles at each time, the living are nodes."""
        times = ((np.arange(TIMES) + 0.5) / TIMES).tolist()
        places = [self.living(t, nodes // TIMES, (k, 4)) for k, t in enumerate(times)]
        pairs = list(zip(times, places, strict=True))
        t = torch.cat([rows(t, x)[0] for t, x in pairs])
        fields = (torch.cat([field(*pair) for pair in pairs]) for field in (self.control, self.killing_rate))
        return Reference(t, torch.cat(places), torch.full_like(t, 1 / nodes), *fields, self.prior)


def moment(t):
    """The fields of these cases take one time for all rows."""
    (only,) = torch.as_tensor(t, dtype=torch.float64).unique()
    return float(only)


class Cloud(Exact):
    """Each point gets the same share of the ends. Given each one's `lateness` in [0, 1], 70% die there."""

    def __init__(self, points, lateness=None, width=0.3, samples=50_000):
        self.points, self.bump, self.samples = torch.as_tensor(points), width**2, samples
        self.dim = self.points.shape[1]
        self.killed_mass, self.killing = (0.0, 0.0) if lateness is None else (0.7, 0.3)
        self.shapes = None if lateness is None else (3 + 5 * lateness, 8 - 5 * lateness)
        self.prior = nsb.Prior(1.0, self.killing)

    def deaths(self, n, seed):
        rng = np.random.default_rng(seed)
        chosen, t = self._ends(n, rng)
        return t, self._on_the_way(t, chosen, t, rng)

    def living(self, t, n, seed=0):
        """Those of n particles that live at t."""
        rng = np.random.default_rng(seed)
        chosen, end = self._ends(rng.binomial(n, self.killed_mass or 1), rng)
        free = math.sqrt(FIRST_VARIANCE + t) * torch.from_numpy(rng.standard_normal((n - len(end), self.dim)))
        bound = self._on_the_way(torch.full_like(end, t), chosen, end, rng)[end >= t]
        return torch.cat([bound, free])[rng.permutation(len(bound) + len(free))]

    def log_phi(self, t, x):
        t = moment(t)
        if not self.killed_mass:
            return self._source(1.0, 1 - t, x)
        # The integrand is smooth in the logarithm of the bumps' variance.
        span = math.log1p((1 - t) / self.bump)
        terms = [x.new_full((len(x),), -self.killing * (1 - t))]
        for node, weight in zip(*np.polynomial.legendre.leggauss(NODES), strict=True):
            variance = self.bump * math.exp(span * (1 + node) / 2)
            lag = variance - self.bump
            terms.append(self._source(t + lag, lag, x) + math.log(weight * span * variance / 2) - self.killing * lag)
        return torch.stack(terms).logsumexp(0)

    def control(self, t, x):
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            return torch.autograd.grad(self.log_phi(t, x).sum(), x)[0]

    def killing_rate(self, t, x):
        if not self.killed_mass:
            return x.new_zeros(len(x))
        return (self._source(moment(t), 0.0, x) - self.log_phi(t, x)).exp()

    def _source(self, t, lag, x):
        """log of the prior's mean of the bumps at time t, from x, so much earlier."""
        heights = -self._log_gaussian(self.points.square().sum(1), FIRST_VARIANCE + t + self.bump)
        if self.killed_mass:
            odds = self.killed_mass / (1 - self.killed_mass) / len(self.points)
            heights += torch.from_numpy(beta.logpdf(t, *self.shapes)) + math.log(odds) - self.killing * (1 - t)
        squares = x.square().sum(1, keepdim=True) - 2 * x @ self.points.T + self.points.square().sum(1)
        return (heights + self._log_gaussian(squares, self.bump + lag)).logsumexp(1)

    def _log_gaussian(self, squares, variance):
        return -(squares / variance + self.dim * math.log(variance)) / 2

    def _ends(self, n, rng):
        chosen = rng.integers(len(self.points), size=n)
        t = rng.beta(*(each[chosen] for each in self.shapes)) if self.killed_mass else np.ones(n)
        return chosen, torch.from_numpy(t)

    def _on_the_way(self, t, chosen, end, rng):
        """φ̂ at t, conditioned on meeting the chosen bump at the `end`."""
        variance = FIRST_VARIANCE + t[:, None]
        gain = (variance / (FIRST_VARIANCE + end[:, None] + self.bump)).clamp(max=1)
        noise = torch.from_numpy(rng.standard_normal((len(t), self.dim)))
        return gain * self.points[chosen] + (variance * (1 - gain)).sqrt() * noise


class _Mapped(Exact):
    """A cloud seen through `outward(t, x)`. Its bridge is mapped with it and keeps its KL, but the prior is another."""

    def __init__(self, cloud):
        self.cloud, self.dim, self.samples, self.killed_mass = cloud, cloud.dim, cloud.samples, cloud.killed_mass

    def deaths(self, n, seed):
        t, x = self.cloud.deaths(n, seed)
        return t, self.outward(t, x)

    def living(self, t, n, seed=0):
        return self.outward(*rows(t, self.cloud.living(t, n, seed)))

    def control(self, t, y):
        t, y = rows(t, y)
        x = self.inward(t, y)
        return torch.func.jvp(lambda x: self.outward(t, x), (x,), (self.cloud.control(t, x),))[1]

    def killing_rate(self, t, y):
        return self.cloud.killing_rate(t, self.inward(*rows(t, y)))


class Spun(_Mapped):
    """The drift is a rotation, by up to three radians."""

    def __init__(self, cloud):
        super().__init__(cloud)
        square = torch.from_numpy(np.random.default_rng(1).standard_normal((self.dim, self.dim)))
        self.matrix = 3 * (square - square.T) / torch.linalg.matrix_norm(square - square.T, 2)
        self.prior = nsb.Prior(1.0, cloud.killing, nsb.LinearDrift(self.matrix))

    def outward(self, t, x):
        return (torch.matrix_exp(t[:, None, None] * self.matrix) @ x[..., None])[..., 0]

    def inward(self, t, y):
        return self.outward(-t, y)


class Geometric(_Mapped):
    """The prior is a geometric Brownian motion."""

    volatility = 0.4

    def __init__(self, cloud):
        super().__init__(cloud)
        k = self.volatility
        self.prior = nsb.Prior(lambda t, y: k * y.abs().clamp_min(1e-3), cloud.killing, lambda t, y: k**2 / 2 * y)

    def outward(self, t, x):
        return (self.volatility * x).exp() / self.volatility

    def inward(self, t, y):
        return (self.volatility * y.clamp_min(1e-3)).log() / self.volatility


class Lured(Exact):
    """The prior is conditioned to end near five wrong places. That is an h-transform, which leaves the bridge alone."""

    def __init__(self, cloud):
        self.cloud, self.dim, self.samples, self.killed_mass = cloud, cloud.dim, cloud.samples, 0.0
        self.living, self.killing_rate = cloud.living, cloud.killing_rate
        self.lures = 0.7 * torch.from_numpy(np.random.default_rng(2).standard_normal((5, self.dim)))
        self.prior = nsb.Prior(1.0, 0.0, self._drift)

    def control(self, t, x):
        return self.cloud.control(t, x) - self._drift(*rows(t, x))

    def _drift(self, t, x):
        lures, variance = self.lures.to(x), (0.8**2 + 1 - t)[:, None]
        shares = (-torch.cdist(x, lures).square() / (2 * variance)).softmax(1)
        return (shares @ lures - x) / variance


def sheet(dim, dying=False, side=36):
    """Each coordinate is a wave of its own over a square. Deaths come later along one of its sides."""
    rng = np.random.default_rng(0)
    square = torch.cartesian_prod(*[torch.linspace(-1, 1, side, dtype=torch.float64)] * 2).numpy()
    waves = np.cos(square @ rng.normal(0, 1.6, (2, dim)) + rng.uniform(0, 2 * np.pi, dim))
    waves -= waves.mean(0)
    return Cloud(waves / waves.std(0).mean(), (1 + square[:, 0]) / 2 if dying else None)


def tree(dim, forks=4, each=12):
    """A lineage whose branches each fork in two, in random directions. Deaths come later towards its tips."""
    rng, tips, points, depths = np.random.default_rng(3), [np.zeros(dim)], [], []
    along = (np.arange(each) + 1) / each
    for fork in range(forks):
        roots = np.repeat(tips, 2, 0)
        moves = rng.standard_normal(roots.shape) * 0.8**fork / 2
        points += [root + np.outer(along, move) for root, move in zip(roots, moves, strict=True)]
        depths += [(fork + along) / forks] * len(roots)
        tips = roots + moves
    return Cloud(np.concatenate(points), np.concatenate(depths))
