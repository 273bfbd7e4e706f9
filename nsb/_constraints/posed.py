"""The constraints that a problem poses."""

from collections.abc import Sequence

from nsb._constraints.constraint import Constraint
from nsb._constraints.deaths import DeathPlaces, Deaths, DeathTimes, KilledMass
from nsb._constraints.living import Living, Population
from nsb._constraints.walls import AbsorbedMass, WallDeaths, WallPlaces, WallTimes
from nsb._process.branching import Families
from nsb._samples.scaled_problem import ScaledProblem


def constraints_of(legs: Sequence[ScaledProblem]) -> list[Constraint]:
    """Leg by leg, the deaths by V, those on the walls, and then the living."""
    found: list[Constraint] = []
    sharing = sharing_places(legs)
    for k, leg in enumerate(legs):
        when = "" if len(legs) == 1 else f" from time {leg.labels[0]} to {leg.labels[1]}"
        if k in sharing[:1]:
            found.append(DeathPlaces("deaths", {each: legs[each] for each in sharing}))
        elif k not in sharing and leg.fates.killed_mass:
            kind = Deaths if leg.fates.complete else DeathTimes if leg.fates.timed else KilledMass
            found.append(kind(f"deaths{when}", {k: leg}))
        if leg.absorbed and (fates := leg.absorbed.fates).killed_mass:
            placed = WallDeaths if fates.timed else WallPlaces
            kind = placed if fates.placed else WallTimes if fates.timed else AbsorbedMass
            found.append(kind(f"deaths on the walls{when}", {k: leg}))
        if leg.survivors:
            name = "survivors" if leg is legs[-1] else f"living at time {leg.labels[1]}"
            found.append(Living(name, {k: leg}))
        elif isinstance(leg.fates, Families) and leg.fates.population is not None:
            found.append(Population("population", {k: leg}))
    return found


def sharing_places(legs: Sequence[ScaledProblem]) -> list[int]:
    """The legs among which places of death with no times are shared. They have one network for G."""
    return [k for k, leg in enumerate(legs) if leg.fates.placed and not leg.fates.timed and leg.fates.killed_mass]
