"""One round of iterative proportional fitting. docs/method.md follows it step by step."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import zip_longest

import torch
from torch import Tensor, nn

from nsb._constraints.classifier import restraint_at
from nsb._constraints.mass import mass_errors
from nsb._constraints.posed import constraints_of
from nsb._constraints.shares import move_shares
from nsb._fitting.phi_step import phi_losses, seam_losses
from nsb._fitting.settings import Settings
from nsb._fitting.state import State
from nsb._fitting.team import Team
from nsb._process.ensemble import Ensemble
from nsb._process.simulation import simulate
from nsb._samples.arrivals import begun_by, weighted
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.errors import TrainingError

Metrics = dict[str, float]

_LARGEST_GRADIENT = 10.0
_PHI_WEIGHT = 5.0  # of its loss beside a classifier's, whose noise would otherwise shake the weights that they share
_SIDELONG = 0.3  # the ridge on the weights for directions in which the ends have no shape
_DAMPING = 0.3  # of the update of c, which one batch of paths measures only roughly
_ASTRAY = 0.5  # the Var log w above which a classifier learns slowly, and the constraints give hints
_WORSE = 4.0  # a round is undone if it raises 1 + KL, or 1 + Var log w, by this factor over the last few rounds


class _NonFinite(Exception):
    """Its argument names what became so."""


def fit_round(state: State, problem: Sequence[ScaledProblem], settings: Settings, team: Team) -> Metrics:
    """Move the `state` by one round, in every leg of the `problem`."""
    try:
        paths = _simulate(state, problem, settings, team)
        metrics = _measure(paths, problem, team) | {"steps": settings.steps}
        if _has_jumped(metrics, state):
            return metrics | _undo(state)
        state.schedule.recover()
        state.keeper.follow(state.legs, state.rounds_done)
        rate = state.schedule.pace(state.rounds_done) * settings.learning_rate
        losses = _descend(state, problem, paths, settings, team, rate, metrics)
    except _NonFinite as error:
        raise TrainingError(
            f"{error} became non-finite in round {state.rounds_done + 1}. Check that the prior's functions are "
            f"finite wherever paths may go, or try learning_rate={settings.learning_rate / 4:.2g} or "
            f"steps={2 * settings.steps}. The last good state is kept."
        ) from None
    for leg, scaled, own in zip(state.legs, problem, paths, strict=True):
        for offsets, errors in mass_errors(leg, own, _DAMPING):
            offsets += team.mean(errors)
        if leg.log_shares is not None:
            move_shares(scaled, leg, _DAMPING, team.mean)
    return metrics | losses | {"learning_rate": rate}


def _simulate(state: State, problem: Sequence[ScaledProblem], settings: Settings, team: Team) -> list[Ensemble]:
    paths: list[Ensemble] = []
    for k, (leg, scaled) in enumerate(zip(state.legs, problem, strict=True)):
        if scaled.seams[0]:
            scaled = begun_by(weighted(paths[-1].x[-1], paths[-1].log_living[-1]), problem[k - 1], scaled)
        starts = scaled.draw_starts(leg, team.part(settings.paths))
        paths.append(simulate(leg, starts, leg.grid(settings.steps)))
    return paths


def _measure(paths: list[Ensemble], problem: Sequence[ScaledProblem], team: Team) -> Metrics:
    """The metric `lag` is the variance of the paths' log weights. It is 0 once φ is the exact one for Λ."""
    found = []
    for own in paths:
        counts = own.log_counts.exp().mean(1)
        found.append(torch.stack([counts[:-1].sum(), counts[-1], own.kl().mean(), own.log_w.var()]))
    killed, living, kls, variances = _read(torch.stack(found, 1), ["the simulated paths"] * 4, team)
    by_leg = {f"lag_{k + 1}": variance for k, variance in enumerate(variances)}
    return {
        "killed_mass": sum(math.prod(living[:k]) * dying for k, dying in enumerate(killed)),
        **({"population": math.prod(living)} if problem[0].fates.branches else {}),
        "kl": sum(scaled.alive * kl for scaled, kl in zip(problem, kls, strict=True)),
        "lag": max(variances),
        **(by_leg if len(paths) > 1 else {}),
    }


def _has_jumped(metrics: Metrics, state: State) -> bool:
    recent = state.history[-3:]
    return any(1 + metrics[key] > _WORSE * (1 + each[key]) for each in recent for key in ("lag", "kl"))


def _undo(state: State) -> Metrics:
    """Go back to the average of the rounds before, and on at half the pace."""
    state.legs.load_state_dict(state.keeper.average.state_dict())
    state.schedule.caution /= 2
    return {"learning_rate": 0.0}


def _descend(
    state: State,
    problem: Sequence[ScaledProblem],
    paths: list[Ensemble],
    settings: Settings,
    team: Team,
    rate: float,
    metrics: Metrics,
) -> Metrics:
    """Each update takes the next loss of both half-steps: FS1 for log φ, and FS2 for each constraint's potential."""
    batch, safeguards = team.part(settings.batch), problem[0].safeguards
    for_phi = [
        phi_losses(leg, own, settings.updates, batch, safeguards.aversion)
        for leg, own in zip(state.legs, paths, strict=True)
    ]
    for earlier, later, own in zip(state.legs, state.legs[1:], paths, strict=False):
        if earlier.seam is not None:
            for_phi.append(seam_losses(earlier, later, own, settings.updates))
    for_ends: list[Iterator[Tensor]] = []
    hints: list[Iterator[Tensor]] = []
    updates, rows = settings.source_updates, math.ceil(batch / 2)  # half of a batch is data, and half the model's ends
    restraint = restraint_at(metrics["lag"], safeguards.waiting)
    for constraint in constraints_of(problem):
        if losses := constraint.losses(state.legs, paths, updates, rows, restraint):
            penalty = partial(constraint.penalty, state.legs, state.anchors)
            for_ends += [losses, map(penalty, [metrics["kl"]] * updates)]
        if metrics["lag"] > _ASTRAY and (losses := constraint.hints(state.legs, updates, rows)):
            hints.append(losses)

    attending = [each for leg in state.legs for each in leg.attending()]
    optimiser = state.optimiser(rate)
    zero = paths[0].times.new_zeros(())
    seen = []
    for *halves, hint in zip_longest(*(_summed(each, zero) for each in (for_phi, for_ends, hints)), fillvalue=zero):
        team.backward(
            _PHI_WEIGHT * halves[0] + halves[1] + hint + _SIDELONG / 2 * sum(each.sidelong() for each in attending)
        )
        norm = nn.utils.clip_grad_norm_(state.legs.parameters(), _LARGEST_GRADIENT)
        optimiser.step()
        optimiser.zero_grad()
        seen.append(torch.stack([*halves, norm]).detach())

    names = ["the loss of log φ", "the loss of log Λ̂", "a gradient"]
    phi_loss, end_loss, _ = _read(torch.stack(seen).sum(0), names, team)
    return {"phi_loss": phi_loss / settings.updates, "lambda_hat_loss": end_loss / settings.source_updates}


def _summed(losses: list[Iterator[Tensor]], zero: Tensor) -> Iterator[Tensor]:
    return (sum(each, zero) for each in zip(*losses, strict=True))


def _read(values: Tensor, names: list[str], team: Team) -> list:
    """Their mean over the ranks, as numbers. Each row has a name, and must be finite."""
    values = team.mean(values).cpu()
    for name, row in zip(names, values, strict=True):
        if not row.isfinite().all():
            raise _NonFinite(name)
    return values.tolist()
