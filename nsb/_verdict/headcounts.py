"""Whether the right numbers live and die, by the end of each leg."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from nsb._process.branching import Families
from nsb._process.start import Fates
from nsb._samples.scaled_problem import ScaledProblem
from nsb._verdict.estimate import Estimate
from nsb._verdict.tolerances import allowed_count, allowed_mass

_LEAST_DISPERSION = 0.1


class Count(NamedTuple):
    """Of one leg, for each particle that begins it."""

    scaled: ScaledProblem
    killed: Estimate
    absorbed: float  # the part of those that is known to be on the walls
    living: Estimate
    born: float


class Shares:
    """Nothing is born, so the dead and the living add up to 1."""

    def __init__(self, legs: Sequence[Count], whole: Fates) -> None:
        self.legs, self.whole = legs, whole
        self.living = living_so_far([leg.living for leg in legs])
        self.wanted = [*(leg.scaled.alive for leg in legs[1:]), 1 - whole.killed_mass]
        self.killed = Estimate(1 - self.living[-1].mean, self.living[-1].error)

    @property
    def kl(self) -> float:
        return sum(leg.scaled.alive * self._kl(leg) for leg in self.legs)

    def _kl(self, leg: Count) -> float:
        """Between the data's and the model's chances of dying in each way, or else surviving."""
        wanted = leg.scaled.fates.killed_mass, leg.scaled.fates.otherwise
        found = leg.killed.mean - leg.absorbed, leg.absorbed
        pairs = zip([*wanted, 1 - sum(wanted)], [*found, 1 - sum(found)], strict=True)
        return max(sum(p * math.log(p / max(q, 1e-12)) for p, q in pairs if p > 0), 0.0)

    def figures(self) -> dict[str, Any]:
        return {"killed_mass": self.killed.mean, "killed_mass_error": self.killed.error}

    @property
    def allowed_change(self) -> float:
        """In the living at the horizon, when the time step is halved."""
        return allowed_mass(self.whole)

    def fault(self, to_blame: bool) -> str | None:
        """At the end of the first leg where they are wrong. If they are `to_blame` together, at that of the worst."""
        errors = [abs(found.mean - wanted) for found, wanted in zip(self.living, self.wanted, strict=False)]
        wrong = [k for k, error in enumerate(errors) if not error <= self._allowed(k) + 2 * self.living[k].error]
        if not wrong and not (to_blame and errors):
            return None
        k = wrong[0] if wrong else errors.index(max(errors))
        return self._told(k)

    def _allowed(self, k: int) -> float:
        return allowed_mass(replace(self.whole, killed_mass=1 - self.wanted[k]))

    def _told(self, k: int) -> str:
        when = "" if k == len(self.legs) - 1 else f" by time {self.legs[k].scaled.labels[1]}"
        return f"The model kills {1 - self.living[k].mean:.4g} of the mass{when}, not {1 - self.wanted[k]:.4g}."


class Populations(Shares):
    """Particles split, so the dead and the living are each checked by themselves, where they are known."""

    def __init__(self, legs: Sequence[Count], whole: Fates) -> None:
        super().__init__(legs, whole)
        last = legs[-1].scaled
        assert isinstance(last.fates, Families)
        self.free_deaths, population = last.fates.free_deaths, last.fates.population
        self.wanted[-1:] = [] if population is None else [last.alive * population]
        beginning = [1.0, *(each.mean for each in self.living)]
        self.killed = Estimate.total(zip((leg.killed for leg in legs), beginning, strict=False))

    def _kl(self, leg: Count) -> float:
        """As between Gaussian numbers, whose variance is about that of the births and the deaths."""
        fates = leg.scaled.fates
        assert isinstance(fates, Families)
        dispersion = max(leg.born + leg.killed.mean, _LEAST_DISPERSION) * max(leg.living.mean, 1)
        errors = [] if fates.population is None else [leg.living.mean - fates.population]
        errors += [] if fates.free_deaths else [leg.killed.mean - fates.killed_mass - fates.otherwise]
        return sum(each**2 for each in errors) / (2 * dispersion)

    def figures(self) -> dict[str, Any]:
        known = len(self.wanted) == len(self.legs)
        own = {"population": self.living[-1].mean, "target_population": self.wanted[-1] if known else None}
        return super().figures() | own | ({"target_killed_mass": None} if self.free_deaths else {})

    @property
    def allowed_change(self) -> float:
        return allowed_count(self.living[-1].mean)

    def fault(self, to_blame: bool) -> str | None:
        wanted = self.whole.killed_mass
        if wanted and not abs(self.killed.mean - wanted) <= allowed_count(wanted) + 2 * self.killed.error:
            return f"The model has {self.killed.mean:.4g} deaths for each start, not {wanted:.4g}."
        return super().fault(to_blame)

    def _allowed(self, k: int) -> float:
        return allowed_count(self.wanted[k])

    def _told(self, k: int) -> str:
        found = f"{self.living[k].mean:.4g} times its start"
        return f"The model's population at time {self.legs[k].scaled.labels[1]} is {found}, not {self.wanted[k]:.4g}."


def headcounts(legs: Sequence[Count], whole: Fates) -> Shares:
    return (Populations if legs[0].scaled.fates.branches else Shares)(legs, whole)


def living_so_far(living: list[Estimate]) -> list[Estimate]:
    """For each start, how many live at the end of each leg, from each leg's own."""
    found = living[:1]
    for each in living[1:]:
        before = found[-1]
        found.append(Estimate(before.mean * each.mean, math.hypot(before.error * each.mean, each.error * before.mean)))
    return found
