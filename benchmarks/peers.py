"""Error against time for nsb, LightSB and SF2M on classical bridges: python -m benchmarks.peers [CASE ...].

Each row is a separate training on one thread. A peer's settings are chosen by the true error of short trials, which are
not charged to it. nsb has its defaults but for the rounds, and its time is that of all of nsb.fit, verdict included.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

import nsb
from benchmarks import lightsb, sf2m
from benchmarks.common import header, isolated, row, timed
from benchmarks.peer import Peer, is_classical
from benchmarks.tasks import NAMES, Exact, Task, available, describe, pose

DEFAULT_CASES = ["board", "eight8", "entropic16_1", "cells"]
PEERS: dict[str, tuple[Callable[[nsb.Problem, Any], Peer], list[Any]]] = {
    "LightSB": (
        lightsb.LightSB,
        [lightsb.Tuning(components, 128, rate) for components in (10, 50, 500) for rate in (3e-3, 3e-2)],
    ),
    "SF2M": (
        sf2m.SF2M,
        [
            sf2m.Tuning(128, 256, 3e-3, "exact"),
            sf2m.Tuning(128, 256, 3e-3, "sinkhorn"),
            sf2m.Tuning(128, 64, 3e-3, "exact"),
            sf2m.Tuning(256, 128, 1e-3, "exact"),
            sf2m.Tuning(256, 512, 3e-3, "exact"),
            sf2m.Tuning(64, 128, 1e-2, "exact"),
        ],
    ),
}
METHODS = ["nsb", *PEERS]
TRIAL_SHARE = 0.1
BUDGET_SHARES = (1 / 9, 1 / 3, 1)

Training = tuple[str, Any, float]  # its settings, its model and its CPU seconds


def peer_ladder(method: str, task: Task, budget: float, seed: int) -> Iterator[Training]:
    kind, tunings = PEERS[method]

    def fit(tuning: Any, seconds: float) -> Peer:
        torch.manual_seed(seed)
        return kind(task.problem, tuning).fit(seconds)

    def trial_error(tuning: Any) -> float:
        model = fit(tuning, TRIAL_SHARE * budget)
        error = task.reference.score(model).path_error if isinstance(task, Exact) else task.score(model)["day 4"]
        return error if math.isfinite(error) else math.inf

    best = min(tunings, key=trial_error)
    settings = ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in vars(best).items())
    for share in BUDGET_SHARES:
        yield settings, *timed(partial(fit, best, share * budget))


def nsb_ladder(task: Task, budget: float, seed: int) -> Iterator[Training]:
    """The rounds grow fourfold, or less if a line through the last two times says that this would pass the budget."""
    fit = nsb.fit  # importing Lightning is not part of the time
    rounds, last_rounds, last_seconds = 2, 0, 0.0
    while rounds > 1.2 * last_rounds:
        bridge, seconds = timed(partial(fit, task.problem, seed, rounds))
        yield f"{rounds} rounds", bridge, seconds
        each = max(seconds - last_seconds, 1e-3) / (rounds - last_rounds)
        rounds, last_rounds, last_seconds = min(4 * rounds, rounds + int((budget - seconds) / each)), rounds, seconds


def compare(name: str, method: str, budget: float, seed: int, samples: int | None, cells: Path | None) -> None:
    task = pose(name, seed, samples, cells)
    if method != "nsb" and not is_classical(task.problem):
        row(f"`{name}`", method, "", "", "needs a Brownian prior and no deaths")
        return
    ladder = nsb_ladder(task, budget, seed) if method == "nsb" else peer_ladder(method, task, budget, seed)
    for settings, model, seconds in ladder:
        row(f"`{name}`", method, settings, f"{seconds:.1f}", describe(task.score(model)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=DEFAULT_CASES, help=f"by default {', '.join(DEFAULT_CASES)}")
    parser.add_argument("--seconds", type=float, default=60.0, help="of the longest training (default: %(default)s)")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--samples", type=int, help="in place of the case's own number")
    parser.add_argument("--cells", type=Path, help="the .npz file of the cells, without which they are left out")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"{', '.join(unknown)}: not among {', '.join(NAMES)}")
    if not options.seconds > 0:
        parser.error(f"--seconds must be positive, but got {options.seconds}")
    names, methods = available(options.names, options.cells), options.methods
    if "SF2M" in methods and not find_spec("torchcfm"):
        print("SF2M is left out. To add it: pip install --no-deps torchcfm")
        methods = [method for method in methods if method != "SF2M"]
    header("case", "method", "settings", "CPU time, s", "errors")
    shared = options.seconds, options.seed, options.samples, options.cells
    list(isolated(compare, [(name, method, *shared) for name in names for method in methods]))


if __name__ == "__main__":
    main()
