"""Real tracks in four dimensions, with the `auto` prior: a few hundred rows, tied values and nearly all killed."""

import math
import tempfile
from pathlib import Path

import pandas as pd
import torch

import nsb
from benchmarks.distance import energy_distance, noise_floor
from nsb._data import auto_killing, auto_sigma, read_tracks_problem

COLUMNS = ["lon", "lat", "wind", "pressure"]
HORIZON = 16.0
HOLDOUT = 0.2
PARTICLES = 2000


class Cyclones:
    """The complete rows of `file`. The seed chooses the tracks of the problem: `samples` of them, or four in five."""

    def __init__(self, file: Path, seed: int = 0, samples: int | None = None) -> None:
        table = pd.read_csv(file).dropna(subset=COLUMNS)
        holdout = HOLDOUT if samples is None else max(1 - samples / table["storm"].nunique(), 0.0)
        with tempfile.TemporaryDirectory() as folder:
            complete = Path(folder, file.name)
            table.to_csv(complete, index=False)
            data = read_tracks_problem(complete, "storm", "day", COLUMNS, HORIZON, holdout=holdout, seed=seed)
        self.seed, self.dataset = seed, data
        self.problem = data.problem(nsb.Prior(auto_sigma(data)[0], auto_killing(data)[0]))

    def score(self, bridge: nsb.Bridge) -> dict[str, float]:
        """The report's optimality gap over its KL, and the energy distance from the raw deaths.

        Time and each coordinate are in units of the real deaths' deviation.
        """
        gap, kl = bridge.report.optimality_gap, bridge.report.kl
        figures = {"gap over KL": gap / kl if gap is not None and kl else math.nan}
        tracks, held_out = self.dataset.tracks, self.dataset.held_out
        assert tracks is not None and held_out is not None
        ends = torch.column_stack([torch.tensor(tracks.lives), torch.tensor(tracks.ends)])
        died, held = torch.tensor(tracks.lives <= HORIZON), torch.tensor(held_out)
        paths = bridge.sample(PARTICLES, [], self.seed)
        simulated = torch.column_stack([paths.death_time, paths.death_place])[paths.death_time.isfinite()]
        for name, chosen in {"deaths": died & ~held, "held-out deaths": died & held}.items():
            if chosen.sum() > 1:
                sides = [(side - ends[died].mean(0)) / ends[died].std(0) for side in (simulated, ends[chosen])]
                figures |= {f"{name}' distance": energy_distance(*sides), f"{name}' floor": noise_floor(*sides)}
        return figures
