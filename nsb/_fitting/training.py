"""Running the solver under Lightning."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from nsb._util.environment import private_environment
from nsb._util.random import private_randomness

with private_environment():  # importing Lightning sets variables
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.callbacks import LambdaCallback
    from lightning.pytorch.plugins.environments import LightningEnvironment

    from nsb._fitting.module import Rounds
    from nsb._fitting.solver import Solver

_UNUSED = ("logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary", "use_distributed_sampler")


def train(solver: Solver, callbacks: Sequence[Any] = (), **options: Any) -> Trainer:
    """Run the remaining rounds. `options` go to Lightning's Trainer."""
    with _unobtrusive() as restore_handlers, private_randomness(), private_environment():
        # Lightning's handler of SIGTERM ignores the caller's wishes, and can deadlock several ranks.
        options["callbacks"] = [LambdaCallback(on_train_start=restore_handlers), *callbacks]
        switches: dict[str, Any] = dict.fromkeys(_UNUSED, False) | {"max_epochs": -1}
        trainer = Trainer(**(switches | options))
        try:
            if not solver.is_done:
                module = Rounds(solver)
                with _counters(solver, switches) as path:
                    trainer.fit(module, ckpt_path=path, weights_only=True)
        except SystemExit as stop:  # Lightning's answer to both signals, with status 0 for SIGTERM
            if trainer.received_sigterm:
                raise SystemExit(128 + signal.SIGTERM) from None
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        finally:
            if trainer.world_size > 1 and torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()  # the next run of a sweep makes its own
    return trainer


@contextmanager
def _counters(solver: Solver, switches: dict[str, Any]) -> Iterator[Path | None]:
    """A checkpoint of Lightning's, after as many epochs and steps as the solver has done rounds.

    It is the only public way to set those counters, by which callbacks name their files.
    """
    if not solver.rounds_done:
        yield None
        return
    options: dict[str, Any] = switches | {"max_epochs": solver.rounds_done}
    trainer = Trainer(accelerator="cpu", plugins=[LightningEnvironment()], **options)
    trainer.fit(_Idle(), [0])
    with TemporaryDirectory() as folder:
        trainer.save_checkpoint(path := Path(folder, "counters.ckpt"))
        yield path


class _Idle(LightningModule):
    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.automatic_optimization = False
        return torch.optim.SGD([torch.zeros(())])

    def training_step(self, *_: Any) -> None:
        self.optimizers().step()  # type: ignore[union-attr]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["optimizer_states"] = []


@contextmanager
def _unobtrusive() -> Iterator[Callable[..., None]]:
    """Silence Lightning's advice, which is about other kinds of training, and undo its changes to signal handlers."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore_handlers(*_: Any) -> None:
        for number, handler in handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)

    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield restore_handlers
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        restore_handlers()
