"""A day of real cells, predicted from the other days: python -m benchmarks.time_course CELLS.npz.

The prior and the score are those of benchmarks/cells.py: σ² is 0.1 over two days in its scaled units, and the score is
the energy distance in the file's units, with W1 on 1,024 cells a side beside it.
Each row is a separate training on one thread, with nsb's defaults.
"""

import argparse
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import nsb
from benchmarks.cells import COMPARED, EPSILON, Cells
from benchmarks.common import header, isolated, row, timed
from benchmarks.distance import energy_distance, noise_floor
from benchmarks.lightsb import LightSB, Tuning
from benchmarks.peers import PEERS
from nsb._util.energy import some_rows
from nsb._util.transport import midpoints, wasserstein

DAYS = (2, 3, 4, 7)
HELD_OUT = (3, 4)
METHODS = ("baselines", "LightSB", "snapshots", "pair")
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

    def both(self, places: torch.Tensor, day: int) -> list[str]:
        w1 = wasserstein(some_rows(places.numpy(), MATCHED), self.some(day)[:MATCHED].numpy())
        return [f"{self.distance(places, day):.2f}", f"{self.scale * w1:.1f}"]

    def living(self, model: Any, days: list[int], day: int) -> torch.Tensor:
        return model.sample(COMPARED, [_time(day, days)], self.seed).positions[0]

    def score(self, model: Any, days: list[int], day: int) -> float:
        return self.distance(self.living(model, days, day), day)


def baselines(course: Course) -> None:
    day, (before, after) = course.held_out, course.neighbours
    later = round(COMPARED * _time(day, course.neighbours))
    mixed = torch.cat([course.some(before)[later:], course.some(after)[:later]])
    guesses = {f"day {before}": course.some(before), f"day {after}": course.some(after), "both, mixed": mixed}
    for name, places in guesses.items():
        row(day, f"the cells of {name}", "", *course.both(places, day), "", "", "")
    ends = course.some(before).numpy(), course.some(after).numpy()
    halfway = torch.from_numpy(midpoints(*ends, _time(day, course.neighbours), np.random.default_rng(0)))
    row(day, "the midpoints of optimal transport", "", *course.both(halfway, day), "", "", "")
    others = course.cells[day][np.random.default_rng(0).permutation(len(course.cells[day]))[-COMPARED:]]
    row(day, "noise floor", "", f"{course.scale * noise_floor(course.some(day), others):.2f}", "", "", "", "")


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


def measure(file: Path, held_out: int, method: str, seed: int, rounds: int | None, seconds: float) -> list[str]:
    """Print a method's rows, and return what its verdict objects to."""
    course = Course(file, held_out, seed)
    if method == "baselines":
        baselines(course)
        return []
    days = course.seen if method == "snapshots" else course.neighbours
    fit = (
        partial(light, course, seconds) if method == "LightSB" else partial(nsb.fit, course.problem(days), seed, rounds)
    )
    model, spent = timed(fit)
    report, given = getattr(model, "report", None), ", ".join(map(str, days))
    fitted = ", ".join(f"{course.score(model, days, day):.3f}" for day in days[1:])
    verdict = "" if report is None else "yes" if report.converged else "no"
    name = "nsb" if report else method
    row(
        held_out,
        name,
        given,
        *course.both(course.living(model, days, held_out), held_out),
        fitted,
        verdict,
        f"{spent:.0f}",
    )
    return [f"Days {given}: {reason}" for reason in report.reasons] if report else []


def _time(day: int, days: list[int]) -> float:
    return (day - days[0]) / (days[-1] - days[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=Path, help="an .npz file with the arrays day2, day3, day4 and day7")
    parser.add_argument("--days", type=int, nargs="+", choices=HELD_OUT, default=HELD_OUT, help="those to predict")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, help="in place of nsb's default")
    parser.add_argument("--seconds", type=float, default=20.0, help="of LightSB's training (default: %(default)s)")
    options = parser.parse_args()
    if not options.cells.is_file():
        parser.error(f"{options.cells} is not a file")
    header("day", "predicted by", "from days", "distance", "W1", "on the later days given", "converged", "CPU time, s")
    shared = options.seed, options.rounds, options.seconds
    calls = [(options.cells, day, method, *shared) for method in options.methods for day in options.days]
    print("", *(reason for reasons in list(isolated(measure, calls)) for reason in reasons), sep="\n")


if __name__ == "__main__":
    main()
