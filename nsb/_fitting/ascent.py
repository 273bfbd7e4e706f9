"""Tilting the experts to maximise the dual of the nearest linear prior, which needs no simulation."""

import math
from collections.abc import Iterator
from copy import deepcopy

import torch
from torch import Tensor, nn

from nsb._fitting.dual import exact_terms, total
from nsb._fitting.keeper import Keeper
from nsb._fitting.schedule import Schedule
from nsb._fitting.settings import SHORT, most_rows
from nsb._fitting.timing import is_steep, match_times, steer
from nsb._process.potentials import Potentials
from nsb._process.start import NEVER, Start
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.devices import full_precision
from nsb._util.draws import Draws
from nsb._util.errors import TrainingError
from nsb._util.random import private_randomness

_RATE = 0.02
_UPDATES = 16  # in each round of the schedule
_SLICES, _ROWS = 32, 32  # of a batch: its times, and the rows at each
_TERMS = 2**19  # that the starts of one batch may cost
_LEAST = 12, 27  # rounds before the first chance to stop
_WORK = 2400  # rounds times experts, at most
_WORTH = 10.0  # rounds, at most, for a linear prior that is 1 nat from the true one
_SLIGHT, _BESIDE_SAMPLING = 0.002, 1 / 8  # gains worth these cheap updates, as shares of the dual and the sampling KL
_FINE_SLICES, _FINE_ROWS = 96, 64  # of the one batch that polishes
_POLISHING = 2400  # iterations times experts
_PROFILE_UNIT = 100.0  # nats, so that c moves about as readily as the tilts
_TIMED_STARTS = 2048  # on which the times of death are matched
_STARTS = 2**15  # on which the killed mass is matched


@full_precision()
def ascend(scaled: ScaledProblem, potentials: Potentials, misfit: float, most_rounds: int) -> None:
    """Maximise the dual in the start's tilts, axes and offsets, and then freeze them.

    The larger the `misfit` of the linear prior to the true one, the less a close fit to it is worth.
    """
    start, model = potentials.start, nn.ModuleList([potentials])
    cost = start.deaths.count + start.survivors.count / 4 + _UPDATES
    affordable = math.ceil(_WORK / (cost + _WORK * misfit / _WORTH))
    one_pass = most_rows([scaled]) / (_UPDATES * _SLICES * _ROWS)
    schedule = Schedule.between(one_pass, _LEAST, min(most_rounds, affordable), _SLIGHT)
    with private_randomness():
        starts = scaled.starts.distinct(_TIMED_STARTS).x.to(potentials.like)
    if steep := is_steep(start, starts):
        steer(start)
        match_times(start, starts)
    keeper = Keeper(model, exact_terms(scaled, potentials), moved=True)
    optimiser = torch.optim.Adam(start.parameters(), betas=(0.9, 0.99))
    done = 0
    while done < schedule.rounds:
        optimiser.param_groups[0]["lr"] = _RATE * schedule.pace(done)
        for count, batch in enumerate(_batches(scaled, start)):
            optimiser.zero_grad()
            with torch.enable_grad():
                (-_dual(start, *batch)).backward()
            if not nn.utils.clip_grad_norm_(start.parameters(), math.inf).isfinite():
                raise TrainingError("the dual of the closed form became non-finite. Check the prior and the units.")
            optimiser.step()
            keeper.follow(model, done * _UPDATES + count)
        done += 1
        if schedule.is_check(done):
            gain = keeper.review(exact_terms(scaled, keeper.average[0]))
            slight = _BESIDE_SAMPLING * (scaled.sampling_kl + 2 * scaled.optimism)
            schedule.review(done, gain, total(keeper.terms).mean, slight)
    start.load_state_dict(keeper.best[0].start.state_dict())
    start.freeze()
    if steep or is_steep(start, starts):
        match_times(start, starts)
    if scaled.is_nearly_noiseless and most_rounds >= SHORT:
        _polish(scaled, potentials, starts)
    if start.fates.killed_mass and not start.fates.branches:
        _match_mass(start, scaled.starts.draw(_STARTS).x.to(potentials.like))


def _polish(scaled: ScaledProblem, potentials: Potentials, starts: Tensor) -> None:
    """Go on by L-BFGS, on one fixed batch in double precision.

    With little noise the dual is thousands of nats, of which the shape of the deaths is worth about one. Adam cannot
    find that within the noise of its batches. The result is dropped if the batch has been learned by heart.
    """
    first, before = deepcopy(potentials.start.state_dict()), total(exact_terms(scaled, potentials)).mean
    start = deepcopy(potentials.start).double()
    like, profile = start.profile, start.profile.clone()
    t, x = (scaled.deaths or scaled.starts).draw(_FINE_SLICES * _FINE_ROWS)
    times, _ = scaled.timetable.later_deaths(t.new_zeros(1), (torch.arange(_FINE_SLICES) + 0.5) / _FINE_SLICES)
    deaths = Draws(times[0].to(like), x[t.argsort().view(_FINE_SLICES, -1)].to(like))
    survivors = (scaled.survivors or scaled.starts).draw(len(starts)).x.to(like)
    change = torch.zeros_like(profile, requires_grad=True)
    tilts = [block.tilts.requires_grad_() for each in (start.deaths, start.survivors) for block in each.blocks]
    iterations = math.ceil(_POLISHING / start.deaths.count)
    optimiser = torch.optim.LBFGS([*tilts, change], max_iter=iterations, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        start.profile = profile + _PROFILE_UNIT * change
        found = -_dual(start, starts.to(like), deaths, survivors, len(starts))
        found.backward()
        return found.detach()

    optimiser.step(loss)
    start.profile = profile + _PROFILE_UNIT * change.detach()
    potentials.start.load_state_dict(start.state_dict())
    match_times(potentials.start, starts)
    if not total(exact_terms(scaled, potentials)).mean > before - _SLIGHT * abs(before):
        potentials.start.load_state_dict(first)


def _match_mass(start: Start, x: Tensor) -> None:
    """One Newton step on c. The batches' quadrature is rough, and leaves the killed mass off by about 0.005."""
    odds = start.dying(x.new_zeros(1)).value(x[None]) - start.surviving(x.new_zeros(1)).value(x[None])
    slope = (odds.sigmoid() * (-odds).sigmoid()).mean() + 0.01
    start.offsets.data += (start.fates.killed_mass - odds.sigmoid().mean()) / slope


def _batches(scaled: ScaledProblem, start: Start) -> Iterator[tuple[Tensor, Draws, Tensor]]:
    """Starts, deaths and survivors. The deaths come in slices that are close in time, from every part of the horizon.

    A slice stands at the time that has its rank under q, so c does not follow the chance in the times.
    """
    freedom = sum(each.numel() for each in start.parameters())
    ends = (scaled.starts, scaled.deaths or scaled.starts, scaled.survivors or scaled.starts)
    starts, (t, x), survivors = (each.shrunk(_SLICES * _UPDATES * _ROWS, freedom) for each in ends)
    slices = torch.rand(_UPDATES, _SLICES).argsort(0) + _UPDATES * torch.arange(_SLICES)
    ranks = (slices.flatten() + torch.rand(slices.numel())).to(t) / slices.numel()
    times, _ = scaled.timetable.later_deaths(t.new_zeros(1), ranks)
    like = start.profile
    deaths = map(Draws, times.view(slices.shape).to(like), x[t.argsort().view(-1, _ROWS)[slices]].to(like))
    return zip(starts.x.to(like).chunk(_UPDATES), deaths, survivors.x.to(like).chunk(_UPDATES), strict=True)


def _dual(start: Start, starts: Tensor, deaths: Draws, survivors: Tensor, fewest: int = 4 * _ROWS) -> Tensor:
    """Up to a constant. The slices' own times are the quadrature's, so no error of a fixed rule can be exploited."""
    t, offset, fates = deaths.t, start.offset(deaths.t), start.fates
    slices = len(t)
    starts = starts[: max(_TERMS // (slices * start.deaths.count), fewest)]  # each of them meets every slice
    heights = torch.cat([offset, offset - fates.prior_hazard * t - math.log(slices)])
    dying = start.deaths(torch.cat([t, 0 * t]), t.repeat(2)[:, None], heights[:, None])
    surviving = start.surviving(torch.cat([t.new_ones(1), t.new_zeros(1)]))
    parts = surviving.at(slice(1, 2)), dying.at(slice(slices, None)).summed()
    log_phi = start.log_phi(t.new_zeros(1), torch.stack([each.value(starts[None])[0] for each in parts], 1))
    log_death, last = dying.at(slice(slices)).value(deaths.x), surviving.at(slice(1)).value(survivors[None])[0]
    log_final = start.log_phi(t.new_ones(1), torch.stack([last, torch.full_like(last, NEVER)], 1))
    return start.lines_lost * log_death.mean() + fates.survival * log_final.mean() - log_phi.mean()
