"""From trained potentials to a bridge with its verdict."""

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import nn

from nsb._bridge.bridge import Bridge
from nsb._bridge.report import Report
from nsb._constraints.mass import mass_errors
from nsb._fitting.settings import MOST_STEPS, SHORT, Settings, effort
from nsb._networks.custom import kind
from nsb._problem.clock import Clock
from nsb._problem.marginals import Points
from nsb._problem.releases import Releases
from nsb._process.chain import FittedLeg
from nsb._process.potentials import Potentials
from nsb._process.simulation import simulate
from nsb._samples.arrivals import joined
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.devices import float64_device
from nsb._verdict.advice import Training
from nsb._verdict.verdict import judge

_ARRIVALS = 5  # batches of paths, from whose ends a leg after a seam begins in the last match of the mass
_NARROW = 4  # dimensions, up to which the sampler's steps bias an exact mass less than a calibration's noise would


class Outline(NamedTuple):
    """What a bridge has beside its legs."""

    starts: Points
    columns: tuple[str, ...]
    killed_mass: float
    settings: Settings
    history: list[dict[str, float]]
    clock: Clock
    refinement: int  # the steps with which it samples, for each one in training

    @property
    def steps(self) -> int:
        return self.refinement * self.settings.steps

    def bridge(self, problem: Sequence[ScaledProblem], legs: Sequence[Potentials], report: Report) -> Bridge:
        work = effort(self.settings.rounds)
        fitted = (
            FittedLeg(leg, None, scaled.end, scaled.alive, work) for scaled, leg in zip(problem, legs, strict=True)
        )
        starts, log_shares = self.starts, legs[0].log_shares
        if isinstance(starts, Releases) and log_shares is not None:
            starts = starts.with_shares(log_shares.cpu().softmax(0))
        return Bridge(tuple(fitted), starts, self.steps, self.columns, report, self.history, self.clock)


def unfinished(problem: Sequence[ScaledProblem], legs: Sequence[Potentials], outline: Outline, reason: str) -> Bridge:
    rounds = len(outline.history)
    report = Report(
        converged=False, solved=False, reasons=[reason], rounds=rounds, target_killed_mass=outline.killed_mass
    )
    return outline.bridge(problem, legs, report)


class Judged(NamedTuple):
    """Copies of some potentials, with their killed mass matched at the sampler's time step, and their verdict."""

    legs: Sequence[Potentials]
    report: Report


@torch.no_grad()
def judged(
    problem: Sequence[ScaledProblem],
    legs: nn.ModuleList,
    outline: Outline,
    trained: bool,
    ridge: float,
    cut_short: bool,
) -> Judged:
    """The `legs` are left as they are. They are `trained` unless they are the exact closed form."""
    settings, work = outline.settings, effort(outline.settings.rounds)
    copies: Any = deepcopy(legs)
    copies.to(float64_device(copies[0].like.device))
    for scaled, leg in zip(joined(problem, copies, outline.steps, _ARRIVALS * settings.paths), copies, strict=True):
        biased = trained or len(outline.columns) > _NARROW or scaled.spot < math.inf
        if biased and (leg.fates.kills or leg.fates.otherwise or leg.fates.branches):
            _calibrate(scaled, leg, outline.steps, math.ceil(work * scaled.safeguards.calibration), settings.paths)
    training = Training(
        history=outline.history,
        steps=settings.steps,
        learning_rate=settings.learning_rate,
        width=None if kind(copies[0].phi) else settings.width,
        usual_width=Settings.width,
        fewest=min(settings.rounds, SHORT),
        ridge=ridge,
        cut_short=cut_short,
        thickness=min(each.thickness for each in problem),
        most_steps=MOST_STEPS,
    )
    pairs = list(zip(problem, copies, strict=True))
    return Judged(copies, judge(pairs, outline.killed_mass, outline.steps, training, work))


def _calibrate(scaled: ScaledProblem, leg: Potentials, steps: int, batches: int, paths: int) -> None:
    """The rounds matched the killed mass on their own coarser grid. Shift c to match it on the sampler's."""
    for count in range(batches):
        found = simulate(leg, scaled.draw_starts(leg, 2 * paths), leg.grid(steps))
        for offsets, error in mass_errors(leg, found, in_all=True):
            offsets += 1.5 / (count + 2) * error.clamp(-0.5, 0.5)
