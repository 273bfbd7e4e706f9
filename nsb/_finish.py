"""From trained potentials to a bridge: the last calibration, the verdict and the density."""

from copy import deepcopy
from dataclasses import replace

import torch

from nsb._audit import Audit
from nsb._bridge import Bridge
from nsb._calibration import calibrate
from nsb._density import Census
from nsb._ensemble import Ensemble, simulate
from nsb._potentials import Potentials
from nsb._report import Report
from nsb._sampling import with_times
from nsb._settings import Settings
from nsb._sources import is_atomic
from nsb._task import Task
from nsb._verdict import judge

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
    """The effort follows the number of rounds, so that a short trial stays short."""
    potentials = deepcopy(draft._potentials, {id(task.dynamics): task.dynamics})  # users' functions may not copy
    steps, rounds = draft._steps, draft.report.rounds
    batches, size = min(max(rounds // 12, 4), 24), min(max(2 * settings.paths, 256), 1024)
    extra = 2 * (batches - 4)

    def fresh(sloped: bool = False, steps: int = steps) -> Ensemble:
        times = potentials.grid(steps)
        times, _ = with_times(times, times[1] / times.new_tensor([4, 16, 64]))  # for the density's first moments
        return simulate(potentials, task.starts.draw(size).x.to(times), times, sloped and task.smooth)

    if task.fates.killed_mass:
        calibrate(potentials, fresh, settings, batches, batches + extra)
    audit, halved = Audit(potentials), Audit(potentials)
    extra *= draft.dim <= 2  # there, paths are cheap and limit the density
    census = Census(batches + extra, draft.dim, None if is_atomic(task.kept_starts) else task.starts.draw)
    for _ in range(batches):
        audit.add(paths := fresh())
        census.add(paths)
    for _ in range(batches // 2):
        halved.add(fresh(steps=2 * steps))
    for _ in range(extra):
        census.add(fresh())
    report = judge(task, replace(settings, steps=steps // _REFINEMENT), rounds, audit, halved)
    density = census.density(replace(potentials.phi.shape, experts=2), 48 * batches + 32 * extra, 3 * size // 2)
    return replace(draft, _potentials=potentials, _density=density, report=report)
