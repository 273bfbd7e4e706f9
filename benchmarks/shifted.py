"""A prior learned from one population of storms, and a bridge that gets only the ends of another, or of the same."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import nsb
from benchmarks.cyclones import COLUMNS, HORIZON
from benchmarks.distance import energy_distance
from benchmarks.forecasts import Exam, Process, of_bridge, of_prior
from benchmarks.learned import HOLDOUT
from nsb._data import STORMS, TYPHOONS, read_tracks_problem
from nsb._data.files.frames import as_file
from nsb._learning.learner import prior_for

Populations = tuple[pd.Series, pd.Series]  # the rows of the prior's tracks, and those of the bridge's
MOMENTS = 64  # at which deaths are looked for
PARTICLES = 6000


def by_season(table: pd.DataFrame) -> Populations:
    """Summer storms, and all the others. A typhoon's id begins with the year and the day of its birth."""
    summer = table.storm.str[4:7].astype(int).between(170, 265)
    return summer, ~summer


def by_last_latitude(least: float) -> Callable[[pd.DataFrame], Populations]:
    """The storms of every third year, and those of the other years that end beyond this latitude."""

    def populations(table: pd.DataFrame) -> Populations:
        old = table.storm.str.extract(r"((?:19|20)\d\d)(?:\d{3}[NS]|$)")[0].astype(int) % 3 == 0
        return old, ~old & (table.groupby("storm").lat.transform("last").abs() > least)

    return populations


SHIFTS: dict[str, tuple[Path, Callable[[pd.DataFrame], Populations] | None]] = {
    "season": (TYPHOONS, by_season),
    "poleward": (TYPHOONS, by_last_latitude(27)),
    "poleward_atlantic": (STORMS, by_last_latitude(38)),
    "typhoons_learned": (TYPHOONS, None),
    "atlantic_learned": (STORMS, None),
}


class Shifted:
    """The seed chooses the third of the bridge's population that judges the bridge, and its prior alone.

    With only one population, the prior is learned from the very tracks whose ends the bridge gets.
    """

    def __init__(self, name: str, seed: int) -> None:
        file, populations = SHIFTS[name]
        table = pd.read_csv(file).dropna(subset=COLUMNS)
        old, new = populations(table) if populations else (None, table.storm.notna())
        keys = "storm", "day", COLUMNS, HORIZON
        data = read_tracks_problem(as_file(table[new], "frame"), *keys, holdout=HOLDOUT, seed=seed)
        prior = prior_for(data)[0] if old is None else nsb.Prior.from_tracks(table[old], *keys)
        self.exam, self.problem = Exam.of(data), data.problem(prior)

    def score(self, bridge: nsb.Bridge) -> dict[str, float]:
        return self._score(of_bridge(bridge)) | self.alone

    @cached_property
    def alone(self) -> dict[str, float]:
        return {
            f"the prior's {name}": each for name, each in self._score(of_prior(self.problem.prior, HORIZON)).items()
        }

    def _score(self, process: Process) -> dict[str, float]:
        """Energy distances from the held-out tracks: in mid-life, and of the times and places of death."""
        exam, times = self.exam, HORIZON * torch.arange(1, MOMENTS + 1).double() / MOMENTS
        starts, held = torch.from_numpy(exam.training.starts), exam.held_out
        places, alive = process(starts, 0.0, times.tolist(), -(-PARTICLES // len(starts)))
        living = [places[times == t][alive[times == t]] for t in exam.times]
        drawn = torch.column_stack([(alive.sum(0).flatten() + 0.5) * times[0], places[-1].flatten(0, 1)])
        real = torch.from_numpy(np.column_stack([held.lives, held.ends])[held.lives <= HORIZON])
        deaths = energy_distance(drawn[~alive[-1].flatten()][::2] / real.std(0), real / real.std(0))
        return exam.midlife(living) | {"deaths": deaths}
