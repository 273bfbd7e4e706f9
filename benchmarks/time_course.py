"""A day of real cells, predicted from the other days.

The prior and the score are those of benchmarks/cells.py: σ² is 0.1 over two days in its scaled units, and the score is
the energy distance in the file's units, with W1 on 1,024 cells a side beside it.
Each row is a separate training on one thread, with nsb's defaults.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import nsb
from benchmarks.cells import COMPARED, EPSILON, Cells
from benchmarks.distance import energy_distance
from benchmarks.lightsb import LightSB, Tuning
from benchmarks.peers import PEERS
from benchmarks.study import Figures, Job, Study, Table
from benchmarks.tasks import CELLS_FILE
from nsb._util.energy import some_rows
from nsb._util.transport import midpoints, wasserstein

DAYS = (2, 3, 4, 7)
HELD_OUT = (3, 4)
METHODS = {
    "nsb": "nsb, from the three other days",
    "LightSB": "LightSB, from the two neighbours",
    "midpoints": "the midpoints of optimal transport",
    "mixed": "the two neighbours, mixed",
}
SECONDS = 20.0  # of LightSB's training
DAILY_VARIANCE = EPSILON / 2
MATCHED = 1024


class Course:
    """The days without one of them. Each problem's time runs from 0 to 1, as LightSB needs."""

    def __init__(self, file: Path, held_out: int, seed: int) -> None:
        self.held_out, self.seed, self.scale = held_out, seed, Cells(file).scale
        with np.load(file) as arrays:
            self.cells = {day: torch.from_numpy(arrays[f"day{day}"].astype(float) / self.scale) for day in DAYS}
        self.seen = [day for day in DAYS if day != held_out]
        self.neighbours = [max(day for day in DAYS if day < held_out), min(day for day in DAYS if day > held_out)]

    def problem(self, days: list[int]) -> nsb.Problem:
        prior = nsb.Prior(math.sqrt(DAILY_VARIANCE * (days[-1] - days[0])))
        return nsb.Problem(
            prior, self.cells[days[0]], snapshots={_time(day, days): self.cells[day] for day in days[1:]}
        )

    def some(self, day: int) -> torch.Tensor:
        return self.cells[day][np.random.default_rng(0).permutation(len(self.cells[day]))[:COMPARED]]

    def distance(self, places: torch.Tensor, day: int) -> float:
        return self.scale * energy_distance(places, self.some(day))

    def both(self, places: torch.Tensor, day: int) -> Figures:
        w1 = wasserstein(some_rows(places.numpy(), MATCHED), self.some(day)[:MATCHED].numpy())
        return {"distance": self.distance(places, day), "W1": float(self.scale * w1)}

    def living(self, model: Any, days: list[int], day: int) -> torch.Tensor:
        return model.sample(COMPARED, [_time(day, days)], self.seed).positions[0]

    def score(self, model: Any, days: list[int], day: int) -> float:
        return self.distance(self.living(model, days, day), day)


def untrained(course: Course, method: str) -> torch.Tensor:
    before, after = map(course.some, course.neighbours)
    share = _time(course.held_out, course.neighbours)
    if method == "midpoints":
        return torch.from_numpy(midpoints(before.numpy(), after.numpy(), share, np.random.default_rng(0)))
    return torch.cat([before[round(COMPARED * share) :], after[: round(COMPARED * share)]])


def light(course: Course, seconds: float) -> LightSB:
    """Its settings are chosen by short trials, on the later of the two days that it is given."""
    days = course.neighbours

    def fit(tuning: Tuning, budget: float) -> LightSB:
        torch.manual_seed(course.seed)
        return LightSB(course.problem(days), tuning).fit(budget)

    def trial_error(tuning: Tuning) -> float:
        error = course.score(fit(tuning, 0.1 * seconds), days, days[-1])
        return error if math.isfinite(error) else math.inf

    return fit(min(PEERS["LightSB"][1], key=trial_error), seconds)


def measure(job: Job, data: Path) -> Figures:
    method, day = job.case.split()
    course = Course(data / CELLS_FILE, held_out := int(day), job.seed)
    if method == "nsb":
        bridge = nsb.fit(course.problem(course.seen), job.seed)
        return course.both(course.living(bridge, course.seen, held_out), held_out) | {"solved": bridge.report.solved}
    if method == "LightSB":
        return course.both(course.living(light(course, SECONDS), course.neighbours, held_out), held_out)
    return course.both(untrained(course, method), held_out)


def table(lines: pd.DataFrame) -> Table:
    found = [["predicted by", *(name for day in HELD_OUT for name in (f"day {day}: energy distance", "W1"))]]
    for method, words in METHODS.items():
        runs = (lines[lines.case == f"{method} {day}"].iloc[0] for day in HELD_OUT)
        found.append([words, *(cell for run in runs for cell in (f"{run.distance:.2f}", f"{run.W1:.1f}"))])
    return found


def _time(day: int, days: list[int]) -> float:
    return (day - days[0]) / (days[-1] - days[0])


JOBS = [Job("left-out", f"{method} {day}", None, 0) for method in METHODS for day in HELD_OUT]
STUDY = Study(JOBS, measure, table, lambda job: [CELLS_FILE])
