"""From trained potentials to a bridge with its verdict."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from nsb._bridge.bridge import Bridge
from nsb._bridge.report import Report
from nsb._fitting.settings import Settings, effort
from nsb._problem.clock import Clock
from nsb._problem.marginals import Points
from nsb._process.chain import FittedLeg
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._verdict.advice import Training
from nsb._verdict.verdict import judge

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
    report = Report(converged=False, reasons=[reason], rounds=rounds, target_killed_mass=outline.killed_mass)
    return outline.bridge(problem, legs, report)


@torch.no_grad()
def finished(problem: Sequence[ScaledProblem], legs: Sequence[Potentials], outline: Outline) -> Bridge:
    settings = outline.settings
    training = Training(outline.history, settings.steps, settings.learning_rate, settings.width)
    report = judge(
        list(zip(problem, legs, strict=True)), outline.killed_mass, outline.steps, training, effort(settings.rounds)
    )
    return outline.bridge(problem, legs, report)
