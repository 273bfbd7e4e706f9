"""Whole tracks, stored end to end."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsb._problem.censoring import Lives
from nsb._problem.mass import ROUNDING


@dataclass(frozen=True, eq=False)
class Tracks:
    """Rows sorted by track, then by time. Track i has the rows bounds[i] to bounds[i + 1] - 1."""

    labels: np.ndarray  # (m,)
    bounds: np.ndarray  # (m + 1,)
    times: np.ndarray  # (n,), from each track's first row
    positions: np.ndarray  # (n, d)
    censored: np.ndarray | None = None  # (m,): the tracks that end without a death
    event_times: np.ndarray | None = None  # (m,): when each dies or leaves view, if that may be after its last row

    @classmethod
    def gather(cls, labels: np.ndarray, track: np.ndarray, times: np.ndarray, positions: np.ndarray) -> Self:
        """From sorted rows. Those of one track at one time are averaged, so that their order does not matter."""
        fresh = np.r_[True, (track[1:] != track[:-1]) | (times[1:] != times[:-1])]
        if not fresh.all():
            first = np.flatnonzero(fresh)
            positions = np.add.reduceat(positions, first) / np.diff(first, append=len(fresh))[:, None]
            track, times = track[first], times[first]
        bounds = np.searchsorted(track, np.arange(len(labels) + 1))
        return cls(labels, bounds, times - times[bounds[:-1]][track], positions)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.bounds)

    @property
    def last_times(self) -> np.ndarray:
        return self.times[self.bounds[1:] - 1]

    @property
    def lives(self) -> np.ndarray:
        """When each track dies or leaves view."""
        return self.last_times if self.event_times is None else self.event_times

    @property
    def dead(self) -> np.ndarray:
        return np.ones(len(self), bool) if self.censored is None else ~self.censored

    @property
    def follow_up(self) -> Lives:
        return Lives(self.lives, self.dead, np.ones(len(self)), np.zeros(len(self)))

    @property
    def starts(self) -> np.ndarray:
        return self.positions[self.bounds[:-1]]

    @property
    def ends(self) -> np.ndarray:
        return self.positions[self.bounds[1:] - 1]

    def subset(self, chosen: np.ndarray) -> "Tracks":
        """The tracks for which the mask `chosen` is true."""
        rows = chosen.repeat(self.sizes)
        bounds = np.r_[0, self.sizes[chosen].cumsum()]
        events = (None if each is None else each[chosen] for each in (self.censored, self.event_times))
        return Tracks(self.labels[chosen], bounds, self.times[rows], self.positions[rows], *events)

    def rows_until(self, t: float) -> np.ndarray:
        """How many rows each track has up to time t."""
        return np.add.reduceat(self.times <= t * ROUNDING, self.bounds[:-1], dtype=np.int64)

    def in_view(self, t: float) -> np.ndarray:
        """A mask of the tracks that are alive and in view at time t."""
        return (self.rows_until(t) > 0) & np.where(self.dead, self.lives > t * ROUNDING, self.lives * ROUNDING >= t)

    def at(self, t: float) -> np.ndarray:
        """The interpolated positions of the tracks alive and in view at time t. Past its rows, a track stays put."""
        passed, there = self.rows_until(t), self.in_view(t)
        before = (self.bounds[:-1] + passed - 1)[there]
        after = before + (passed < self.sizes)[there]
        share = (t - self.times[before]) / np.where(after > before, self.times[after] - self.times[before], 1)
        return self.positions[before] + share[:, None] * (self.positions[after] - self.positions[before])
