"""Whether the parts of a problem can go together."""

from typing import TYPE_CHECKING

from nsb._problem.legs import ways_to_die
from nsb._problem.marginals import Observed, Points
from nsb._problem.releases import Releases, check_deaths_follow
from nsb._problem.walled import Surveyor, WalledDeaths
from nsb._util.errors import InputError

if TYPE_CHECKING:
    from nsb._problem.problem import Problem


def check_consistency(problem: "Problem") -> None:
    killed, absorbed = ways_to_die(problem)
    if killed.mass and problem.prior.killing == 0:
        where = "nothing can die" + " off the walls" * bool(problem.prior.walls.absorbing)
        raise InputError(
            f"the prior's killing rate is 0, so {where}, but the killed mass is {killed.mass:g}; "
            "give the prior a positive killing rate"
        )
    if problem.killed_mass == 1 and problem.survivors is not None and problem.prior.births == 0:
        raise InputError("survivors were given, but the killed mass is 1; state a killed mass below 1")
    if absorbed.mass and problem.snapshots and problem.observed == Observed(times=False, places=True):
        raise InputError("deaths on a wall that have no times do not go with snapshots; leave out one of the two")
    if isinstance(problem.starts, Releases):
        _check_releases(problem, problem.starts)


def wall_notes(problem: "Problem", surveyor: Surveyor | None) -> tuple[str, ...]:
    if surveyor is None or not problem.prior.walls.absorbing:
        return ()
    if ways_to_die(problem)[1].pooled:
        return ("No place of death is known, so the bridge decides which deaths are on a wall.",)
    if not isinstance(deaths := problem.deaths, WalledDeaths) or problem.census.deaths is None:
        return ()
    tolerances = ", ".join(f"{each:.3g}" for each in surveyor.tolerances[surveyor.absorbing])
    rule = f"by a tolerance of {tolerances}" if problem.census.deaths.on_wall is None else "by on_wall"
    count = int(deaths.on_wall.sum())
    return (f"{count:,} rows of deaths are on a wall and {len(deaths.rows) - count:,} inside, {rule}.",)


def _check_releases(problem: "Problem", releases: Releases) -> None:
    if releases.fitted and problem.deaths is None and problem.survivors is None and not problem.snapshots:
        raise InputError("fit_sources needs deaths or survivors, which tell the sources apart, but both are None")
    if releases.times is None:
        return
    if problem.snapshots or problem.censored:
        other = "snapshots" if problem.snapshots else "censored lives, whose times are ages"
        raise InputError(f"start_times do not go with {other}; leave out one of the two")
    if isinstance(problem.deaths, Points) and problem.observed.times and problem.prior.births == 0:
        check_deaths_follow(releases, problem.deaths, problem.killed_mass)
