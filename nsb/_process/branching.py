"""The start of a prior whose particles also split in two, at the rate B. FS1 then gains the term Bφ(φ − 1)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from nsb._closed_form.experts import Experts, Sums
from nsb._process.start import LEAST_SURVIVAL, Fates, Start
from nsb._process.timetable import Timetable

_MOST_GROWTH = 4.0  # of one start's family in the closed form, over that of the whole population
_BURST = 2.0  # the logarithm of a family that is born near the end, beyond that of the whole population
_HEIGHTS = -40.0, 40.0, 24  # the bisection of the survivors' height: its range, and its steps


@dataclass(frozen=True, kw_only=True)
class Families(Fates):
    """Masses are numbers for each particle that begins, and need not add up to 1."""

    prior_births: float  # B̄: a typical B, times the horizon
    population: float | None  # at the end, if it is known
    free_deaths: bool  # whether nothing is known of the deaths, so that Λ = 1

    @property
    def branches(self) -> bool:
        return True

    @property
    def kills(self) -> bool:
        return self.free_deaths or self.killed_mass > 0

    @property
    def prior_growth(self) -> float:
        """The logarithm of the prior's population at the end, kept from overflow."""
        return min(self.prior_births - self.prior_hazard, 30.0)

    @property
    def survival(self) -> float:
        """The prior's own, unless it is known."""
        return max(math.exp(self.prior_growth) if self.population is None else self.population, LEAST_SURVIVAL)


def fates_of(stored: dict[str, Any]) -> Fates:
    return Families(**stored) if "prior_births" in stored else Fates(**stored)


class BranchingStart(Start):
    """With ψ the φ of the same ends without births, and b = B̄(T − t), Yule's process gives

        φ = e⁻ᵇψ / (1 − (1 − e⁻ᵇ)ψ).

    That is exact where ψ does not vary along a path. φ has no free scale now, so its surviving part has a `level`,
    which the rounds move until the population is right.
    """

    fates: Families

    def __init__(self, timetable: Timetable, fates: Families, deaths: Experts, survivors: Experts) -> None:
        super().__init__(timetable, fates, deaths, survivors)
        self.height = nn.Parameter(torch.zeros(1, dtype=torch.float32), requires_grad=fates.population is not None)
        self.level = nn.Parameter(torch.zeros(1, dtype=torch.float32), requires_grad=False)
        self.offsets.data.fill_(_first_offset(fates))
        self.offsets.requires_grad_(not fates.free_deaths)

    def surviving(self, t: Tensor) -> Sums:
        found = super().surviving(t)
        return found._replace(heights=found.heights + self.height)

    def with_births(self, t: Tensor, parts: Tensor) -> Tensor:
        """Near the pole, log φ goes on as a straight line in log ψ."""
        births = self.fates.prior_births * (1 - t)
        log_share = (-(-births).expm1()).clamp_min(1e-30).log() + parts.logsumexp(1)
        most = _MOST_GROWTH * max(self.fates.survival, 1.0)
        inside = log_share.clamp(max=math.log1p(-1 / most))
        log_growth = -(-inside.expm1()).log() + (most - 1) * (log_share - inside)
        return parts + (log_growth - births)[:, None] + nn.functional.pad(self.level, (0, 1))

    @torch.no_grad()
    def match_population(self, starts: Tensor, survivors: Tensor) -> None:
        """Set the `height` to that which maximises the dual, N E log φ(T, survivors) − E log φ(0, starts)."""
        if self.fates.population is None:
            return
        first, last = self._parts(0.0, starts), self._parts(1.0, survivors)

        def dual(change: float) -> Tensor:
            shift = starts.new_tensor([change, 0]).double()
            before, after = (
                self.log_phi(shift.new_zeros(1), first + shift),
                self.log_phi(shift.new_ones(1), last + shift),
            )
            return self.fates.survival * after.mean() - before.mean()

        low, high, steps = _HEIGHTS
        for _ in range(steps):
            middle = (low + high) / 2
            low, high = (middle, high) if dual(middle + 0.01) > dual(middle) else (low, middle)
        if _HEIGHTS[0] < low and high < _HEIGHTS[1]:
            self.height.add_(low)

    def _parts(self, t: float, x: Tensor) -> Tensor:
        at = x.new_full((1,), t)
        return torch.stack([each(at).value(x[None])[0] for each in (self.surviving, self.dying)], 1).double()


class GatheringStart(BranchingStart):
    """Where the survivors are given, ψ climbs steeply along a path, so that a family travels as one and splits late.

    Yule's map is therefore taken forward in time, and after the networks have corrected ψ:

        φ = e^level ψ / (1 + r(t) ψ),   r(0) = 0,   r(T) = 1.

    So 1 + ψ(T, x) is the size of a family that ends at x, and an error in log ψ cannot make a family explode. With
    r = t and ℓ = B̄ e^level = 1, that is exact where ψ does not vary along a path. Where it climbs, ℓ is larger, and r
    lets a particle split at the rate ℓ only near the end.
    """

    @property
    def lines_lost(self) -> float:
        lived = _time_lived(math.log(self.fates.survival))
        return -math.expm1(-self.fates.killed_mass / lived)

    def with_births(self, t: Tensor, parts: Tensor) -> Tensor:
        births = self.fates.prior_births * (1 - t)
        return torch.stack([parts[:, 0] - births, self.as_psi(parts[:, 1] - births / 2)], 1)

    def as_psi(self, log_part: Tensor) -> Tensor:
        return log_part - self.level

    def saturated(self, t: Tensor, log_psi: Tensor) -> Tensor:
        rate = self.fates.prior_births * self.level.exp()
        lateness = (-rate * (1 - t) / (_BURST + math.log(max(self.fates.survival, 1.0)))).exp()
        r = t * rate / (1 + (rate - 1) * lateness)
        return self.level + log_psi - nn.functional.softplus(log_psi + r.clamp_min(1e-30).log())

    @torch.no_grad()
    def match_population(self, starts: Tensor, survivors: Tensor) -> None:
        """If log ψ climbs by λ, a family splits for the time τ = (1 − exp(−λ)) / λ, and the level is −log B̄τ."""
        first, last = self._parts(0.0, starts)[:, 0].mean(), self._parts(1.0, survivors)[:, 0].mean()
        climb = max(float(last - first) + self.fates.prior_births, 1e-3)
        self.level.fill_(-math.log(self.fates.prior_births * -math.expm1(-climb) / climb))
        super().match_population(starts, survivors)


def _time_lived(growth: float) -> float:
    """∫₀¹ exp(gt) dt: that of a whole family which grows at the rate g."""
    return math.expm1(growth) / growth if growth else 1.0


def _first_offset(fates: Families) -> float:
    """That at which Λ is 1, or else the ratio of the killed mass to the prior's."""
    if fates.free_deaths:
        return math.log(fates.prior_hazard)
    lived = _time_lived(fates.prior_growth)
    return math.log(max(fates.killed_mass, 1e-30) / lived) + fates.timed * fates.prior_hazard / 2


def start_of(timetable: Timetable, fates: Fates, deaths: Experts, survivors: Experts) -> Start:
    if isinstance(fates, Families):
        return (GatheringStart if fates.survivors else BranchingStart)(timetable, fates, deaths, survivors)
    return Start(timetable, fates, deaths, survivors)
