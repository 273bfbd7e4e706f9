"""Growing populations, by nsb and by moscot.

W1 is taken as in the papers: the first day's cells are pushed forward with their weights, with no restart.
"""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import ot
import pandas as pd

import nsb
from benchmarks.common import timed
from benchmarks.study import SEEDS, Figures, Job, Study, Table, by_seed
from nsb._data import GENES
from nsb._util.transport import midpoints

BLOOD = "haematopoiesis.csv"
COURSES = "gene network", "blood cells", "blood cells without day 4"
COLUMNS = ["x1", "x2"]
PATHS = 4000  # at least, from all the first day's cells together
RESTING = 0.8  # both genes of a resting cell are below it


def w1(places: np.ndarray, weights: np.ndarray, real: np.ndarray) -> float:
    costs = ot.dist(places, real, "euclidean")
    return float(ot.emd2(weights / weights.sum(), [], costs, numItermax=10**8))


def days_of(frame: pd.DataFrame) -> dict[float, np.ndarray]:
    return {t: rows[COLUMNS].to_numpy() for t, rows in frame.groupby("time")}


def cells_of(frame: pd.DataFrame) -> anndata.AnnData:
    return anndata.AnnData(frame[COLUMNS].rename(index=str), obs=frame[["time"]].rename(index=str))


def by_nsb(frame: pd.DataFrame, seed: int, left_out: int | None) -> dict[str, Any]:
    days, seen = days_of(frame), frame[frame.time != left_out]
    pose = partial(nsb.Problem.from_snapshots, seen, time="time", columns=COLUMNS)
    with warnings.catch_warnings(action="ignore"):
        _, plain_seconds = timed(partial(nsb.fit, pose(), seed))
    bridge, seconds = timed(partial(nsb.fit, pose(alive="counts"), seed))
    paths = bridge.sample(-(-PATHS // len(days[0])), list(days), seed, starts=days[0])
    x, weights = paths.positions.numpy(), paths.weights.numpy()
    found: dict[str, Any] = {"solved": bridge.report.solved, "seconds": seconds, "without births": plain_seconds}
    found["W1"] = [w1(x[k], weights[k], days[t]) for k, t in enumerate(days) if k and left_out in (None, t)]
    counts = bridge.population(list(days)).numpy() * len(days[0]) / [*map(len, days.values())]
    found["counts"] = abs(counts - 1).max()
    if "growth_shape" in frame:
        resting, gone = (x[0] < RESTING).all(1), (x[-1] >= RESTING).any(1)
        found["leave"] = np.average(gone[resting], weights=weights[-1, resting])
        field = bridge.growth_rate(frame.time.to_numpy(), frame[COLUMNS].to_numpy())
        nsb.annotate(cells := cells_of(frame), bridge, n=1)
        found |= {"field": np.corrcoef(field, frame.growth_shape)[0, 1]}
        found |= {"growth": np.corrcoef(cells.obs.nsb_growth, frame.growth_shape)[0, 1]}
    elif left_out is None:
        cells = cells_of(frame)
        cells.obs["side"] = frame.x1.to_numpy() > frame.x1.median()
        found["fates' seconds"] = timed(partial(nsb.annotate, cells, bridge, fates="side"))[1]
    return found


def by_moscot(frame: pd.DataFrame, seed: int, left_out: int | None) -> dict[str, Any]:
    """Unbalanced in the source, as its tutorials advise. It moves mass only between the cells that it was given."""
    from moscot.problems.time import TemporalProblem

    seen = frame[frame.time != left_out]
    days, cells = days_of(seen), cells_of(seen)
    cells.obsm["place"], cells.obs["time"] = cells.X, cells.obs.time.astype("category")
    problem = TemporalProblem(cells).prepare("time", joint_attr="place")
    solved, seconds = timed(partial(problem.solve, epsilon=1e-2, tau_a=0.9, scale_cost="mean"))
    plans = [np.asarray(each.transport_matrix, float) for each in solved.solutions.values()]
    found: dict[str, Any] = {"seconds": seconds}
    if left_out is not None:
        (before, after), (plan,) = days.values(), plans
        pairs = np.random.default_rng(seed).choice(plan.size, PATHS, p=plan.ravel() / plan.sum())
        i, j = np.unravel_index(pairs, plan.shape)
        return found | {"W1": [w1((before[i] + after[j]) / 2, np.ones(PATHS), days_of(frame)[left_out])]}
    rows = list(days.values())
    masses = [np.stack([np.ones(len(rows[0])), (rows[0] < RESTING).all(1)])]
    for plan in plans:
        masses.append(masses[-1] @ plan * len(plan))
    found["W1"] = [w1(x, mass[0], x) for x, mass in zip(rows[1:], masses[1:], strict=True)]
    if "growth_shape" in frame:
        found["leave"] = np.average((rows[-1] >= RESTING).any(1), weights=masses[-1][1])
        sizes = [plan.sum(1) / plan.sum() * plan.shape[1] for plan in plans]
        shape = np.concatenate([each.growth_shape for _, each in frame.groupby("time")][:-1])
        found["growth"] = np.corrcoef(np.log(np.concatenate(sizes)), shape)[0, 1]
    return found


def untrained(frame: pd.DataFrame, seed: int, left_out: int | None) -> dict[str, Any]:
    (before, real, after), rng = days_of(frame).values(), np.random.default_rng(seed)
    halves = np.concatenate([np.full(len(each), 1 / len(each)) for each in (before, after)])
    paired = midpoints(before, after, 0.5, rng)
    mixed = w1(np.concatenate([before, after]), halves, real)
    return {"mixed": mixed, "midpoints": w1(paired, np.ones(len(paired)), real)}


METHODS = {"nsb": by_nsb, "moscot": by_moscot, "untrained": untrained}
ROWS = [
    (0, "W1", "mean W1", ".3f"),
    (0, "leave", "resting cells that leave", ".1%"),
    (0, "growth", "correlation of each cell's growth with the truth", ".2f"),
    (0, "field", "the same for `growth_rate` at the snapshots' instants", ".2f"),
    (0, "counts", "worst error in the counts", ".1%"),
    (0, "seconds", "time, s", ".0f"),
    (0, "without births", "the same without births", ".0f"),
    (1, "first W1", "W1 on day 4", ".3f"),
    (1, "last W1", "W1 on day 6", ".3f"),
    (1, "seconds", "time, s", ".0f"),
    (1, "without births", "the same without births", ".0f"),
    (1, "fates' seconds", "time for the fates of all cells, s", ".0f"),
    (2, "W1", "W1 on day 4", ".3f"),
    (2, "counts", "worst error in the counts", ".0%"),
    (2, "seconds", "time, s", ".0f"),
    (2, "without births", "the same without births", ".0f"),
]


def measure(job: Job, data: Path) -> Figures:
    method, course = job.case.split(": ")
    frame = pd.read_csv(GENES if course == COURSES[0] else data / BLOOD)
    found = METHODS[method](frame, job.seed, 1 if course == COURSES[2] else None)
    if distances := found.get("W1"):
        found |= {"W1": np.mean(distances), "first W1": distances[0], "last W1": distances[-1]}
    return {name: value if name == "solved" else float(value) for name, value in found.items()}


def table(lines: pd.DataFrame) -> Table:
    def cell(method: str, course: int, name: str, form: str) -> str:
        return by_seed(lines[lines.case == f"{method}: {COURSES[course]}"][name], form)

    found = [["case", "figure", "nsb, by seed", "moscot"]]
    for course, name, words, form in ROWS:
        label = "" if any(row[0] == COURSES[course] for row in found) else COURSES[course]
        found.append([label, words, cell("nsb", course, name, form), cell("moscot", course, name, form)])
    for name, words in (("mixed", "the two neighbours, mixed"), ("midpoints", "the midpoints of optimal transport")):
        found.append(["", f"W1 of {words}: {cell('untrained', 2, name, '.3f')}", "", ""])
    return found


JOBS = [Job("growth", f"nsb: {course}", None, seed) for course in COURSES for seed in SEEDS]
JOBS += [Job("growth", f"moscot: {course}", None, 0) for course in COURSES]
JOBS += [Job("growth", f"untrained: {COURSES[2]}", None, 0)]
STUDY = Study(JOBS, measure, table, lambda job: [BLOOD] * ("blood" in job.case) + ["moscot"] * ("moscot" in job.case))
