"""A user's own Lightning loggers and callbacks. To them a round is one epoch, of one batch and one step."""

import warnings
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment

from nsb._bridge.report import Report
from nsb._util.errors import InputError

_NOT_IN_EVERY_ROUND = ("dual", "kept", "phi_loss", "lambda_hat_loss")
_SWITCHES = {
    "enable_checkpointing": Checkpoint,
    "enable_progress_bar": ProgressBar,
    "enable_model_summary": ModelSummary,
}


class Guests:
    def __init__(self, logger: Any, callbacks: Any) -> None:
        self.loggers: list[Logger] = _listed(logger, Logger, "logger", "lightning.pytorch.loggers")
        own = _listed(callbacks, Callback, "callbacks", "lightning.pytorch.callbacks")
        self.callbacks: list[Callback] = [_Publishing(), *own] if own or self.loggers else []

    def trainer_options(self, device: torch.device) -> dict[str, Any]:
        # Naming the environment stops Lightning from joining a cluster job that the caller happens to run in.
        options: dict[str, Any] = {"plugins": [LightningEnvironment()], "accelerator": device.type}
        options["devices"] = 1 if device.type == "cpu" else [device.index or 0]
        if self.callbacks:
            options |= {"logger": self.loggers or False, "log_every_n_steps": 1}
            options |= {key: any(isinstance(each, kind) for each in self.callbacks) for key, kind in _SWITCHES.items()}
        return options

    def log_report(self, report: Report) -> None:
        numbers = {
            f"report/{key}": float(each) for key, each in asdict(report).items() if isinstance(each, int | float)
        }
        for logger in self.loggers:
            try:
                logger.log_metrics(numbers, step=report.rounds)
                logger.finalize("success")
            except Exception as error:  # the bridge is worth more than its log
                warnings.warn(f"{type(logger).__name__} could not log the report: {error!r}", stacklevel=3)


class _Publishing(Callback):
    """Puts each round's metrics where loggers and callbacks look for them."""

    def on_train_start(self, trainer: Any, module: Any) -> None:
        for each in trainer.early_stopping_callbacks:
            if each.monitor in _NOT_IN_EVERY_ROUND:
                each.strict = False  # it then passes over the rounds that lack its metric
        for logger in trainer.loggers:
            logger.log_hyperparams({"seed": module.solver.seed, **asdict(module.solver.settings)})

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        metrics = module.history[-1]
        for key in _NOT_IN_EVERY_ROUND:
            trainer.callback_metrics.pop(key, None)  # a stale value would use up a callback's patience
        module.log_dict({key: float(value) for key, value in metrics.items()}, logger=False, batch_size=1)
        for logger in trainer.loggers:
            logger.log_metrics(dict(metrics), step=module.rounds_done)


def _listed(given: Any, kind: type, name: str, home: str) -> list[Any]:
    found = [] if given is None or given is False else list(given) if isinstance(given, list | tuple) else [given]
    for each in found:
        if not isinstance(each, kind):
            got = f"the class {each.__name__}" if isinstance(each, type) else f"{each!r:.80}"
            raise InputError(f"{name} must be a {home}.{kind.__name__} or a list of them, but got {got}")
    return found
