"""Growing populations, by nsb and by moscot: python -m benchmarks.growth [--cells haematopoiesis.csv].

W1 is taken as in the papers: the first day's cells are pushed forward with their weights, with no restart. moscot is
left out unless it is installed.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import ot
import pandas as pd

import nsb
from benchmarks.common import isolated, timed
from nsb._data import GENES
from nsb._util.transport import midpoints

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
    found["counts"] = (bridge.population(list(days)).numpy() * len(days[0]) / [*map(len, days.values())])[1:]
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
    return {"the neighbours, mixed": mixed, "transport's midpoints": w1(paired, np.ones(len(paired)), real)}


def measure(method: Callable[..., dict[str, Any]], file: Path, seed: int, left_out: int | None) -> None:
    found = method(pd.read_csv(file), seed, left_out)
    shown = "; ".join(f"{name} {np.round(np.asarray(value, float), 3)}" for name, value in found.items())
    print(f"{file.stem}, {method.__name__}, seed {seed}, day {left_out} left out: {shown}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=Path, help="the table of blood cells, without which they are left out")
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1, 2], help="of nsb")
    parser.add_argument("--jobs", type=int, default=2, help="side by side, on one thread each")
    options = parser.parse_args()
    cases = [(GENES, None), *([(options.cells, None), (options.cells, 1)] if options.cells else [])]
    jobs: list[tuple] = [(by_nsb, file, seed, left_out) for seed in options.seeds for file, left_out in cases]
    jobs += [(by_moscot, file, 0, left_out) for file, left_out in cases if find_spec("moscot")]
    jobs += [(untrained, file, 0, left_out) for file, left_out in cases if left_out]
    list(isolated(measure, jobs, options.jobs))


if __name__ == "__main__":
    main()
