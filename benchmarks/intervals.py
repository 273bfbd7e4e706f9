"""How often 90% intervals hold the exact value, and what their replicates cost: python -m benchmarks.intervals.

Each data set is a new random mixture in two dimensions, with so many starts and a binomial number of deaths. Its 30
starts and 30 points share one fit, so the standard errors are taken over the data sets. A start's chance of survival
is exp(−V) / φ(0, start), unless --paths counts it on paths, and the killed mass is the mean of that over the starts.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import nsb
from benchmarks.common import header, row, timed
from nsb._exact.mixture import Mixture
from nsb._problem.marginals import Points

KILLING, MASS, POINTS = 0.3, 0.6, 30
FIGURES = {"survival": POINTS, "drift": 2 * POINTS, "killed mass": 1}


def observed(exact: Mixture, rows: int, seed: int) -> nsb.Problem:
    drawn, died = exact.problem(rows, seed), np.random.default_rng([seed, rows]).binomial(rows, MASS)
    assert isinstance(drawn.starts, Points) and isinstance(drawn.deaths, Points)
    deaths = drawn.deaths.rows[:died]
    return nsb.Problem(exact.prior, drawn.starts.rows, nsb.Deaths(deaths[:, 0], deaths[:, 1:]))


def survival(process: Any, starts: Tensor) -> Tensor:
    return (-KILLING - process.log_phi(0.0, starts)).exp()


def figures(bridge: nsb.Bridge, starts: Tensor, points: Tensor, paths: int | None) -> Tensor:
    drift, own = bridge.control(0.5, points).flatten(), bridge._starts
    if paths:
        return torch.cat([bridge.survival(1, starts, n=paths)[0], drift, 1 - bridge.survival(1)])
    mass = 1 - np.average(survival(bridge, own.rows), weights=own.weights)
    return torch.cat([survival(bridge, starts), drift, drift.new_tensor([mass])])


def measure(rows: int, seed: int, options: argparse.Namespace) -> list[float]:
    """For each figure the share of intervals that hold it, then their half widths, and the time of the whole fit."""
    exact = Mixture(2, seed, killing=KILLING, mass=MASS, warp=options.warp)
    starts, points = exact.living(0.0, POINTS, seed + 1000), exact.living(0.5, POINTS, seed + 2000)
    truth = torch.cat([survival(exact, starts), exact.control(0.5, points).flatten(), starts.new_tensor([MASS])])
    bridge, seconds = timed(partial(nsb.fit, observed(exact, rows, seed), seed, replicates=options.replicates))
    low, high = bridge.interval(partial(figures, starts=starts, points=points, paths=options.paths))
    found = ((low <= truth) & (truth <= high)).double(), (high - low) / 2
    return [*(float(part.mean()) for each in found for part in each.split([*FIGURES.values()])), seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[300, 3000])
    parser.add_argument("--sets", type=int, default=40, help="data sets of each size (default: %(default)s)")
    parser.add_argument("--timed", type=int, default=3, help="how many of them are also fitted with no replicates")
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--warp", type=float, default=0.0, help="above 0, the prior has no closed form")
    parser.add_argument("--paths", type=int, help="from each start")
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    options = parser.parse_args()
    torch.set_num_threads(1)
    nsb.fit(observed(Mixture(2), 100, 0), rounds=1)  # so that no import is timed
    header("rows", "data sets", *FIGURES, "half widths", "CPU time, s", "over one fit")
    for rows in options.rows:
        seeds = range(options.seed, options.seed + options.sets)
        found = np.array([measure(rows, seed, options) for seed in seeds])
        problems = (observed(Mixture(2, seed, warp=options.warp), rows, seed) for seed in seeds[: options.timed])
        alone = [timed(partial(nsb.fit, *each))[1] for each in zip(problems, seeds, strict=False)]
        means, errors = found.mean(0), found.std(0, ddof=1) / np.sqrt(len(found))
        held = (f"{mean:.0%} ± {error:.0%}" for mean, error in zip(means[:3], errors, strict=False))
        ratio = f"{found[: len(alone), -1].sum() / sum(alone):.1f}" if alone else ""
        row(rows, len(found), *held, ", ".join(f"{each:.3f}" for each in means[3:6]), f"{means[-1]:.1f}", ratio)


if __name__ == "__main__":
    main()
