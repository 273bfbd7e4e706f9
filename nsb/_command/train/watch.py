"""What the command adds to each round: its true error, where that is known, and its row in wandb."""

from typing import Any

from lightning.pytorch import Callback

from nsb._command.train.tracking import Tracker
from nsb._exact.mixture import Mixture

_SCORE_EVERY = 10  # rounds, not seconds, so that a resumed run has the same history
_SCORE_NODES = 4000


class Watch(Callback):
    def __init__(self, tracker: Tracker, exact: Mixture | None) -> None:
        self.tracker, self.reference = tracker, exact.reference(_SCORE_NODES) if exact else None

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        solver = module.solver
        done = solver.rounds_done
        if self.reference and (done == 1 or done % _SCORE_EVERY == 0 or solver.is_done):
            score = self.reference.score(solver.draft())
            solver.history[-1] |= {"path_error": score.path_error, "drift_error": score.drift_error}
        self.tracker.log_rounds(solver.history)
