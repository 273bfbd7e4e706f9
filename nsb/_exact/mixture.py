"""A family of bridges known in closed form, in any dimension."""

import math
from collections.abc import Callable
from functools import cached_property
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from nsb._exact.branches import Branches
from nsb._exact.frame import Frame, WarpedFrame, random_rotation
from nsb._exact.score import Reference
from nsb._problem.problem import Deaths, Problem
from nsb._util.errors import InputError

_DRAWN_ENTRIES = 2**18
_REFERENCE_TIMES = 125
_KL_PATHS = 100_000


class Mixture:
    """A random bridge on [0, 1] whose deaths fall into `branches` moving Gaussian clouds.

    The prior is dX = -pull X dt + sigma dW, killed at rate `killing`, and the bridge kills the share `mass`.
    With `survivors`, where the living end is prescribed too. A positive `warp` bends space by a smooth map, which
    makes sigma a full state-dependent matrix, the pull non-linear, and every law non-Gaussian.

    >>> exact = Mixture(dim=4)
    >>> problem = exact.problem(samples=1000, seed=0)
    >>> exact.reference(nodes=1000).score(exact).path_error < 1e-9
    True
    """

    samples = 500_000

    def __init__(
        self,
        dim: int,
        seed: int = 0,
        branches: int = 3,
        sigma: float = 1.0,
        killing: float = 0.3,
        mass: float = 0.6,
        pull: float = 0.0,
        survivors: bool = False,
        warp: float = 0.0,
    ) -> None:
        _check_whole(1, dim=dim, branches=branches)
        _check_whole(0, seed=seed)
        _check_amounts(sigma=sigma, killing=killing, mass=mass, pull=pull, warp=warp)
        if mass > 1:
            raise InputError(f"mass must be at most 1, got {mass!r}")
        if mass > 0 and killing == 0:
            raise InputError(f"killing must be positive for a killed mass of {mass!r}, got {killing!r}")
        if survivors and mass == 1:
            raise InputError(f"survivors need a killed mass below 1, got {mass!r}")
        self.dim, self.killed_mass, self._killing, self._survivors = dim, float(mass), killing, survivors
        rng = np.random.default_rng(seed)
        rotation = random_rotation(dim, rng)
        self._branches = Branches(dim, branches, sigma, pull, mass, survivors, rng)
        self._frame = WarpedFrame(rotation, random_rotation(dim, rng), warp) if warp else Frame(rotation)
        self.prior = self._frame.prior(sigma, killing, pull)

    def problem(self, samples: int | None = None, seed: int = 0) -> Problem:
        """`samples` independent draws each of the starts, the deaths and, if they are prescribed, the survivors."""
        n = self.samples if samples is None else samples
        _check_whole(1, samples=n)
        _check_whole(0, seed=seed)
        rng = np.random.default_rng(seed)

        def death_rows(count: int) -> Tensor:
            times, y = self._branches.deaths(count, rng)
            return torch.cat([times[:, None], self._frame.place(y)], dim=1)

        starts = self._living(0.0, n, rng)
        survivors = self._living(1.0, n, rng) if self._survivors else None
        if self.killed_mass == 0:
            return Problem(self.prior, starts, survivors=survivors, killed_mass=0.0)
        rows = _in_blocks(death_rows, n, self.dim + 1)
        deaths = Deaths(rows[:, 0], rows[:, 1:], self.killed_mass)
        del rows  # the deaths hold a copy, which in many dimensions is large
        return Problem(self.prior, starts, deaths, survivors=survivors)

    def living(self, t: float, n: int, seed: int = 0) -> Tensor:
        """Draws of the particles alive at t, of shape (n, d)."""
        return self._living(t, n, np.random.default_rng(seed))

    def reference(self, nodes: int = 20_000) -> Reference:
        """Nodes drawn from both the living and the dying, who in high dimension are rare among the living."""
        rng = np.random.default_rng(0)
        times = (torch.arange(_REFERENCE_TIMES, dtype=torch.float64) + 0.5) / _REFERENCE_TIMES
        each = max(4, nodes // _REFERENCE_TIMES)
        from_dying = each // 4 if self.killed_mass else 0
        places, weights = [], []
        for t in times.split(1):
            living, dying = self._branches.living(t), self._branches.dying(t)
            y = living.draw(each - from_dying, rng)
            intensity = (each - from_dying) / living.log_mass.exp().sum().expand(each)
            if from_dying:
                y = torch.cat([y, dying.draw(from_dying, rng)])
                log_rate = (dying.log_density(y[None]) - living.log_density(y[None]))[0]
                intensity = intensity + from_dying * (log_rate - dying.log_mass.logsumexp(1)).exp()
            places.append(self._frame.place(y))
            weights.append(1 / (_REFERENCE_TIMES * intensity))
        return Reference.of(self, self.prior, times.repeat_interleave(each), torch.cat(places), torch.cat(weights))

    @cached_property
    def kl(self) -> float:
        """KL(exact || prior) by the dual: E[log Lambda(death) or log phi(1, survivor)] - E log phi(0, start)."""
        fates, rng, zero = self._branches, np.random.default_rng(0), torch.zeros(1, dtype=torch.float64)
        living = fates.living(zero)
        branches, (ends,), _ = fates.ahead(zero)
        total = 0.0
        for fate, count in zip(*living.pick(_KL_PATHS, rng).unique(return_counts=True), strict=True):
            # The start and the end share their noise, so that most of it cancels.
            noise = torch.from_numpy(rng.standard_normal((1, int(count), self.dim)))
            s = ends[fate, None]
            start, end = (m + v.sqrt() * noise for m, v in (fates.moments(t, branches[fate], s) for t in (zero, s)))
            if branches[fate] < fates.branches:
                gain = fates.dying(s).log_density(end) - math.log(self._killing)
            else:
                gain = fates.living(s).log_density(end)
            log_phi = living.log_density(start) - self._log_phi_hat(zero, start)
            total += float((gain - self._log_phi_hat(s, end) - log_phi).sum())
        return total / _KL_PATHS

    def control(self, t: float | Tensor, x: Tensor) -> Tensor:
        def gradient(t: Tensor, y: Tensor) -> Tensor:
            return self._branches.living(t).score(y) + y / self._branches.hat_variance(t)[:, None]

        x = _double(x)
        return self._frame.pushforward(x, self._branches.sigma**2 * self._field(gradient, t, x))

    def killing_rate(self, t: float | Tensor, x: Tensor) -> Tensor:
        return self._field(lambda t, y: self._branches.dying(t).log_density(y) - self._log_living(t, y), t, x).exp()

    def log_phi(self, t: float | Tensor, x: Tensor) -> Tensor:
        return self._field(lambda t, y: self._log_living(t, y) - self._log_phi_hat(t, y), t, x)

    def log_density(self, t: float | Tensor, x: Tensor) -> Tensor:
        return self._field(self._log_living, t, x) - self._frame.log_volume(_double(x))

    def log_lambda_hat(self, t: float | Tensor, x: Tensor) -> Tensor:
        log_phi_hat = self._field(self._log_phi_hat, t, x) - self._frame.log_volume(_double(x))
        return log_phi_hat + _double(self._killing).log()

    def origins(self, t: float, z: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (d,) and covariance (d, d) of the start of a particle that dies at the one point (t, z)."""
        decay, noise = self._branches.transition(_double(t))
        gain = self._branches.start_variance / self._branches.hat_variance(_double(t))
        return self._frame.moments(gain * decay * self._frame.coordinates(_double(z).reshape(self.dim)), gain * noise)

    def _living(self, t: float, n: int, rng: np.random.Generator) -> Tensor:
        living = self._branches.living(_double(t).reshape(1))
        return _in_blocks(lambda count: self._frame.place(living.draw(count, rng)), n, self.dim)

    def _log_living(self, t: Tensor, y: Tensor) -> Tensor:
        return self._branches.living(t).log_density(y)

    def _log_phi_hat(self, t: Tensor, y: Tensor) -> Tensor:
        # phi(1, .) = 1 fixes the scale when anything survives. Otherwise any scale will do.
        log_mass = math.log(1 - self.killed_mass or 1) + self._killing * (1 - t[:, None])
        variance = self._branches.hat_variance(t)[:, None]
        return log_mass - (y.square() / variance + (2 * math.pi * variance).log()).sum(2) / 2

    def _field(self, field: Callable[[Tensor, Tensor], Tensor], t: float | Tensor, x: Tensor) -> Tensor:
        """Evaluate field(t (g,), y (g, n, d)), which does its costly work once for each time, at any rows (t, x)."""
        y = self._frame.coordinates(_double(x))
        t, order = _double(t).expand(len(y)).sort()
        counts = t.unique_consecutive(return_counts=True)[1]
        values = []
        done = 0
        # Neighbouring times that are repeated equally often make one rectangular batch.
        for count, run in zip(*(c.tolist() for c in counts.unique_consecutive(return_counts=True)), strict=True):
            for rows in torch.arange(done, done + count * run).view(run, count).split(self._branches.batch):
                values.append(field(t[rows[:, 0]], y[order[rows]]).flatten(0, 1))
            done += count * run
        return torch.cat(values)[order.argsort()]


def _double(values: float | Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def _in_blocks(draw: Callable[[int], Tensor], n: int, width: int) -> Tensor:
    """n rows, drawn a few at a time so that the temporaries stay small."""
    rows = torch.empty(n, width, dtype=torch.float64)
    for block in rows.split(max(1, _DRAWN_ENTRIES // width)):
        block.copy_(draw(len(block)))
    return rows


def _check_whole(least: int, **values: object) -> None:
    for name, value in values.items():
        if not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")


def _check_amounts(**values: object) -> None:
    for name, value in values.items():
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise InputError(f"{name} must be a finite number of at least 0, got {value!r}")
