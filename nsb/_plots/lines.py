"""Simulated paths and real tracks in one form, so that both are drawn alike."""

from dataclasses import dataclass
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

    @classmethod
    def of_paths(cls, paths: Paths) -> Self:
        death_time = paths.death_time.numpy()
        times = np.minimum(paths.times.numpy()[:, None], death_time)
        begun = None if paths.start_time is None else paths.start_time.numpy()
        times = times if begun is None else np.maximum(times, begun)
        return cls(times, paths.positions.numpy(), np.isfinite(death_time), start_times=begun)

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
        alive = self.alive(t)
        return Cloud.of(t, self.places[row, alive], alive.mean())
