"""Simulated paths and real tracks in one form, so that both are drawn alike."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsb._data.whole_tracks import Tracks
from nsb._plots.clouds import Cloud
from nsb._problem.mass import ROUNDING
from nsb._process.sampling import Paths

_VERTICES = 129  # of a real track


@dataclass(frozen=True)
class Lines:
    """After a death, both the place and the time stand still. The last row is therefore each particle's end.

    They also stand still before a late start.
    """

    times: np.ndarray  # (k, n)
    places: np.ndarray  # (k, n, d)
    died: np.ndarray  # (n,)
    lost: np.ndarray | None = None  # (n,): the real tracks that leave view before the horizon
    start_times: np.ndarray | None = None  # (n,), if they are not all 0
    family: np.ndarray | None = None  # (k, n), if particles split: how many each line stands for

    @classmethod
    def of_paths(cls, paths: Paths) -> Self:
        death_time = paths.death_time.numpy()
        times = np.minimum(paths.times.numpy()[:, None], death_time)
        begun = None if paths.start_time is None else paths.start_time.numpy()
        times = times if begun is None else np.maximum(times, begun)
        family = None if paths.family is None else paths.family[:-1].numpy()
        return cls(times, paths.positions.numpy(), np.isfinite(death_time), start_times=begun, family=family)

    @classmethod
    def of_tracks(cls, tracks: Tracks, chosen: np.ndarray, horizon: float) -> Self:
        """The tracks with these indices, up to the horizon."""
        lives = tracks.lives[chosen]
        times = np.linspace(0, np.minimum(lives, horizon), _VERTICES)
        places = np.empty((*times.shape, tracks.positions.shape[1]))
        for i, track in enumerate(chosen):
            rows = slice(tracks.bounds[track], tracks.bounds[track + 1])
            places[:, i] = np.transpose(
                [np.interp(times[:, i], tracks.times[rows], x) for x in tracks.positions[rows].T]
            )
        dead = tracks.dead[chosen]
        return cls(times, places, dead & (lives <= horizon * ROUNDING), ~dead & (lives * ROUNDING < horizon))

    def first(self, n: int) -> "Lines":
        begun = None if self.start_times is None else self.start_times[:n]
        return Lines(self.times[:, :n], self.places[:, :n], self.died[:n], start_times=begun)

    def alive(self, t: float) -> np.ndarray:
        return self.begun(t) & (~self.died | (self.times[-1] > t))

    def begun(self, t: float) -> np.ndarray:
        return np.ones_like(self.died) if self.start_times is None else self.start_times <= t

    def living(self, row: int, t: float) -> Cloud:
        """The row must be that of the time t."""
        return self._cloud(row, self.alive(t), t)

    def deaths(self) -> Cloud | None:
        return self._cloud(-1, self.died, self.times[-1, self.died]) if self.died.any() else None

    def at(self, rows: np.ndarray) -> "Lines":
        family = None if self.family is None else self.family[rows]
        return replace(self, times=self.times[rows], places=self.places[rows], family=family)

    def _cloud(self, row: int, chosen: np.ndarray, times: np.ndarray | float) -> Cloud:
        cloud = Cloud.of(times, self.places[row, chosen], chosen.mean())
        return cloud if self.family is None else replace(cloud, weights=cloud.weights * self.family[row, chosen])
