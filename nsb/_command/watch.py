"""What rank zero does after each round: score, log, show and checkpoint it."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback
from tqdm import tqdm

from nsb._command.config import Config
from nsb._command.tracking import Tracker
from nsb._exact.mixture import Mixture
from nsb._fitting.solver import Solver

_SCORE_EVERY = 10  # rounds, not seconds, so that a resumed run has the same history
_SCORE_NODES = 4000
_SHOWN = {"killed_mass": "killed {:.3f}", "kl": "KL {:.3g}", "path_error": "path error {:.2%}"}


class Watch(Callback):
    def __init__(
        self, solver: Solver, options: Config, tracker: Tracker, save: Callable[[], None], exact: Mixture | None
    ) -> None:
        self.solver, self.options, self.tracker, self.save = solver, options, tracker, save
        self.reference = exact.reference(_SCORE_NODES) if exact else None
        self.seen, self.saved_at = solver.rounds_done, -math.inf
        self.latest: dict[str, float] = {}
        self.bar: Any = None

    def on_train_start(self, *_: Any) -> None:
        self.bar = tqdm(
            desc="Training",
            total=self.solver.schedule.rounds,
            initial=self.seen,
            bar_format="{desc} {bar:20} round {n}/{total} [{elapsed}<{remaining}]{postfix}",
            mininterval=0.2 if sys.stderr.isatty() else 10,
            disable=not self.options["progress"],
        )

    def on_train_batch_end(self, *_: Any) -> None:
        done, planned = self.solver.rounds_done, self.solver.schedule.rounds
        if done == self.seen:
            return
        self.seen, metrics = done, self.solver.history[-1]
        if self.reference and (done == 1 or done % _SCORE_EVERY == 0 or done == planned):
            score = self.reference.score(self.solver.draft())
            metrics |= {"path_error": score.path_error, "drift_error": score.drift_error}
        if done == planned or time.monotonic() - self.saved_at >= self.options["checkpoint_seconds"]:
            self.save()
            self.saved_at = time.monotonic()
        self.tracker.log_rounds(self.solver.history)
        self.latest |= metrics
        self.bar.total = planned
        shown = (form.format(self.latest[key]) for key, form in _SHOWN.items() if key in self.latest)
        self.bar.set_postfix_str(", ".join(shown), refresh=False)
        self.bar.update()

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
