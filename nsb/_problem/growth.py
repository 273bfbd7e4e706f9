"""How many live and die under a prior with births, where the two need not add up to the starts."""

from itertools import pairwise
from typing import TYPE_CHECKING

from nsb._problem.legs import shares_dead
from nsb._problem.prior import is_immortal
from nsb._problem.shares import COUNTS, Shares
from nsb._util.errors import InputError

if TYPE_CHECKING:
    from nsb._problem.problem import Problem

_SLACK = 0.02  # by which the living may fall short of what the deaths leave, as a share of them


def populations(problem: "Problem", given: Shares) -> dict[float, float]:
    """The living for each start: at every snapshot, and at the horizon if that is known."""
    name, seen = problem.clock.name, [*problem.snapshots, *[problem.horizon] * (problem.survivors is not None)]
    if wanted := ", ".join(f"{name(t)}: number" for t in seen if t not in given.stated):
        raise InputError(
            f"the prior has births, but nothing says how many live at each time; give alive={{{wanted}}} for each "
            f'start, or alive="{COUNTS}" if the rows count them'
        )
    for t, count in given.stated.items():
        if t != problem.horizon and t not in problem.snapshots:
            raise InputError(
                f"alive has the time {name(t)}, which is neither a snapshot's nor the horizon {name(problem.horizon)}"
            )
        if count < 1e-6 and t in seen:
            raise InputError(f"the snapshot at time {name(t)} contradicts alive, by which nobody lives then")
    if problem.snapshots and problem.killed_mass and not problem.observed.times:
        raise InputError("with births and snapshots, deaths need their times; give those, or leave the deaths out")
    if not problem.free_deaths:
        _check_losses(problem, given.stated)
    return given.stated


def _check_losses(problem: "Problem", alive: dict[float, float]) -> None:
    """No more may be lost than die."""
    times, name = list(alive), problem.clock.name
    timed = problem.deaths is not None and problem.observed.times
    shares = shares_dead(problem.deaths, times) if problem.deaths and timed else [1.0] * len(times)
    ends = zip([0.0, *times], [1.0, *alive.values()], [0.0, *shares], strict=True)
    for (begin, before, dead), (end, after, later_dead) in pairwise(ends):
        if after < before * (1 - _SLACK) - (dying := problem.killed_mass * (later_dead - dead)):
            cause = "the prior does not kill" if is_immortal(problem.prior) else f"only {dying:.4g} die in between"
            raise InputError(
                f"alive falls from {before:.4g} at time {name(begin)} to {after:.4g} at {name(end)}, but {cause}"
            )
