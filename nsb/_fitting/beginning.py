"""Fitting the start: the bridge of the nearest linear prior, whose dual needs no simulation."""

import math
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from nsb._fitting.dual import Keeper, dual_terms, total
from nsb._fitting.schedule import Schedule
from nsb._networks.custom import Make
from nsb._networks.mixture import hermite
from nsb._networks.network import Shape
from nsb._process.closed_form import Experts
from nsb._process.potentials import Potentials
from nsb._process.start import Start
from nsb._samples.factors import Factors
from nsb._samples.scaled_problem import ScaledProblem
from nsb._samples.sources import Source
from nsb._util.draws import Draws
from nsb._util.errors import TrainingError
from nsb._util.random import private_randomness

_RATE = 0.02
_MOST_GROWTH = 2.0  # a drift that spreads paths faster than this is not linear for long
_UPDATES = 16  # in each round of the schedule
_SLICES, _ROWS = 32, 32  # of a batch: its times, and the rows at each


def begin(scaled: ScaledProblem, shape: Shape, make: Make | None, most_rounds: int, shared: bool) -> tuple[Potentials, float]:
    """The potentials, with networks that correct nothing yet, and their dual. Deaths that are `shared` get no experts."""
    found = [each and each.factors for each in (None if shared else scaled.deaths, scaled.survivors)]
    layouts = [[(each.terms, each.size, each.dim) for each in factors.mixtures] if factors else [] for factors in found]
    start = Start(deepcopy(scaled.timetable), scaled.fates, shape.dim, *layouts)
    for experts, factors in zip((start.deaths, start.survivors), found, strict=True):
        if factors:
            _place(experts, factors, scaled)
    return _ascend(scaled, Potentials(scaled.dynamics, start, shape, make), Schedule.up_to(most_rounds))


def _place(experts: Experts, factors: Factors, scaled: ScaledProblem) -> None:
    """Begin at the mixture that fits the ends. Along each of its axes the prior's drift is regressed on the place."""
    axes, starts = factors.axes, scaled.starts.draw(4096).x @ factors.axes
    y, drift = scaled.probes.x @ axes, scaled.dynamics.drift(*scaled.probes) @ axes
    pull = (-((y - y.mean(0)) * drift).mean(0) / (y.var(0) + 1e-6)).clamp_min(-_MOST_GROWTH)
    pull = torch.where(pull.abs() < 1e-4, 1e-4, pull)
    prior = torch.stack([pull, (drift + pull * y).mean(0), starts.mean(0), starts.var(0)])
    parts = prior.split([each.dim for each in factors.mixtures], 1)
    for block, *each in zip(experts.blocks, factors.mixtures, factors.wholes, parts, strict=True):
        block.begin(*each)
    # An angle's unit is one over the root of its Fisher information.
    moments = [each.moments(hermite(factors.span[0], factors.span)) for each in factors.mixtures]
    squares = torch.cat([share.exp() @ (mean.square() + variance) for share, mean, variance in moments])
    ratios = squares.outer(torch.cat([share.exp() @ (1 / variance) for share, _, variance in moments]))
    experts.unit = (ratios + ratios.T - 2).clamp_min(0.01).rsqrt() / 4
    experts.frame, experts.span, experts.turning = axes, factors.span, True
    experts.drift = torch.linalg.solve(axes.T, prior[1])


def _ascend(scaled: ScaledProblem, potentials: Potentials, schedule: Schedule) -> tuple[Potentials, float]:
    def terms(model: Any) -> list[Tensor]:
        with private_randomness():
            return dual_terms(scaled, model[0])

    model, done = nn.ModuleList([potentials]), 0
    keeper, optimiser = Keeper(model, terms(model)), torch.optim.Adam(potentials.start.parameters(), betas=(0.9, 0.99))
    while done < schedule.rounds:
        optimiser.param_groups[0]["lr"] = _RATE * schedule.pace(done)
        for count, batch in enumerate(zip(*map(_batches, (scaled.starts, scaled.deaths or scaled.starts, scaled.survivors or scaled.starts)), strict=True)):
            optimiser.zero_grad()
            with torch.enable_grad():
                (-_dual(potentials.start, *batch)).backward()
            if not nn.utils.clip_grad_norm_(potentials.start.parameters(), math.inf).isfinite():
                raise TrainingError("the dual of the closed form became non-finite. Check the prior and the data's units.")
            optimiser.step()
            keeper.follow(model, done * _UPDATES + count)
        if schedule.is_check(done := done + 1):
            schedule.review(done, keeper.review(terms(keeper.average)), total(keeper.terms).mean)
    potentials.start.load_state_dict(keeper.best[0].get_submodule("start").state_dict())
    potentials.start.freeze()
    return potentials, total(keeper.terms).mean


def _batches(source: Source) -> list[Draws]:
    """Each has a slice of rows that are close in time, and share their experts, from every part of the horizon."""
    t, x = source.shrunk(_SLICES * _UPDATES * _ROWS, source.factors.freedom if source.factors else 0)
    rows = t.argsort().view(_SLICES, _UPDATES, _ROWS).take_along_dim(torch.rand(_SLICES, _UPDATES, 1).argsort(1), 1)
    return [Draws(t[each].mean(1), x[each]) for each in rows.unbind(1)]


def _dual(start: Start, starts: Draws, deaths: Draws, survivors: Draws) -> Tensor:
    """Up to a constant. The experts at the deaths' times and at the quadrature's are made in one call."""
    zero, x = starts.t.new_zeros(1), starts.x.flatten(0, 1)[None]
    later, heights = (each[0] for each in start.dying_terms(zero))
    t, later = torch.cat([deaths.t, 0 * later]), torch.cat([deaths.t, later])
    dying = start.deaths(t, later[:, None], torch.cat([start.offset(deaths.t), heights])[:, None])
    surviving = start.surviving(torch.cat([zero, zero + 1]))
    log_phi = torch.logaddexp(surviving.at(slice(1)).value(x), dying.at(slice(_SLICES, None)).summed().value(x))
    log_final = surviving.at(slice(1, 2)).value(survivors.x.flatten(0, 1)[None])
    log_death = dying.at(slice(_SLICES)).value(deaths.x)
    return start.fates.killed_mass * log_death.mean() + start.fates.survival * log_final.mean() - log_phi.mean()
