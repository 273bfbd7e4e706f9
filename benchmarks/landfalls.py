"""Atlantic storms that end at their first landfall, or at sea.

The mask has the arrays land, lat and lon. The table has each storm's outcome, and its first and last places.
The coast is once a wall, and once a steep killing rate. A fifth of the storms are held out, and judge the mid-life.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray

import nsb
from benchmarks.common import timed
from benchmarks.storms import PARTICLES, WIND, storms
from benchmarks.study import SEEDS, Figures, Job, Study, Table, by_seed, count
from nsb._verdict.midlife import bridge_living, mean_distance, midlife_times

MASK, ENDS = "land_mask.npz", "atlantic_landfalls.csv"
COASTS = [f"{coast}, σ = {sigma}" for sigma in (3, 1.5) for coast in ("a wall", "a steep V")]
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


def measure(job: Job, data: Path) -> Figures:
    coast, ends = coast_of(data / MASK), pd.read_csv(data / ENDS)
    walled, sigma, seed = job.case.startswith("a wall"), float(job.case.split()[-1]), job.seed
    ends = ends[ends.outcome.isin(["landfall", "died_at_sea"])].sample(frac=1, random_state=seed)
    held_out, fitted = ends.iloc[: len(ends) // 5], ends.iloc[len(ends) // 5 :]

    def steep(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return WIND.killing_at(t, x) + ON_LAND * torch.sigmoid(-coast.distance(t, x) / 0.1)

    prior = nsb.Prior(sigma, WIND.killing if walled else steep, WIND.drift, [coast] * walled)
    deaths = nsb.Deaths(fitted.day, fitted[["lon", "lat"]], on_wall=fitted.outcome == "landfall" if walled else None)
    starts = fitted[["lon0", "lat0"]].set_axis(["lon", "lat"], axis=1)
    bridge, seconds = timed(lambda: nsb.fit(nsb.Problem(prior, starts, deaths, HORIZON), seed))
    living = bridge_living(bridge, midlife_times(HORIZON), PARTICLES, seed)
    return {
        "mid-life": mean_distance(living, real_living(held_out))[0],
        "all storms": mean_distance(living, real_living(ends))[0],
        "over land": crossing_share(bridge, coast, seed),
        "solved": bridge.report.solved,
        "seconds": seconds,
    }


def table(lines: pd.DataFrame) -> Table:
    found = [["the coast is", "mid-life, from held-out storms", "from all", "paths over land", "solved", "time, s"]]
    for coast in COASTS:
        runs = lines[lines.case == coast]
        distances = (by_seed(runs[name], ".3f") for name in ("mid-life", "all storms"))
        found.append(
            [coast, *distances, f"{runs['over land'].mean():.1%}", count(runs.solved), f"{runs.seconds.mean():.0f}"]
        )
    return found


JOBS = [Job("landfalls", coast, None, seed) for coast in COASTS for seed in SEEDS]
STUDY = Study(JOBS, measure, table, lambda job: [MASK, ENDS])
