"""Other solvers of the classical bridge. Each gets the best of a few settings, in trials that are not charged."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch

import nsb
from benchmarks import dsbm, lightsb, sf2m
from benchmarks.common import timed
from benchmarks.peer import Peer
from benchmarks.tasks import Exact, Task

_ALTERNATING = [dsbm.Tuning(128, 256, 3e-3, passes) for passes in (2, 5)]
PEERS: dict[str, tuple[Callable[[nsb.Problem, Any], Peer], list[Any]]] = {
    "LightSB": (lightsb.LightSB, [lightsb.Tuning(size, 128, rate) for size in (10, 100, 500) for rate in (3e-3, 3e-2)]),
    "SF2M": (sf2m.SF2M, [sf2m.Tuning(128, batch, 3e-3, "exact") for batch in (64, 256)]),
    "DSBM": (dsbm.DSBM, _ALTERNATING),
    "textbook IPF": (dsbm.ProportionalFitting, _ALTERNATING),
}
TRIAL, BUDGETS = 1.5, (2.0, 6.0, 18.0)  # CPU seconds


def is_installed(method: str) -> bool:
    return method != "SF2M" or find_spec("torchcfm") is not None


def ladder(method: str, task: Task, seed: int) -> Iterator[tuple[Peer, float]]:
    """A model for each budget, with its CPU seconds."""
    kind, tunings = PEERS[method]

    def fit(tuning: Any, seconds: float) -> Peer:
        torch.manual_seed(seed)
        return kind(task.problem, tuning).fit(seconds)

    def trial_error(tuning: Any) -> float:
        model = fit(tuning, TRIAL)
        error = task.reference.score(model).path_error if isinstance(task, Exact) else task.score(model)["day 4"]
        return error if math.isfinite(error) else math.inf

    best = min(tunings, key=trial_error)
    return (timed(partial(fit, best, seconds)) for seconds in BUDGETS)
