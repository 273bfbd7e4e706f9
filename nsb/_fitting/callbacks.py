"""What is done between rounds, for `nsb.fit` and the command alike: checkpoints and the progress bar."""

import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback

from nsb._fitting.checkpoint import Checkpoints

_SHOWN = {
    "killed_mass": "killed {:.3f}",
    "population": "alive {:.3f}",
    "kl": "KL {:.3g}",
    "path_error": "path error {:.2%}",
}


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, and not to a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Saving(Callback):
    """A checkpoint after the first round, after the last, and at most every so many seconds between them."""

    def __init__(self, checkpoints: Checkpoints, path: Path, seconds: float) -> None:
        self.checkpoints, self.path, self.seconds = checkpoints, path, seconds
        self.saved_at, self.behind = -math.inf, True

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        self.behind = True
        self.save(now=module.solver.is_done)

    def save(self, now: bool) -> None:
        if now or time.monotonic() - self.saved_at >= self.seconds:
            self.checkpoints.write(self.path)
            self.saved_at, self.behind = time.monotonic(), False


class Progress(Callback):
    bar: Any = None

    def on_train_start(self, trainer: Any, module: Any) -> None:
        with warnings.catch_warnings(action="ignore"):  # a notebook without ipywidgets gets the plain bar, and advice
            from tqdm.auto import tqdm

        self.latest: dict[str, float] = {}
        self.bar = tqdm(
            desc="Training",
            total=module.solver.rounds_planned,
            initial=module.rounds_done,
            # A notebook's widget takes the place of a bare {bar}.
            bar_format="{desc} {bar} round {n}/{total} [{elapsed}<{remaining}]{postfix}",
            mininterval=0.2 if is_watched() else 10,
        )

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        self.latest |= module.history[-1]
        self.bar.total = module.solver.rounds_planned
        shown = (form.format(self.latest[key]) for key, form in _SHOWN.items() if key in self.latest)
        self.bar.set_postfix_str(", ".join(shown), refresh=False)
        self.bar.update()

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
