"""How often 90% intervals hold the exact value, and what their replicates cost.

Each data set is a new random mixture in two dimensions, with so many starts and a binomial number of deaths. Its 30
starts and 30 points share one fit, so the standard errors are taken over the data sets. A start's chance of survival
is exp(−V) / φ(0, start), and the killed mass is the mean of that over the starts.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import nsb
from benchmarks.common import timed
from benchmarks.study import Figures, Job, Study, Table
from nsb._exact.mixture import Mixture
from nsb._problem.marginals import Points

KILLING, MASS, POINTS = 0.3, 0.6, 30
FIGURES = {"a start's survival": POINTS, "the drift at a point": 2 * POINTS, "the killed mass": 1}
ROWS, SETS, REPLICATES = (300, 3000), 16, 20
TIMED = 2  # data sets of each size that are also fitted with no replicates


def observed(exact: Mixture, rows: int, seed: int) -> nsb.Problem:
    drawn, died = exact.problem(rows, seed), np.random.default_rng([seed, rows]).binomial(rows, MASS)
    assert isinstance(drawn.starts, Points) and isinstance(drawn.deaths, Points)
    deaths = drawn.deaths.rows[:died]
    return nsb.Problem(exact.prior, drawn.starts.rows, nsb.Deaths(deaths[:, 0], deaths[:, 1:]))


def survival(process: Any, starts: Tensor) -> Tensor:
    return (-KILLING - process.log_phi(0.0, starts)).exp()


def figures(bridge: nsb.Bridge, starts: Tensor, points: Tensor) -> Tensor:
    drift, own = bridge.control(0.5, points).flatten(), bridge._starts
    mass = 1 - np.average(survival(bridge, own.rows), weights=own.weights)
    return torch.cat([survival(bridge, starts), drift, drift.new_tensor([mass])])


def measure(job: Job, data: Path) -> Figures:
    """For each figure, the share of the intervals that hold it."""
    assert job.rows is not None
    exact, seed = Mixture(2, job.seed, killing=KILLING, mass=MASS), job.seed
    starts, points = exact.living(0.0, POINTS, seed + 1000), exact.living(0.5, POINTS, seed + 2000)
    truth = torch.cat([survival(exact, starts), exact.control(0.5, points).flatten(), starts.new_tensor([MASS])])
    fit = partial(nsb.fit, observed(exact, job.rows, seed), seed)
    bridge, seconds = timed(partial(fit, replicates=REPLICATES))
    low, high = bridge.interval(partial(figures, starts=starts, points=points))
    held = ((low <= truth) & (truth <= high)).double().split([*FIGURES.values()])
    found = {name: float(each.mean()) for name, each in zip(FIGURES, held, strict=True)}
    return found | ({"ratio": seconds / timed(fit)[1]} if seed < TIMED else {})


def table(lines: pd.DataFrame) -> Table:
    found = [["rows", *FIGURES, "time, over one fit's"]]
    for rows in ROWS:
        runs = lines[lines.rows == rows]
        held = (f"{100 * runs[name].mean():.0f} ± {runs[name].sem():.0%}" for name in FIGURES)
        found.append([f"{rows:,}", *held, f"{runs.ratio.mean():.1f}"])
    return found


STUDY = Study([Job("intervals", "mixture2", rows, seed) for rows in ROWS for seed in range(SETS)], measure, table)
