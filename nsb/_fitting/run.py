"""The one way from a solver to a finished, saved run, which `nsb.fit` and the command both take."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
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
from nsb._util.errors import InputError, TrainingError, hand_over

_UNCHECKED = "The bridge is trained, but its checks have not finished."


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
        if not solver.is_done:
            self._train(launch, [*callbacks, *filter(None, [saving, self.progress and Progress()])])
        bridge = solver.draft(_UNCHECKED)
        try:
            if saving and saving.behind and not solver.is_done:  # a callback has stopped it, perhaps before a round
                saving.save(now=True)
            self.say("Checking the bridge.")
            solver.state.to(device)  # Lightning has moved it to the CPU
            bridge = solver.finish()
            if self.replicates:
                self._secure(bridge)
            bridge = replace(bridge, _replicates=self._replicates(saving, device)).to(float64_device(device))
            if folder:
                bridge.save(folder.path)
                folder.write_report(report(bridge))
        except BaseException as error:
            self._secure(bridge)
            hand_over(error, bridge)
            raise
        return bridge

    def _train(self, launch: AbstractContextManager[dict[str, Any]], callbacks: Sequence[Any]) -> None:
        solver, folder = self.solver, self.folder
        try:
            solver.prepare()
            with launch as options:
                train(solver, callbacks, **options)
        except TrainingError as error:
            if folder and error.bridge is not None:
                error.bridge.save(folder.path)
                error.args = (f"{error} It is in {folder.bridge}; a run with other settings needs another out=",)
            raise
        except BaseException as error:
            if solver.is_done:  # as when the verdict fails, or the last checkpoint, or a callback at the end
                bridge = solver.draft(_UNCHECKED)
                self._secure(bridge)
                hand_over(error, bridge)
            raise

    def _secure(self, bridge: Bridge) -> None:
        """Save an unfinished bridge if that is possible, unless an earlier sitting has left one."""
        if self.folder and not self.folder.bridge.exists():
            with suppress(InputError):
                bridge.save(self.folder.path)

    def _replicates(self, saving: Saving | None, device: torch.device) -> tuple[Replicate, ...]:
        """As many as can be fitted. Those of a training that was stopped are not kept, since it will go on."""
        found = self.checkpoints.replicates if self.checkpoints and self.solver.is_done else []
        saving = saving if self.solver.is_done else None
        try:
            for lot in replicates(self.solver, self.problem, range(len(found), self.replicates), device):
                found += lot
                self.say(f"Fitted replicate {len(found)} of {self.replicates}.")
                if saving:
                    saving.save(now=len(found) == self.replicates)
        except Exception as error:  # a user's prior or network may raise anything
            cause = f"{type(error).__name__}: {error}"
            warnings.warn(f"the bridge has only {len(found)} of {self.replicates} replicates ({cause})", stacklevel=2)
            if saving:
                saving.save(now=True)
        return tuple(Replicate.unpack(each, self.problem.prior, self.solver.make) for each in found)
