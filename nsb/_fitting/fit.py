"""`nsb.fit`: from a problem to a bridge."""

import sys
from contextlib import nullcontext
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from nsb._bridge.bridge import Bridge, load
from nsb._fitting.folder import Folder
from nsb._fitting.settings import Settings
from nsb._networks.custom import Make
from nsb._problem.problem import Problem
from nsb._util.devices import checked_device, float64_device
from nsb._util.environment import private_environment
from nsb._util.errors import InputError

with private_environment():  # importing Lightning sets variables
    from nsb._fitting.callbacks import is_watched
    from nsb._fitting.checkpoint import Checkpoints
    from nsb._fitting.hosting import Guests
    from nsb._fitting.run import Run
    from nsb._fitting.solver import Solver


def fit(
    problem: Problem,
    seed: int = 0,
    rounds: int | None = None,
    *,
    replicates: int = 0,
    device: Any = "cpu",
    network: Make | None = None,
    progress: bool | None = None,
    logger: Any = None,
    callbacks: Any = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    **settings: Any,
) -> Bridge:
    """Learn the bridge. Read `bridge.report` before trusting it. A non-finite loss raises `nsb.TrainingError`.

    Args:
        problem: The prior and the data.
        seed: The same seed gives the same bridge.
        rounds: Of proportional fitting. Like every setting, by default it follows the problem.
        replicates: How many more bridges to fit to resampled data, for `bridge.interval`. Twenty are enough. They run
            side by side within `joblib.parallel_config(n_jobs=...)`.
        device: Where to train.
        network: network(dim) makes a module whose forward(t, x) maps shapes (n,) and (n, dim) to (n,). Each potential
            gets one, and calls it with t in [0, 1] and standardised x. `nsb.load` needs it again.
        progress: Show a bar with the time left. By default, only in a terminal or a notebook.
        logger: A Lightning logger or a list of them, for the settings, each round's metrics and the report.
        callbacks: A Lightning callback or a list of them. A round is an epoch of one batch.
        out: A folder for checkpoints, the bridge and its report. Without it, nsb writes no files.
        resume: Go on from the checkpoint in `out`, if there is one. A run that did all its rounds is only loaded.
        settings: steps, paths, batch, updates, source_updates, learning_rate, width, depth, experts and init,
            which docs/configs.md explains.

    >>> problem = nsb.Problem(nsb.Prior(sigma=1.0, killing=0.3), starts=[0.0, 0.1, 0.4], killed_mass=0.5)
    >>> nsb.fit(problem, rounds=2, paths=32, steps=4, width=8, out="run")  # enough only for a toy
    Bridge(dim=1, horizon=1, converged=True)
    >>> nsb.load("run").report.rounds
    2
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an nsb.Problem, but got {type(problem).__name__}")
    if not isinstance(replicates, Integral) or isinstance(replicates, bool) or replicates < 0:
        raise InputError(f"replicates must be a whole number from 0, but got {replicates!r}")
    device, guests, folder = checked_device(device), Guests(logger, callbacks), _folder(out, resume)
    shown = is_watched() if progress is None else _flag(progress, "progress")

    def say(line: str) -> None:
        if shown:
            print(line, file=sys.stderr, flush=True)

    with torch.inference_mode(False), torch.enable_grad(), private_environment():
        chosen = Settings.check({"rounds": rounds, **settings})
        solver = Solver(problem, seed, lambda stage: say(f"Setting up {stage}."), network, device, **chosen)
        run = Run(solver, problem, int(replicates), say, shown, folder, folder and Checkpoints.of(solver, problem))
        with run.held(resume) as unfinished:
            if folder and not unfinished:
                return load(folder.path, problem.prior, network).to(float64_device(device))
            bridge = run.complete(nullcontext(guests.trainer_options(device)), guests.callbacks, device)
    guests.log_report(bridge.report)
    return bridge


def _folder(out: Any, resume: Any) -> Folder | None:
    if _flag(resume, "resume") and out is None:
        raise InputError("resume=True needs out=, the folder of the run")
    if out is None:
        return None
    if not isinstance(out, str | PathLike) or out == "":
        raise InputError(f"out must be the path of a folder, but got {out!r}")
    folder = Folder(Path(out).expanduser())
    folder.check(resume)
    return folder


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, but got {value!r}")
    return value
