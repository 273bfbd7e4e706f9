"""The command nsb-train: Hydra around `run`, with each foreseen failure as one message and an exit status."""

import io
import math
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from nsb import __version__
from nsb._command.config import CONF, RUNS, Config, check, completed, unknown_key
from nsb._command.train.arguments import for_hydra
from nsb._util.environment import private_environment
from nsb._util.errors import InputError, TrainingError

_FAILED, _MISTAKE = 1, 2

OmegaConf.register_new_resolver("nsb.sweep_folder", lambda out: os.path.expanduser(str(out or RUNS)), replace=True)


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal that lacks ± or φ must not stop a run
    signals: list[int] = []
    try:
        with _interruptible(signals), _command_line(for_hydra(sys.argv[1:] if arguments is None else arguments)):
            _job()
    except BaseException as error:
        if signals:  # an interrupted import, or a library's clean-up, may have raised something else since
            _tell("interrupted; the same command with resume=true goes on from the last checkpoint")
            return 128 + signals[0]
        if isinstance(error, SystemExit):
            return int(error.code or 0)
        if isinstance(error, TrainingError | BrokenPipeError):  # the first has been told, and nobody hears the second
            return _FAILED
        if not isinstance(error, InputError | HydraException | OmegaConfBaseException | OSError):
            raise
        _tell(f"error: {_explain(error)}")
        return _MISTAKE
    return 0


@hydra.main(version_base="1.3", config_path=str(CONF), config_name="train")
def _job(composed: DictConfig) -> float:
    try:
        config = completed(cast(Config, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)))
        check(config)
        job = HydraConfig.get()
        sweep = job.mode == RunMode.MULTIRUN
        if sweep:
            print(f"\nRun {job.job.num} of the sweep: {' '.join(job.overrides.task)}")
        config["out"] = _folder(config["out"], job)
        if os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0")) == "0":
            print(f"nsb {__version__}: problem={config['problem']['name']}, seed {config['seed']}.", flush=True)
        # Under hydra.job.chdir=true, paths and wandb's settings still belong to the folder of the command.
        with chdir(job.runtime.cwd):
            return _run(config, sweep)
    # Hydra goes on with a sweep after any Exception. That suits a training that fails, but a mistake would recur.
    except TrainingError as error:
        _tell(f"error: {error}")
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            raise
        raise SystemExit(_FAILED) from None
    except (InputError, OmegaConfBaseException) as error:
        _tell(f"error: {_explain(error)}")
        raise SystemExit(_MISTAKE) from None


def _run(config: Config, sweep: bool) -> float:
    """Torch takes seconds to import, and neither a mistyped key nor a dry run need wait for it."""
    if config["dry_run"]:
        from nsb._command.train.dry_run import dry_run

        dry_run(config)
        return math.nan
    from nsb._command.train.run import run

    return run(config, sweep)


def _folder(out: str | None, job: HydraConf) -> str | None:
    """`out`, or else Hydra's own keys if the user has set them. None leaves the choice to nsb."""
    if job.mode != RunMode.MULTIRUN:
        return out or (None if job.run.dir == "." else job.run.dir)
    subdir = str(job.sweep.subdir)
    if out is None and (job.sweep.dir, subdir) == (RUNS, "."):
        return None
    return str(Path(out or job.sweep.dir, str(job.job.num) if subdir == "." else subdir))


def _tell(message: str) -> None:
    print(f"nsb-train: {message}", file=sys.stderr, flush=True)


def _explain(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, OverrideParseException):
        return f"cannot understand {error.override!r}; a value is a number, a word or a [list,of,these]"
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        return f"{group} must be one of {', '.join(error.options)}, but got {option!r}"
    if isinstance(error, HydraException):
        if found := re.match(r"Could not override '([^']+)'\.", text):
            return str(unknown_key(found[1]))
        if found := re.match(r"Ambiguous value for argument '(.+)'", text):
            return f"{found[1]} has several values; add -m for one run with each, or put a list in [brackets]"
        return " ".join(text.split("Config search path")[0].split())
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key or 'the config'}: {text.splitlines()[0]}"
    return text


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and prints its own account of an error unless it is told to raise it."""
    argv, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        with private_environment(HYDRA_FULL_ERROR="1"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="hydra")
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            yield
    finally:
        sys.argv = argv


@contextmanager
def _interruptible(signals: list[int]) -> Iterator[None]:
    """Both signals stop the run at once. Files are written atomically, so no moment is a bad one."""

    def stop(number: int, _: Any) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    def unraisable(event: Any) -> None:
        if signals:  # it arrived in a finaliser, from which Python would drop it and carry on
            os._exit(128 + signals[0])
        hook(event)

    handlers = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    hook, sys.unraisablehook = sys.unraisablehook, unraisable
    try:
        yield
    finally:
        sys.unraisablehook = hook
        for number, handler in handlers.items():
            signal.signal(number, handler)
