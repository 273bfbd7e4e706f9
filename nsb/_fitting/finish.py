"""From trained potentials to a bridge: the last calibration, the verdict and the density."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

from nsb._bridge.bridge import Bridge
from nsb._bridge.report import Report
from nsb._fitting.blend import LEADING, Blend, lag_keys
from nsb._fitting.calibration import calibrate, set_levels
from nsb._fitting.leg import TrainedLeg
from nsb._fitting.settings import Settings
from nsb._problem.clock import Clock
from nsb._problem.marginals import Points, is_atomic
from nsb._process.chain import FittedLeg
from nsb._process.density import Census
from nsb._process.ensemble import Ensemble, simulate
from nsb._process.potentials import Potentials
from nsb._process.sampling import with_times
from nsb._samples.scaled_problem import ScaledProblem
from nsb._samples.sources import handed_on
from nsb._util.draws import Draws
from nsb._verdict.advice import Training
from nsb._verdict.ends import Ends
from nsb._verdict.measurements import Measurements
from nsb._verdict.verdict import judge

_FINISHING_STEPS = 1024  # over all batches, so that fine steps get fewer
_REFINEMENT = 2  # a bridge samples with this many time steps for each one in training
_ARRIVALS = 2  # batches of paths that are handed on to the next leg, for each one that is measured

Fresh = Callable[[bool], Ensemble]


class Outline(NamedTuple):
    """What a bridge has beside its legs."""

    starts: Points
    columns: tuple[str, ...]
    killed_mass: float
    training_steps: int
    history: list[dict[str, float]]
    clock: Clock

    @property
    def steps(self) -> int:
        return _REFINEMENT * self.training_steps

    def bridge(self, legs: Sequence[FittedLeg], report: Report) -> Bridge:
        return Bridge(tuple(legs), self.starts, self.steps, self.columns, report, self.history, self.clock)


def unfinished(legs: Sequence[TrainedLeg], outline: Outline, reason: str) -> Bridge:
    rounds = len(outline.history)
    report = Report(converged=False, reasons=[reason], rounds=rounds, target_killed_mass=outline.killed_mass)
    return outline.bridge([FittedLeg(leg.potentials, None, leg.scaled.end, leg.scaled.alive) for leg in legs], report)


@torch.no_grad()
def finished(legs: Sequence[TrainedLeg], outline: Outline, settings: Settings) -> Bridge:
    """The effort follows the number of rounds, so that a short trial stays short.

    A later leg begins from the model's own arrivals, so the verdict is on the whole process.
    """
    steps, history, dim = outline.steps, outline.history, len(outline.columns)
    batches = min(max(len(history) // 12, 4), 24, max(_FINISHING_STEPS // steps, 10))
    size = min(max(2 * settings.paths, 256), 1024)
    extra = 2 * (batches - 4)
    counted = extra * (dim <= 2)  # there, paths are cheap and limit the density
    measured: list[tuple[ScaledProblem, Measurements]] = []
    censuses, arrivals = [], None
    for leg, key in zip(legs, lag_keys(len(legs)), strict=True):
        scaled = leg.scaled
        if arrivals is not None:
            scaled = replace(scaled, starts=handed_on(arrivals, measured[-1][0].dynamics.units, scaled.dynamics.units))
        potentials = deepcopy(leg.potentials, {id(scaled.dynamics): scaled.dynamics})  # users' functions may not copy
        fresh = partial(_fresh, potentials, scaled, steps, size)
        matched = bool(history) and Blend.of(scaled, [each[key] for each in history[:-1]]).matching > LEADING
        _calibrate(potentials, fresh, settings, batches, extra, matched)
        measured.append((scaled, Measurements(potentials)))
        sources = arrivals is None and is_atomic(outline.starts)
        censuses.append(Census(batches + counted, dim, None if sources else scaled.starts.draw))
        for batch in range(batches + counted):
            paths = fresh(False)
            if batch < batches:
                measured[-1][1].add(paths)
            censuses[-1].add(paths)
        if leg is not legs[-1]:
            arrivals = _arrivals(fresh, _ARRIVALS * batches)
    training = Training(history, outline.training_steps, settings.learning_rate, settings.width)
    report = judge(measured, outline.killed_mass, steps, training)
    shape, fitted = replace(settings.plain_shape(dim), experts=2, width=min(settings.width, 64)), []
    for (scaled, measurements), census in zip(measured, censuses, strict=True):
        density = census.density(shape, 48 * batches + 32 * counted, 3 * size // 2).requires_grad_(False)
        fitted.append(FittedLeg(measurements.potentials.requires_grad_(False), density, scaled.end, scaled.alive))
    return outline.bridge(fitted, report)


def _fresh(potentials: Potentials, scaled: ScaledProblem, steps: int, size: int, with_grad: bool) -> Ensemble:
    times = potentials.grid(steps)
    times, _ = with_times(times, times[1] / times.new_tensor([4, 16, 64]))  # for the density's first moments
    return simulate(potentials, scaled.starts.draw(size).x.to(times), times, with_grad and scaled.smooth)


def _calibrate(
    potentials: Potentials, fresh: Fresh, settings: Settings, batches: int, extra: int, matched: bool
) -> None:
    """The level moves the killing rate unless times of death are known, and must then be set before the mass."""
    if matched and not potentials.fates.timed:
        set_levels(potentials, fresh, max(batches // 3, 2))
    if potentials.fates.killed_mass:
        calibrate(potentials, fresh, settings, batches, batches + extra, retrain=extra > 0 and not matched)
    if matched and potentials.fates.timed:
        set_levels(potentials, fresh, max(batches // 3, 2))


def _arrivals(fresh: Fresh, batches: int) -> Callable[[int], Draws]:
    """Draws of those who live through a leg. None is repeated before all have been used."""
    ends, used = Ends(), 0
    for _ in range(batches):
        paths = fresh(False)
        ends.add_survivors(paths, (-paths.hazard.double().sum(0)).exp().nan_to_num(0) + 1e-300)
    pool = ends.draw().to(torch.zeros((), dtype=torch.float32))

    def draw(n: int) -> Draws:
        nonlocal used
        used += n
        return pool.at(torch.arange(used - n, used) % len(pool.t))

    return draw
