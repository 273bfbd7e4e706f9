"""Every named case as a problem and a score.

>>> task = pose("eight8", seed=0, samples=5000)
>>> figures = task.score(nsb.fit(task.problem))
>>> print(describe(figures))
"""

from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import nsb
from benchmarks.cells import Cells
from benchmarks.cyclones import HORIZON, Cyclones
from benchmarks.shifted import SHIFTS, Shifted
from benchmarks.storms import WIND, storms
from nsb._data import STORMS, TYPHOONS
from nsb._verdict.midlife import midlife_score
from tests.cases import CASES

CYCLONES = {"typhoons": TYPHOONS, "atlantic": STORMS}
CELLS_FILE = "cite50.npz"
CELLS = {"cells": 0.0, "cells_held_out": 0.2}  # the share of day 4 that is held out
NAMES = [*CASES, *CYCLONES, *SHIFTS, "storms", *CELLS]
SHARES = {"path error", "drift error", "astray", "gap over KL", "estimated error"}
ENDS = 20_000  # an exact bridge then has 1% astray, with a standard error under 0.1%
GAUSSIAN_PATHS = 100_000


class Task(Protocol):
    problem: nsb.Problem

    def score(self, model: Any, /) -> dict[str, float]:
        """Errors by name, the main one first. A model needs a bridge's `control`, `killing_rate` and `sample`."""


class Exact:
    """A case of tests/cases.py, whose answer is known."""

    def __init__(self, case: Any, seed: int = 0, samples: int | None = None) -> None:
        self.case, self.seed, self.problem = case, seed, case.problem(samples, seed)

    @cached_property
    def reference(self) -> Any:
        return self.case.reference()

    def score(self, model: Any) -> dict[str, float]:
        figures = {}
        if hasattr(self.case, "excess"):
            figures["excess"] = self.case.excess(lambda x, n: model.sample(n, [], self.seed, starts=x).death_place)
        figures["path error"], figures["drift error"], _ = self.reference.score(model)
        if hasattr(self.case, "astray"):
            paths = model.sample(ENDS, [], self.seed)
            figures["astray"] = self.case.astray(paths.death_time, paths.death_place)
        if hasattr(self.case, "marginal_kl"):
            paths = model.sample(GAUSSIAN_PATHS, self.case.times, self.seed)
            figures["marginal KL"] = self.case.marginal_kl(paths)
            figures["covariance error"] = self.case.end_covariance(paths) - self.case.covariance
        return figures


class Storms:
    """The Atlantic storms' positions, judged by where they were in mid-life."""

    def __init__(self, prior: nsb.Prior) -> None:
        self.dataset = storms(HORIZON)
        self.problem = self.dataset.problem(prior)

    def score(self, bridge: nsb.Bridge) -> dict[str, float]:
        return {"mid-life distance": midlife_score(bridge, self.dataset)["energy_distance"]}


def pose(name: str, seed: int = 0, samples: int | None = None, cells: Path | str | None = None) -> Task:
    """The seed chooses the data. `samples` replaces the case's own number of rows, and `cells` is the cells' file."""
    if name == "storms":
        return Storms(WIND)
    if name in SHIFTS:
        return Shifted(name, seed)
    if name in CYCLONES:
        return Cyclones(CYCLONES[name], seed, samples)
    if name in CELLS:
        if cells is None:
            raise ValueError(f"{name} needs the path of the cells' .npz file; see docs/ground-truth.md")
        return Cells(cells, seed, samples, CELLS[name])
    if name not in CASES:
        raise ValueError(f"the case must be one of {', '.join(NAMES)}, but got {name!r}")
    return Exact(CASES[name](), seed, samples)


def available(names: list[str], cells: Path | None) -> list[str]:
    """The cases that can be posed, with a word on the others."""
    missing = [] if cells and cells.is_file() else [name for name in names if name in CELLS]
    if missing:
        print(f"Left out: {', '.join(missing)}. --cells must name a file, but got {cells}.", flush=True)
    return [name for name in names if name not in missing]


def describe(figures: dict[str, float]) -> str:
    return "; ".join(f"{name} {shown(name, value)}" for name, value in figures.items())


def shown(name: str, value: float) -> str:
    if name not in SHARES:
        return f"{value:.3g}"
    return f"{value:.0%}" if value >= 1 else f"{100 * value:.3g}%"
