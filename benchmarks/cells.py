"""The single-cell task of Korotin et al. (ICLR 2024): fit day 2 to day 4, and predict day 3."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

import nsb
from benchmarks.distance import energy_distance

EPSILON = 0.1
COMPARED = 3000  # cells a side


class Cells:
    """`file` is an .npz with the arrays day2, day3 and day4, which are divided by their mean deviation.

    `holdout` keeps that share of day 4 out of the problem, and `samples` caps the rows of each day that are in it.
    """

    def __init__(self, file: Path | str, seed: int = 0, samples: int | None = None, holdout: float = 0.0) -> None:
        with np.load(file) as arrays:
            days = [arrays[f"day{day}"].astype(float) for day in (2, 3, 4)]
        self.seed, self.scale = seed, float(np.concatenate(days).std(0).mean())
        first, middle, last = (torch.from_numpy(day / self.scale) for day in days)
        rng = np.random.default_rng((seed, 1))
        held = _ranks(len(last), rng) < round(holdout * len(last))
        starts, survivors = (day[_ranks(len(day), rng) < (samples or len(day))] for day in (first, last[~held]))
        self.problem = nsb.Problem(nsb.Prior(math.sqrt(EPSILON)), starts, survivors=survivors)
        self.targets = {"day 3": (0, middle), "day 4": (1, survivors)}
        if holdout:
            self.targets["day 4, held out"] = 1, last[held]

    def score(self, model: Any) -> dict[str, float]:
        """The energy distance from each day's cells, in the file's units. The paper reports half of it."""
        positions, figures = model.sample(COMPARED, [0.5, 1.0], self.seed).positions, {}
        for name, (moment, cells) in self.targets.items():
            some = cells[_ranks(len(cells), np.random.default_rng(0))[:COMPARED]]
            figures[name] = self.scale * energy_distance(positions[moment], some)
        return figures


def _ranks(n: int, rng: np.random.Generator) -> torch.Tensor:
    return torch.from_numpy(rng.permutation(n))
