"""The one way from a solver to a finished, saved run, which `nsb.fit` and the command both take."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from nsb._bridge.bridge import Bridge
from nsb._bridge.replicate import Replicate
from nsb._fitting.callbacks import Progress, Saving
from nsb._fitting.checkpoint import Checkpoints
from nsb._fitting.folder import Folder
from nsb._fitting.replicates import replicates
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._problem.problem import Problem
from nsb._util.devices import float64_device
from nsb._util.errors import TrainingError


@dataclass
class Run:
    solver: Solver
    problem: Problem
    replicates: int
    say: Callable[[str], None]
    progress: bool
    folder: Folder | None = None
    checkpoints: Checkpoints | None = None  # needed with a folder
    checkpoint_seconds: float = 5

    @contextmanager
    def held(self, resume: bool) -> Iterator[bool]:
        """Take the folder, go on from its checkpoint, and tell whether any work is left."""
        if not (self.folder and self.checkpoints):
            yield True
            return
        folder = self.folder
        with folder.held():
            folder.check(resume)  # again, now that no other run can change the answer
            threads = self.checkpoints.restore(folder.checkpoint) if folder.checkpoint.exists() else None
            if folder.finished and self.solver.is_done and len(self.checkpoints.replicates) >= self.replicates:
                self.say(f"The run in {folder.path} is already finished.")
                yield False
                return
            if threads:
                self.say(f"Resuming after round {self.solver.rounds_done}.")
            elif resume:
                self.say(f"There is no checkpoint in {folder.path}, so the run starts from the beginning.")
            if threads not in (None, self.checkpoints.identity["threads"]):
                self.say(
                    f"The checkpoint was made with {threads} thread(s). With another number, rounding will differ."
                )
            folder.report.unlink(missing_ok=True)  # of a run that was stopped, or that gets more replicates
            yield True

    def complete(
        self,
        launch: AbstractContextManager[dict[str, Any]],
        callbacks: Sequence[Any],
        device: torch.device,
        report: Callable[[Bridge], dict[str, Any]] = lambda bridge: asdict(bridge.report),
    ) -> Bridge:
        """Train, check, resample and save, and write the `report` last. `launch` gives the Trainer's options."""
        solver, folder, kept = self.solver, self.folder, self.checkpoints
        saving = Saving(kept, folder.checkpoint, self.checkpoint_seconds) if folder and kept else None
        try:
            if not solver.is_done:
                solver.prepare()
                with launch as options:
                    train(solver, [*callbacks, *filter(None, [saving, self.progress and Progress()])], **options)
                if saving and saving.behind:  # a callback has stopped the training, perhaps before its first round
                    saving.save(now=True)
            packed = self._packed(saving, device)
        except TrainingError as error:
            if solver.is_done:
                error.bridge, error.args = solver.draft(), (f"a replicate failed: {error}",)
            if folder and error.bridge is not None:
                error.bridge.save(folder.path)
                error.args = (f"{error} It is in {folder.bridge}; a run with other settings needs another out=",)
            raise
        others = tuple(Replicate.unpack(each, self.problem.prior, solver.make) for each in packed)
        self.say("Checking the bridge.")
        bridge = replace(solver.to(float64_device(device)).finish(), _replicates=others).to(float64_device(device))
        if folder:
            bridge.save(folder.path)
            folder.write_report(report(bridge))
        return bridge

    def _packed(self, saving: Saving | None, device: torch.device) -> list[dict[str, Any]]:
        """The replicates. Those of a training that was stopped are not kept, since it will go on."""
        found = self.checkpoints.replicates if self.checkpoints and self.solver.is_done else []
        for lot in replicates(self.solver, self.problem, range(len(found), self.replicates), device):
            found += lot
            self.say(f"Fitted replicate {len(found)} of {self.replicates}.")
            if saving and self.solver.is_done:
                saving.save(now=len(found) == self.replicates)
        return found
