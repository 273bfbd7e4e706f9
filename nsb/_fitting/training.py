"""Running the solver under Lightning."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from nsb._bridge.bridge import Bridge
from nsb._problem.problem import Problem
from nsb._problem.validation import precise_device
from nsb._util.environment import private_environment
from nsb._util.errors import InputError
from nsb._util.random import private_randomness

with private_environment():  # importing Lightning sets variables
    from lightning.pytorch import Trainer
    from lightning.pytorch.callbacks import LambdaCallback
    from lightning.pytorch.plugins.environments import LightningEnvironment

    from nsb._fitting.solver import Solver

_UNUSED = ("logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary", "use_distributed_sampler")


def fit(problem: Problem, seed: int = 0, rounds: int | None = None, *, device: Any = "cpu", **settings: Any) -> Bridge:
    """Learn the bridge. The defaults follow the problem; docs/configs.md lists the settings that override them.

    Read `bridge.report` before trusting the result. A non-finite loss raises `nsb.TrainingError`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an nsb.Problem, but got {type(problem).__name__}")
    device = _checked_device(device)
    precise = precise_device(problem.prior, device)
    with torch.inference_mode(False), torch.enable_grad(), private_environment():
        solver = Solver(problem, seed, rounds=rounds, **settings)
        devices = 1 if device.type == "cpu" else [device.index or 0]
        # Naming the environment stops Lightning from joining a cluster job that the caller happens to run in.
        train(solver, accelerator=device.type, devices=devices, plugins=[LightningEnvironment()])
        return solver.to(precise).finish()


def train(solver: Solver, callbacks: Sequence[Any] = (), **options: Any) -> Trainer:
    """Run the remaining rounds. `options` go to Lightning's Trainer."""
    with _unobtrusive() as restore_handlers, private_randomness(), private_environment():
        # Lightning's handler of SIGTERM ignores the caller's wishes, and can deadlock several ranks.
        options["callbacks"] = [LambdaCallback(on_train_start=restore_handlers), *callbacks]
        switches: dict[str, Any] = dict.fromkeys(_UNUSED, False)
        trainer = Trainer(max_epochs=1, **(switches | options))
        try:
            if solver.rounds_done < solver.schedule.rounds:
                trainer.fit(solver)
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


def _checked_device(device: Any) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise InputError(f"device must be one that torch can use, but got {device!r} ({error})") from error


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
