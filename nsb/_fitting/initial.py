"""Fitting the start: the bridge of the nearest linear prior, whose dual needs no simulation."""

import math
from collections.abc import Iterator
from copy import deepcopy

import torch
from torch import Tensor, nn

from nsb._closed_form.experts import Experts
from nsb._closed_form.factors import Factors
from nsb._closed_form.mixture import hermite
from nsb._fitting.dual import exact_terms, total
from nsb._fitting.keeper import Keeper
from nsb._fitting.schedule import Schedule
from nsb._fitting.settings import most_rows
from nsb._networks.custom import Make
from nsb._networks.network import Network, Shape
from nsb._process.potentials import Potentials
from nsb._process.start import Start
from nsb._samples.probes import unevenness
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.draws import Draws
from nsb._util.errors import TrainingError

_RATE = 0.02
_UPDATES = 16  # in each round of the schedule
_SLICES, _ROWS = 32, 32  # of a batch: its times, and the rows at each
_TERMS = 2**19  # that the starts of one batch may cost
_LEAST = 12, 27  # rounds before the first chance to stop
_WORK = 2400  # rounds times experts, at most
_WORTH = 10.0  # rounds, at most, for a linear prior that is 1 nat from the true one
_SLIGHT, _BESIDE_CHANCE = 0.002, 1 / 8  # gains worth these cheap updates, as shares of the dual and of chance's cost
_MOST_GROWTH = 2.0  # a drift that spreads paths faster than this is not linear for long
_MOST_UNEVEN = 0.03  # a varying σ gives the experts errors that no network undoes, which only thin ends repay
_STARTS = 2**15  # on which the killed mass is matched


def initial_potentials(
    scaled: ScaledProblem, shape: Shape, make: Make | None, most_rounds: int, shared: bool
) -> list[Potentials]:
    """Potentials whose networks correct nothing yet: those with no experts, and those of the nearest linear prior.

    Deaths that are `shared` with other legs get no experts.
    """

    def potentials(*ends: Factors | None) -> Potentials:
        layouts = ([(each.terms, each.size, each.dim) for each in end.mixtures] if end else [] for end in ends)
        start = Start(deepcopy(scaled.timetable), scaled.fates, shape.dim, *layouts)
        return Potentials(scaled.dynamics, start, shape, make)

    found = [potentials(None, None)]
    ends = [each.factors if each else None for each in (None if shared else scaled.deaths, scaled.survivors)]
    thickness = min((each.thickness for each in ends if each), default=None)
    if thickness and unevenness(scaled.dynamics, scaled.probes) * thickness**2 < _MOST_UNEVEN:
        found.append(fitted := potentials(*ends))
        if shaped := [axes for each in ends if each for axes in each.shaped]:
            for network in (each for each in fitted.modules() if isinstance(each, Network)):
                network.attend(torch.cat(shaped, 1))
        pairs = zip((fitted.start.deaths, fitted.start.survivors), ends, strict=True)
        misfit = max(_place(experts, factors, scaled) for experts, factors in pairs if factors)
        # The farther the prior is from the linear one, the less a close fit to that is worth.
        cost = fitted.start.deaths.count + fitted.start.survivors.count / 4 + _UPDATES
        affordable = _WORK / (cost + _WORK * misfit / _WORTH)
        one_pass = most_rows([scaled]) / (_UPDATES * _SLICES * _ROWS)
        _ascend(scaled, fitted, Schedule.between(one_pass, _LEAST, min(most_rounds, math.ceil(affordable)), _SLIGHT))
    found[0].start.freeze()
    return found


def _place(experts: Experts, factors: Factors, scaled: ScaledProblem) -> float:
    """Begin at the mixture that fits the ends. Along each of its axes the prior's drift is regressed on the place.

    Return how far the prior's drift is from that linear one's, in nats.
    """
    axes, starts = factors.axes, scaled.starts.draw(4096).x @ factors.axes
    y, drift = scaled.probes.x @ axes, scaled.dynamics.drift(*scaled.probes) @ axes
    pull = (-((y - y.mean(0)) * drift).mean(0) / (y.var(0) + 1e-6)).clamp_min(-_MOST_GROWTH)
    pull = torch.where(pull.abs() < 1e-4, 1e-4, pull)
    prior = torch.stack([pull, (drift + pull * y).mean(0), starts.mean(0), starts.var(0)])
    parts = prior.split([each.dim for each in factors.mixtures], 1)
    for block, mixture, whole, part in zip(experts.blocks, factors.mixtures, factors.wholes, parts, strict=True):
        block.begin(deepcopy(mixture), deepcopy(whole), part)
    # An angle's unit is one over the root of its Fisher information.
    moments = [each.moments(hermite(factors.span[0], factors.span)) for each in factors.mixtures]
    squares = torch.cat([share.exp() @ (mean.square() + variance) for share, mean, variance in moments])
    ratios = squares.outer(torch.cat([share.exp() @ (1 / variance) for share, _, variance in moments]))
    experts.unit = (ratios + ratios.T - 2).clamp_min(0.01).rsqrt() / 4
    experts.frame, experts.span, experts.turning = axes, factors.span, True
    experts.drift = torch.linalg.solve(axes.T, prior[1])
    return float((drift + pull * y - prior[1]).square().sum(1).mean() / 2)


def _ascend(scaled: ScaledProblem, potentials: Potentials, schedule: Schedule) -> None:
    """Maximise the dual in the start's tilts, axes and offsets, and then freeze them."""
    start, model, done = potentials.start, nn.ModuleList([potentials]), 0
    keeper = Keeper(model, exact_terms(scaled, potentials), moved=True)
    optimiser = torch.optim.Adam(start.parameters(), betas=(0.9, 0.99))
    while done < schedule.rounds:
        optimiser.param_groups[0]["lr"] = _RATE * schedule.pace(done)
        for count, batch in enumerate(_batches(scaled, sum(each.numel() for each in start.parameters()))):
            optimiser.zero_grad()
            with torch.enable_grad():
                (-_dual(start, *batch)).backward()
            if not nn.utils.clip_grad_norm_(start.parameters(), math.inf).isfinite():
                raise TrainingError("the dual of the closed form became non-finite. Check the prior and the units.")
            optimiser.step()
            keeper.follow(model, done * _UPDATES + count)
        if schedule.is_check(done := done + 1):
            gain = keeper.review(exact_terms(scaled, keeper.average[0]))
            schedule.review(
                done, gain, total(keeper.terms).mean, _BESIDE_CHANCE * (scaled.sampling_kl + 2 * scaled.optimism)
            )
    start.load_state_dict(keeper.best[0].start.state_dict())
    start.freeze()
    if start.fates.killed_mass:
        _match_mass(start, scaled.starts.draw(_STARTS).x)


def _match_mass(start: Start, x: Tensor) -> None:
    """One Newton step on c. The batches' quadrature is rough, and leaves the killed mass off by about 0.005."""
    odds = start.dying(x.new_zeros(1)).value(x[None]) - start.surviving(x.new_zeros(1)).value(x[None])
    slope = (odds.sigmoid() * (-odds).sigmoid()).mean() + 0.01
    start.offsets.data += (start.fates.killed_mass - odds.sigmoid().mean()) / slope


def _batches(scaled: ScaledProblem, weights: int) -> Iterator[tuple[Tensor, Draws, Tensor]]:
    """Starts, deaths and survivors. The deaths come in slices that are close in time, from every part of the horizon.

    A slice stands at the time that has its rank under q, so c does not follow the chance in the times.
    """
    ends = (scaled.starts, scaled.deaths or scaled.starts, scaled.survivors or scaled.starts)
    starts, (t, x), survivors = (each.shrunk(_SLICES * _UPDATES * _ROWS, weights) for each in ends)
    slices = torch.rand(_UPDATES, _SLICES).argsort(0) + _UPDATES * torch.arange(_SLICES)
    ranks = (slices.flatten() + torch.rand(slices.numel())).to(t) / slices.numel()
    times, _ = scaled.timetable.later_deaths(t.new_zeros(1), ranks)
    deaths = map(Draws, times.view(slices.shape), x[t.argsort().view(-1, _ROWS)[slices]])
    return zip(starts.x.chunk(_UPDATES), deaths, survivors.x.chunk(_UPDATES), strict=True)


def _dual(start: Start, starts: Tensor, deaths: Draws, survivors: Tensor) -> Tensor:
    """Up to a constant. The slices' own times are the quadrature's, so no error of a fixed rule can be exploited."""
    t, offset, fates = deaths.t, start.offset(deaths.t), start.fates
    starts = starts[: max(_TERMS // (_SLICES * start.deaths.count), 4 * _ROWS)]  # each of them meets every slice
    heights = torch.cat([offset, offset - fates.prior_hazard * t - math.log(_SLICES)])
    dying = start.deaths(torch.cat([t, 0 * t]), t.repeat(2)[:, None], heights[:, None])
    surviving = start.surviving(t.new_tensor([1.0, 0.0]))
    parts = surviving.at(slice(1, 2)), dying.at(slice(_SLICES, None)).summed()
    log_phi = torch.logaddexp(*(each.value(starts[None]) for each in parts))
    log_death, log_final = dying.at(slice(_SLICES)).value(deaths.x), surviving.at(slice(1)).value(survivors[None])
    return fates.killed_mass * log_death.mean() + fates.survival * log_final.mean() - log_phi.mean()
