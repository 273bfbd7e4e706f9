"""From trained potentials to a bridge with its verdict."""

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import torch

from nsb._bridge.bridge import Bridge
from nsb._bridge.report import Report
from nsb._constraints.mass import mass_errors
from nsb._fitting.settings import SHORT, Settings, effort
from nsb._networks.custom import kind
from nsb._problem.clock import Clock
from nsb._problem.marginals import Points
from nsb._process.chain import FittedLeg
from nsb._process.ensemble import simulate
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._verdict.advice import Training
from nsb._verdict.verdict import judge

_BATCHES = 5  # of the last calibration
_NARROW = 4  # dimensions, up to which the sampler's steps bias an exact mass less than a calibration's noise would
_REFINEMENT = 2  # a bridge samples with this many time steps for each one in training


class Outline(NamedTuple):
    """What a bridge has beside its legs."""

    starts: Points
    columns: tuple[str, ...]
    killed_mass: float
    settings: Settings
    history: list[dict[str, float]]
    clock: Clock

    @property
    def steps(self) -> int:
        return _REFINEMENT * self.settings.steps

    def bridge(self, problem: Sequence[ScaledProblem], legs: Sequence[Potentials], report: Report) -> Bridge:
        work = effort(self.settings.rounds)
        fitted = (
            FittedLeg(leg, None, scaled.end, scaled.alive, work) for scaled, leg in zip(problem, legs, strict=True)
        )
        return Bridge(tuple(fitted), self.starts, self.steps, self.columns, report, self.history, self.clock)


def unfinished(problem: Sequence[ScaledProblem], legs: Sequence[Potentials], outline: Outline, reason: str) -> Bridge:
    rounds = len(outline.history)
    report = Report(
        converged=False, solved=False, reasons=[reason], rounds=rounds, target_killed_mass=outline.killed_mass
    )
    return outline.bridge(problem, legs, report)


@torch.no_grad()
def finished(
    problem: Sequence[ScaledProblem], legs: Sequence[Potentials], outline: Outline, trained: bool, ridge: float
) -> Bridge:
    """The `legs` are left as they are. They are `trained` unless they are the exact closed form."""
    settings, legs = outline.settings, deepcopy(legs)
    for scaled, leg in zip(problem, legs, strict=True):
        if (trained or len(outline.columns) > _NARROW) and leg.fates.killed_mass:
            _calibrate(scaled, leg, outline.steps, math.ceil(_BATCHES * effort(settings.rounds)), settings.paths)
    width = None if kind(legs[0].phi) else settings.width
    fewest = min(settings.rounds, SHORT)
    training = Training(outline.history, settings.steps, settings.learning_rate, width, fewest, ridge)
    report = judge(
        list(zip(problem, legs, strict=True)), outline.killed_mass, outline.steps, training, effort(settings.rounds)
    )
    return outline.bridge(problem, legs, report)


def _calibrate(scaled: ScaledProblem, leg: Potentials, steps: int, batches: int, paths: int) -> None:
    """The rounds matched the killed mass on their own coarser grid. Shift c to match it on the sampler's."""
    for count in range(batches):
        found = simulate(leg, scaled.starts.draw(2 * paths).x.to(leg.like), leg.grid(steps))
        leg.start.offsets.data += 1.5 / (count + 2) * mass_errors(leg.start, found, knots=1).clamp(-0.5, 0.5)
