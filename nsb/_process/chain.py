"""A process that runs through its legs in turn. Without snapshots it has one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nsb._problem.marginals import Points, draw_indices, draw_rows, is_atomic
from nsb._problem.releases import start_times as release_times
from nsb._process import sampling
from nsb._process.dynamics import Units
from nsb._process.origins import Process, trace_back, trace_each
from nsb._process.phi_hat import PhiHat
from nsb._process.phi_hat_fit import fit_phi_hat
from nsb._process.potentials import Potentials
from nsb._process.sampling import Paths
from nsb._process.simulation import Starts
from nsb._util.draws import Draws
from nsb._util.random import stream

_ARRIVALS = 30_000  # particles, from which a later leg's starts are drawn
_BLUR = 0.5  # of Scott's bandwidth, which is too wide for any law but a Gaussian


@dataclass
class FittedLeg:
    potentials: Potentials
    phi_hat: PhiHat | None  # of those who begin the leg, once it has been asked for
    end: float  # in the user's units
    alive: float  # the share of the starts that begin it
    effort: float = 1.0  # for φ̂; less after a short trial

    @property
    def units(self) -> Units:
        return self.potentials.dynamics.units

    def inward(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        like = self.potentials.like
        return self.units.moment(t).to(like), self.units.inward(x).to(like)

    def fitted_phi_hat(self) -> PhiHat:
        assert self.phi_hat is not None, "fit_phi_hats comes first"
        return self.phi_hat


def fit_phi_hats(legs: Sequence[FittedLeg], starts: Points, steps: int) -> None:
    """Give each leg its φ̂, if it has none yet. The result depends on the bridge alone."""
    for k, leg in enumerate(legs):
        if leg.phi_hat is not None:
            continue
        with torch.inference_mode(False), stream(0, "density", k):
            living = starts
            if k:
                paths = sample(
                    legs[:k],
                    starts,
                    math.ceil(leg.effort * _ARRIVALS / min(leg.alive, 1) ** 0.5),
                    starts.rows[:0, 0],
                    steps,
                )
                survived = paths.death_time.isinf()
                survived |= ~survived.any()
                living = Points.of(
                    paths.death_place[survived], None if paths.family is None else paths.family[-1, survived]
                )
            sources = not k and is_atomic(starts)
            leg.phi_hat = fit_phi_hat(leg.potentials, _draws(living, leg.units, sources), sources, steps, leg.effort)


def _draws(points: Points, units: Units, exact: bool) -> Callable[[int], Starts]:
    """Unless they are `exact` or have times, rows are blurred by a kernel of their own law. Their covariance stays."""
    if (times := release_times(points)) is not None:

        def released(n: int) -> Starts:
            rows = draw_indices(points, n)
            return Starts(units.inward(points.rows[rows]), units.moment(times[rows]).float())

        return released
    pool = units.inward(draw_rows(points, 4096))
    blur = 0.0 if exact else len(points.rows) ** (-1 / (pool.shape[1] + 4)) * _BLUR

    def draw(n: int) -> Starts:
        own, other = (
            each - pool.mean(0) for each in (units.inward(draw_rows(points, n)), pool[torch.randint(len(pool), (n,))])
        )
        return Starts(pool.mean(0) + math.sqrt(1 - blur**2) * own + blur * other)

    return draw


def leg_at(legs: Sequence[FittedLeg], t: Tensor) -> Tensor:
    """The index of the leg that holds each time. A snapshot's own time is in the leg that it begins."""
    return torch.bucketize(t.contiguous(), t.new_tensor([leg.end for leg in legs[:-1]]), right=True)


def sample(legs: Sequence[FittedLeg], starts: Points, n: int, times: Tensor, steps: int) -> Paths:
    """As `sampling.sample`, with so many `steps` in each leg."""
    first = sampling.sample(legs[0].potentials, starts, n, times.clamp(max=legs[0].end), steps)
    return _onward(legs[1:], replace(first, times=times), times.new_zeros(n), steps)


def forecast(
    legs: Sequence[FittedLeg], starts: Tensor, start_times: Tensor, n: int, times: Tensor, steps: int
) -> Paths:
    """As `sampling.forecast`, with so many `steps` in each leg."""
    if len(legs) == 1:
        return sampling.forecast(legs[0].potentials, starts, start_times, n, times, steps)
    x = starts.repeat_interleave(n, 0)
    on_wall = torch.zeros(len(x), dtype=torch.bool) if legs[0].potentials.dynamics.prior.walls.deadly else None
    waiting = Paths(times, x.repeat(len(times), 1, 1), x.new_full((len(x),), torch.inf), x, on_wall=on_wall)
    if legs[0].potentials.fates.branches:
        waiting = replace(waiting, family=x.new_ones(len(times) + 1, len(x)))
    return _onward(legs, waiting, start_times.repeat_interleave(n), steps)


def _onward(legs: Sequence[FittedLeg], paths: Paths, start_times: Tensor, steps: int) -> Paths:
    for leg in legs:
        rows = (paths.death_time.isinf() & (start_times < leg.end)).nonzero()[:, 0]
        if not len(rows):
            continue
        rows, begin = rows[torch.randperm(len(rows))], leg.units.begin  # so that one start's particles get many grids
        later = (paths.times > begin).nonzero()
        entries, times = start_times[rows].clamp_min(begin), paths.times[later[:, 0]].clamp(max=leg.end)
        part = sampling.forecast(leg.potentials, paths.death_place[rows], entries, 1, times, steps)
        paths.positions[later, rows] = part.positions
        paths.death_place[rows] = part.death_place
        if paths.family is not None and part.family is not None:
            paths.family[later, rows] = paths.family[-1, rows] * part.family[:-1]
            paths.family[-1, rows] *= part.family[-1]
        if paths.on_wall is not None and part.on_wall is not None:
            paths.on_wall[rows] = part.on_wall
        paths.death_time[rows] = torch.where(part.death_time.isinf(), torch.inf, part.death_time.clamp(max=leg.end))
    return paths


def origins(legs: Sequence[FittedLeg], starts: Points, ends: Draws, n: int, times: Tensor, steps: int) -> Tensor:
    """Places of shape (k, m, n, d) at `times`, for n paths to each of the m `ends`."""
    reached = ends.x[:, None].repeat(1, n, 1)  # as far back as they have been traced
    positions = reached.repeat(len(times), 1, 1, 1)
    for leg in reversed(legs):
        begin, like = leg.units.begin, leg.potentials.like
        inside = ((begin <= times) & (times < leg.end)).nonzero()[:, 0]
        wanted = leg.units.moment(torch.cat([times[inside], times.new_tensor([begin])])).to(like)
        process = Process(
            leg.potentials, leg.fitted_phi_hat(), starts if leg is legs[0] and is_atomic(starts) else None
        )
        passing, ending = ends.t > leg.end, (begin < ends.t) & (ends.t <= leg.end)
        found = reached.repeat(len(wanted), 1, 1, 1)
        if passing.any():
            traced = trace_each(process, leg.units.inward(reached[passing].flatten(0, 1)).to(like), wanted, steps)
            found[:, passing] = leg.units.outward(traced.cpu()).unflatten(1, (-1, n))
        if ending.any():
            traced = trace_back(process, Draws(*leg.inward(*ends.at(ending))), n, wanted, steps)
            found[:, ending] = leg.units.outward(traced.cpu())
        earlier = (times[inside, None] < ends.t)[..., None, None]
        positions[inside], reached = torch.where(earlier, found[:-1], positions[inside]), found[-1]
    return positions
