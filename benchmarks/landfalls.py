"""Atlantic storms that end at their first landfall, or at sea: python -m benchmarks.landfalls MASK.npz LANDFALLS.csv.

The mask has the arrays land, lat and lon. The table has each storm's outcome, and its first and last places.
The coast is once a wall, and once a steep killing rate. A fifth of the storms are held out, and judge the mid-life.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray

import nsb
from benchmarks.common import header, isolated, row, timed
from benchmarks.storms import PARTICLES, WIND, storms
from nsb._verdict.midlife import bridge_living, mean_distance, midlife_times

HORIZON = 16.0
ON_LAND = 20.0  # deaths a day, in place of the wall


def coast_of(file: Path) -> nsb.Wall:
    stored = np.load(file)
    return nsb.Wall.from_mask(xarray.DataArray(stored["land"], {"lat": stored["lat"], "lon": stored["lon"]}))


def real_living(ends: pd.DataFrame) -> list[np.ndarray]:
    tracks = storms(HORIZON).tracks
    assert tracks is not None
    return [tracks.subset(np.isin(tracks.labels, ends.storm[ends.day > t])).at(t) for t in midlife_times(HORIZON)]


def crossing_share(bridge: nsb.Bridge, coast: nsb.Wall, seed: int) -> float:
    """Of the paths, on land at a node of their grid or at one of seven points between two."""
    paths = bridge.sample(1000, np.linspace(0, HORIZON, 513), seed, steps=2)
    x = torch.lerp(paths.positions[:-1], paths.positions[1:], torch.linspace(0, 1, 9).double().view(-1, 1, 1, 1))
    on_land = (coast.distance(0, x.flatten(0, 2)) < 0).view(x.shape[:3]).any(0) & paths.alive[1:]
    return float(on_land.any(0).double().mean())


def measure(mask: Path, table: Path, walled: bool, seed: int) -> None:
    coast, ends = coast_of(mask), pd.read_csv(table)
    ends = ends[ends.outcome.isin(["landfall", "died_at_sea"])].sample(frac=1, random_state=seed)
    held_out, fitted = ends.iloc[: len(ends) // 5], ends.iloc[len(ends) // 5 :]

    def steep(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return WIND.killing_at(t, x) + ON_LAND * torch.sigmoid(-coast.distance(t, x) / 0.1)

    prior = nsb.Prior(WIND.sigma, WIND.killing if walled else steep, WIND.drift, [coast] * walled)
    deaths = nsb.Deaths(fitted.day, fitted[["lon", "lat"]], on_wall=fitted.outcome == "landfall" if walled else None)
    starts = fitted[["lon0", "lat0"]].set_axis(["lon", "lat"], axis=1)
    bridge, seconds = timed(lambda: nsb.fit(nsb.Problem(prior, starts, deaths, HORIZON), seed))
    living = bridge_living(bridge, midlife_times(HORIZON), PARTICLES, seed)
    distances = (f"{mean_distance(living, real_living(each))[0]:.3f}" for each in (held_out, ends))
    crossing, report = f"{crossing_share(bridge, coast, seed):.1%}", bridge.report
    row(
        "a wall" if walled else "a steep V",
        seed,
        *distances,
        crossing,
        report.solved,
        f"{seconds:.0f}",
        *report.reasons,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mask", type=Path)
    parser.add_argument("table", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    header("the coast", "seed", "mid-life, held out", "all storms", "paths over land", "solved", "time, s")
    runs = [(options.mask, options.table, walled, seed) for seed in options.seeds for walled in (True, False)]
    list(isolated(measure, runs, options.jobs))


if __name__ == "__main__":
    main()
