"""A problem cut at its snapshots.

A bridge is Markov, so once the living at a time are given, what comes before does not bear on what comes after. Each
leg is then a problem of its own, from one snapshot to the next. Only places of death with no times tie legs together.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch

from nsb._problem.clock import Clock
from nsb._problem.marginals import Law, Observed, Points, Truncated
from nsb._problem.mass import ROUNDING
from nsb._problem.prior import Prior
from nsb._problem.validation import DRAWS
from nsb._problem.walled import WalledDeaths

if TYPE_CHECKING:
    from nsb._problem.problem import Problem


class Way(NamedTuple):
    """Those who die in one way: by V, or on an absorbing wall."""

    deaths: Points | Law | None
    mass: float
    pooled: bool = False  # for the walls: whether their deaths cannot be told from the others, which then count both


@dataclass(frozen=True)
class Leg:
    """Times are the whole problem's, and masses are shares of those who begin the leg."""

    prior: Prior
    clock: Clock  # the problem's, for wording a time
    begin: float
    end: float
    alive: float  # the share of the problem's starts that begin it
    starts: Points | Law
    killed: Way
    absorbed: Way
    observed: Observed  # of the deaths, if the leg has any
    survivors: Points | Law | None
    snapshot: bool = False  # whether it ends at one, and not at the horizon
    population: float | None = None  # at its end, if particles split and it is known
    free_deaths: bool = False  # whether particles split and nothing is known of their deaths


def ways_to_die(problem: "Problem") -> tuple[Way, Way]:
    """By V, and on the walls."""
    deaths, mass, nobody = problem.deaths, problem.killed_mass, Way(None, 0.0)
    if problem.free_deaths:
        return nobody, Way(None, 0.0, pooled=bool(problem.prior.walls.absorbing))
    if isinstance(deaths, WalledDeaths):
        (inside, share), (on_wall, wall_share) = deaths.part(~deaths.on_wall), deaths.part(deaths.on_wall)
        return Way(inside, mass * share), Way(on_wall, mass * wall_share)
    if not problem.prior.walls.absorbing or problem.observed.places or not mass:
        return Way(deaths, mass), nobody
    stated = None if problem.census.deaths is None else problem.census.deaths.on_wall
    if stated is not None and not stated.any():
        return Way(deaths, mass), nobody
    if stated is not None or problem.prior.killing == 0:
        return nobody, Way(deaths, mass)
    return Way(deaths, mass), Way(None, 0.0, pooled=True)


def legs_of(problem: "Problem") -> list[Leg]:
    ways, births = ways_to_die(problem), problem.prior.births != 0
    times = [0.0, *problem.snapshots, problem.horizon]
    living = [*problem.snapshots.values(), problem.survivors]
    shares = [1.0, *(problem.alive[t] for t in problem.snapshots), 1 - problem.killed_mass]
    legs = []
    for k, starts in enumerate([problem.starts, *problem.snapshots.values()]):
        span, (killed, absorbed), observed = (times[k], times[k + 1]), ways, problem.observed
        if problem.snapshots:
            dying = None if births else shares[k] - shares[k + 1]
            killed, absorbed = (_within(way, problem, span, dying, shares[k]) for way in ways)
            observed = Observed(False, False) if killed.deaths is None and absorbed.deaths is None else observed
        legs.append(
            Leg(
                prior=problem.prior,
                clock=problem.clock,
                begin=span[0],
                end=span[1],
                alive=shares[k],
                starts=starts,
                killed=killed,
                absorbed=absorbed,
                observed=observed,
                survivors=living[k],
                snapshot=k < len(problem.snapshots),
                population=problem.alive[span[1]] / shares[k] if births and span[1] in problem.alive else None,
                free_deaths=problem.free_deaths,
            )
        )
    return legs


def _within(way: Way, problem: "Problem", span: tuple[float, float], dying: float | None, alive: float) -> Way:
    """That of one leg, which the share `alive` of the starts begin, and in which the share `dying` die in all."""
    if dying is None or way.mass != problem.killed_mass:  # then the deaths have times, or this way has none
        dead = shares_dead(way.deaths, list(span)) if way.deaths else [0.0, 0.0]
        dying = way.mass * (dead[1] - dead[0] * bool(span[0]))
    if dying < 1e-9:
        return Way(None, 0.0, way.pooled)
    timed = way.deaths is not None and problem.observed.times
    return Way(_between(way.deaths, *span, dying / way.mass) if timed and way.deaths else way.deaths, dying / alive)


def placed_ends(problem: "Problem") -> dict[str, Points | Law]:
    """The ends whose places are known, by their names in a message."""
    ends = {"survivors": problem.survivors, "deaths": problem.deaths if problem.observed.places else None}
    ends |= {f"living at time {problem.clock.name(t)}": rows for t, rows in problem.snapshots.items()}
    return {name: each for name, each in ends.items() if each is not None}


def shares_dead(deaths: Points | Law, times: list[float]) -> list[float]:
    """The share of these deaths that have happened by each time."""
    if isinstance(deaths, Law):
        moments = torch.cat([deaths.sample(DRAWS)[:, 0] for _ in range(64)])  # for a standard error under 0.001
        deaths = Points.of(moments[:, None])
    weights = _weights(deaths)
    return [float(_past(deaths, t) @ weights) for t in times]


def _between(deaths: Points | Law, begin: float, end: float, share: float) -> Points | Law:
    if isinstance(deaths, Law):
        return Truncated(deaths, end, share, begin)
    inside = _past(deaths, end) - (_past(deaths, begin) if begin else 0)
    kept = inside > 0
    rows, weights = deaths.rows[kept], (inside * _weights(deaths))[kept]
    if deaths.cell is None:
        rows[:, 0].clamp_(begin, end)
        return Points.of(rows, None if deaths.weights is None else weights * deaths.count)
    cell = deaths.cell[kept]
    low, high = ((rows[:, 0] + side * cell[:, 0] / 2).clamp(begin, end) for side in (-1, 1))
    rows[:, 0], cell[:, 0] = (low + high) / 2, high - low
    return Points.of(rows, weights * deaths.count, cell)


def _past(deaths: Points, t: float) -> torch.Tensor:
    """How much of each row is dead at t. One who dies at a snapshot's time is not in it."""
    if deaths.cell is None:
        return (deaths.rows[:, 0] <= t * ROUNDING).double()
    return ((t - deaths.rows[:, 0]) / deaths.cell[:, 0] + 0.5).clamp(0, 1).round(decimals=6)


def _weights(deaths: Points) -> torch.Tensor:
    return deaths.rows.new_full((len(deaths.rows),), 1 / len(deaths.rows)) if deaths.weights is None else deaths.weights
