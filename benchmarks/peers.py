"""Other solvers of the classical bridge. For each budget, each gets the best of a few settings at no charge."""

import math
from collections.abc import Callable, Iterator
from functools import partial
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
BUDGETS = 2.0, 6.0, 18.0  # CPU seconds
_HOPELESS = 3.0  # times the least error within a budget. Such settings get no larger one


def ladder(method: str, task: Task, seed: int) -> Iterator[tuple[Peer, float]]:
    """For each budget, the best model that has been trained within it, and that model's CPU seconds."""
    kind, tunings = PEERS[method]

    def fit(tuning: Any, seconds: float) -> Peer:
        torch.manual_seed(seed)
        return kind(task.problem, tuning).fit(seconds)

    def error(model: Peer) -> float:
        found = task.reference.score(model).path_error if isinstance(task, Exact) else task.score(model)["day 4"]
        return found if math.isfinite(found) else math.inf

    tried: list[tuple[float, Peer, float]] = []
    for budget in BUDGETS:
        fits = [timed(partial(fit, each, budget)) for each in tunings]
        errors = [error(model) for model, _ in fits]
        tunings = [each for each, found in zip(tunings, errors, strict=True) if found <= _HOPELESS * min(errors)]
        tried += [(found, *pair) for found, pair in zip(errors, fits, strict=True)]
        yield min(tried, key=lambda each: each[0])[1:]
