"""From trained potentials to a bridge: the last calibration, the verdict and the density."""

from copy import deepcopy
from dataclasses import replace

import torch

from nsb._bridge.bridge import Bridge
from nsb._bridge.report import Report
from nsb._fitting.blend import LEADING
from nsb._fitting.calibration import calibrate, set_levels
from nsb._fitting.settings import Settings
from nsb._problem.marginals import is_atomic
from nsb._process.density import Census
from nsb._process.ensemble import Ensemble, simulate
from nsb._process.potentials import Potentials
from nsb._process.sampling import with_times
from nsb._samples.scaled_problem import ScaledProblem
from nsb._verdict.advice import Training
from nsb._verdict.measurements import Measurements
from nsb._verdict.verdict import judge

_FINISHING_STEPS = 1024  # over all batches, so that fine steps get fewer
_REFINEMENT = 2  # a bridge samples with this many time steps for each one in training


def unfinished(
    scaled: ScaledProblem,
    potentials: Potentials,
    steps: int,
    columns: tuple[str, ...],
    history: list[dict[str, float]],
    reason: str,
) -> Bridge:
    report = Report(converged=False, reasons=[reason], rounds=len(history), target_killed_mass=scaled.fates.killed_mass)
    return Bridge(potentials, None, scaled.kept_starts, _REFINEMENT * steps, columns, report, list(history))


@torch.no_grad()
def finished(draft: Bridge, trained: Potentials, scaled: ScaledProblem, settings: Settings) -> Bridge:
    """The effort follows the number of rounds, so that a short trial stays short."""
    potentials = deepcopy(trained, {id(scaled.dynamics): scaled.dynamics})  # users' functions may not copy
    steps, rounds = draft.steps, draft.report.rounds
    batches = min(max(rounds // 12, 4), 24, max(_FINISHING_STEPS // steps, 10))
    size = min(max(2 * settings.paths, 256), 1024)
    extra = 2 * (batches - 4)

    def fresh(with_grad: bool = False) -> Ensemble:
        times = potentials.grid(steps)
        times, _ = with_times(times, times[1] / times.new_tensor([4, 16, 64]))  # for the density's first moments
        return simulate(potentials, scaled.starts.draw(size).x.to(times), times, with_grad and scaled.smooth)

    matched = bool(draft.history) and draft.history[-1].get("matching", 0) > LEADING
    if scaled.fates.killed_mass:
        calibrate(potentials, fresh, settings, batches, batches + extra, retrain=extra > 0 and not matched)
    if matched:
        set_levels(potentials, fresh, max(batches // 3, 2))
    measured = Measurements(potentials)
    extra *= draft.dim <= 2  # there, paths are cheap and limit the density
    census = Census(batches + extra, draft.dim, None if is_atomic(scaled.kept_starts) else scaled.starts.draw)
    for _ in range(batches):
        measured.add(paths := fresh())
        census.add(paths)
    for _ in range(extra):
        census.add(fresh())
    training = Training(draft.history, steps // _REFINEMENT, settings.learning_rate, settings.width)
    report = judge(scaled, measured, steps, training)
    shape = replace(settings.plain_shape(draft.dim), experts=2, width=min(settings.width, 64))
    density = census.density(shape, 48 * batches + 32 * extra, 3 * size // 2)
    potentials.requires_grad_(False)
    density.requires_grad_(False)
    return Bridge(potentials, density, scaled.kept_starts, steps, draft.columns, report, draft.history)
