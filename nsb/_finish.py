"""From trained potentials to a bridge: the last calibration, the verdict and the density."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace

import torch

from nsb._audit import Audit
from nsb._bridge import Bridge
from nsb._density import Census
from nsb._ensemble import Ensemble, simulate
from nsb._half_steps import fate_masses, match_masses
from nsb._potentials import Potentials
from nsb._report import Report
from nsb._sampling import with_times
from nsb._settings import Settings
from nsb._sources import is_atomic
from nsb._task import Task
from nsb._verdict import judge

_LARGEST_CORRECTION = 0.5  # of c; more would hide a failed training from the check of the killed mass
_MASS_ERROR = 0.002  # the standard error at which the calibration may stop
_REFINEMENT = 2  # a bridge samples with this many time steps for each one in training


def unfinished(
    task: Task,
    potentials: Potentials,
    steps: int,
    columns: tuple[str, ...],
    history: list[dict[str, float]],
    reason: str,
) -> Bridge:
    report = Report(converged=False, reasons=[reason], rounds=len(history), target_killed_mass=task.fates.killed_mass)
    return Bridge(potentials, None, task.kept_starts, _REFINEMENT * steps, columns, report, list(history))


@torch.no_grad()
def finished(draft: Bridge, task: Task, settings: Settings) -> Bridge:
    potentials = deepcopy(draft._potentials, {id(task.dynamics): task.dynamics})  # users' functions may not copy
    steps, rounds = draft._steps, draft.report.rounds
    batches, size = min(max(rounds // 12, 4), 24), min(max(2 * settings.paths, 256), 1024)
    extra = 2 * (batches - 4)

    def fresh(batches: int, steps: int) -> Iterator[Ensemble]:
        for _ in range(batches):
            times = potentials.grid(steps)
            times, _ = with_times(times, times[1] / times.new_tensor([4, 16, 64]))  # for the density's first moments
            yield simulate(potentials, task.starts.draw(size).x.to(times), times)

    if task.fates.killed_mass:
        _calibrate(potentials, fresh(batches + extra, steps), batches)
    audit, halved = Audit(potentials), Audit(potentials)
    extra *= draft.dim <= 2  # there, paths are cheap and limit the density
    census = Census(batches + extra, draft.dim, None if is_atomic(task.kept_starts) else task.starts.draw)
    for paths in fresh(batches, steps):
        audit.add(paths)
        census.add(paths)
    for paths in fresh(batches // 2, 2 * steps):
        halved.add(paths)
    for paths in fresh(extra, steps):
        census.add(paths)
    report = judge(task, replace(settings, steps=steps // _REFINEMENT), rounds, audit, halved)
    shape = replace(potentials.phi.shape, experts=2, gain=1.0)
    return replace(
        draft,
        _potentials=potentials,
        _density=census.density(shape, 48 * batches + 32 * extra, 3 * size // 2),
        report=report,
    )


def _calibrate(potentials: Potentials, batches: Iterator[Ensemble], fewest: int) -> None:
    """Match the masses at the sampler's own time step, with falling gains that average over all the batches."""
    trained = potentials.offsets.clone()
    for count, paths in enumerate(batches):
        match_masses(potentials, fate_masses(potentials, paths), 1.5 / (count + 2))
        moved = potentials.offsets - trained
        potentials.move_offsets(moved.clamp(-_LARGEST_CORRECTION, _LARGEST_CORRECTION) - moved)
        survival = (-paths.hazard.sum(0)).exp()
        if count + 1 >= fewest and survival.var() < _MASS_ERROR**2 * (count + 1) * len(survival):
            break
