"""The potentials from which proportional fitting starts. They are exact for a linear prior with a constant V."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor, nn

from nsb._closed_form.experts import Experts, Sums
from nsb._process.timetable import Timetable, interpolate
from nsb._util.tracing import TRACING

KNOTS = 13  # of c
PROFILE = 129  # knots of a part of c that the rounds leave as it is
NEVER = -1e4  # the logarithm of zero, kept finite so that differences of logarithms stay defined
# With a killed mass of exactly 1, φ(T) = 1 would need Λ = ∞, so this share is left to survive.
LEAST_SURVIVAL = 1e-6
_NODES, MOST_NODES = 10, 160  # of the quadrature over the time of death: at first, and at most
_NUMBERS = 2**20  # in the experts that are made at once


@dataclass(frozen=True)
class Fates:
    """What the problem fixes of the particles' ends. Its deaths are those by V, or those on the walls."""

    killed_mass: float
    deaths: bool
    survivors: bool
    prior_hazard: float  # V̄: a typical V, times the horizon
    missing: str | None = None  # "times" or "places", if the deaths are only half known
    otherwise: float = 0.0  # the share that dies in the other of the two ways, by V and on a wall
    free_at_death: Sequence[int] = ()  # the coordinates that the places of death lack
    free_at_horizon: Sequence[int] = ()  # and that the survivors lack

    @property
    def timed(self) -> bool:
        return self.deaths and self.missing != "times"

    @property
    def placed(self) -> bool:
        return self.deaths and self.missing != "places"

    @property
    def complete(self) -> bool:
        return self.timed and self.placed

    @property
    def branches(self) -> bool:
        """Whether particles also split in two."""
        return False

    @property
    def kills(self) -> bool:
        return self.killed_mass > 0

    @property
    def survival(self) -> float:
        return max(1 - self.killed_mass - self.otherwise, LEAST_SURVIVAL)


class Start(nn.Module):
    """G = log VΛ and φ, as sums of Gaussian experts. With q the density of the death times, and c piecewise linear,

        G(t, x) = log q(t) + c(t) + deaths(t, x),
        φ(t, x) = e^(−V̄(T − t)) E[exp survivors(X_T) | x] + ∫ₜᵀ e^(−V̄(s − t)) E[exp G(s, Xₛ) | x] ds.

    The two terms of φ are its surviving and its dying part. If no times of death are known, q and c are constant.
    """

    quadrature: Tensor
    profile: Tensor

    def __init__(self, timetable: Timetable, fates: Fates, deaths: Experts, survivors: Experts) -> None:
        super().__init__()
        self.timetable, self.fates = timetable, fates
        self.deaths, self.survivors = deaths, survivors
        hazard = fates.prior_hazard
        odds = math.log(max(fates.killed_mass, 1e-30) / fates.survival)
        odds += 0 if fates.timed else math.log(hazard / -math.expm1(-hazard)) - hazard
        self.offsets = nn.Parameter(torch.full((KNOTS if fates.timed else 1,), odds))
        self.register_buffer("profile", torch.zeros(PROFILE))
        self.float()
        self.set_nodes(_NODES)

    @property
    def nodes(self) -> int:
        """Of the quadrature over the time of death."""
        return self.quadrature.shape[1]

    def set_nodes(self, count: int) -> None:
        nodes, weights = map(torch.from_numpy, leggauss(count))
        rule = torch.stack([1 + nodes, weights]) / 2
        self.register_buffer("quadrature", rule.float().to(self.profile.device), persistent=False)

    def resolve(self, lag: float) -> None:
        """Take nodes enough for deaths that come so soon. The first of n lies at about 1.4 / n²."""
        self.set_nodes(min(max(self.nodes, math.ceil(math.sqrt(1.4 / lag))), MOST_NODES))

    @property
    def resolution(self) -> float:
        """How many times shorter the quadrature's first lag is than at first."""
        return (self.nodes / _NODES) ** 2

    def offset(self, t: Tensor) -> Tensor:
        """c(t). Known times of death undo the prior's own thinning."""
        if not self.fates.kills:
            return torch.full_like(t, NEVER)
        if not self.fates.timed:
            return self.offsets.expand_as(t)
        readings = self.timetable(t)
        fitted = interpolate(self.offsets, readings) + interpolate(self.profile, readings)
        return fitted + self.fates.prior_hazard * (t - 1)

    def log_death(self, t: Tensor, log_q: Tensor) -> Sums:
        return self.deaths(t, t[:, None], (log_q + self.offset(t))[:, None])

    def surviving(self, t: Tensor) -> Sums:
        return self.survivors(t, torch.ones_like(t)[:, None], self.fates.prior_hazard * (t[:, None] - 1))

    def dying(self, t: Tensor) -> Sums:
        """By Gauss–Legendre quadrature in the rank of the time of death."""
        later, left = self.timetable.later_deaths(t, self.quadrature[0])
        log_weights = (left[:, None] * self.quadrature[1]).log().clamp_min(NEVER)
        return self.deaths(t, later, log_weights + self.offset(later) - self.fates.prior_hazard * (later - t[:, None]))

    def with_births(self, t: Tensor, parts: Tensor) -> Tensor:
        """The logarithms of φ's two parts, of shape (n, 2), from those that they have if nothing is born."""
        return parts

    def saturated(self, t: Tensor, log_psi: Tensor) -> Tensor:
        """log φ, from the logarithm of the sum of those two."""
        return log_psi

    def as_psi(self, log_part: Tensor) -> Tensor:
        """What adds this part to φ, where that is far from saturation."""
        return log_part

    def log_phi(self, t: Tensor, parts: Tensor) -> Tensor:
        return self.saturated(t, self.with_births(t, parts).logsumexp(1))

    @property
    def lines_lost(self) -> float:
        """The deaths that the dying part accounts for."""
        return self.fates.killed_mass

    def freeze(self) -> None:
        self.deaths.freeze()
        self.survivors.freeze()
        self.zero_grad()
        self.requires_grad_(False)

    def by_time(self, function: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        """Apply a function of shapes (g,) and (g, m, d) to n rows. Those with one time share their experts."""
        if TRACING.get():
            return function(t, x[:, None])[:, 0]
        t, order = t.sort(stable=True)
        ranks = torch.arange(len(t), device=t.device) - torch.searchsorted(t, t)
        width = max(math.ceil(len(t) / max(int((ranks == 0).sum()), 1)), 1)
        slots = ranks % width
        groups, times = (slots == 0).cumsum(0) - 1, t[slots == 0]
        padded = x.new_zeros(len(times), width, x.shape[1]).index_put((groups, slots), x[order])
        most = max(_NUMBERS // (self.nodes * self.deaths.size + self.survivors.size), 1)
        found = torch.cat(list(map(function, times.split(most), padded.split(most))))
        return found[groups, slots][order.argsort()]
