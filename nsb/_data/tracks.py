"""Whole tracks, stored end to end."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsb._problem.mass import ROUNDING


@dataclass(frozen=True, eq=False)
class Tracks:
    """Rows sorted by track, then by time. Track i has the rows bounds[i] to bounds[i + 1] - 1."""

    labels: np.ndarray  # (m,)
    bounds: np.ndarray  # (m + 1,)
    times: np.ndarray  # (n,), from each track's first row
    positions: np.ndarray  # (n, d)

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
    def lives(self) -> np.ndarray:
        return self.times[self.bounds[1:] - 1]

    @property
    def starts(self) -> np.ndarray:
        return self.positions[self.bounds[:-1]]

    @property
    def ends(self) -> np.ndarray:
        return self.positions[self.bounds[1:] - 1]

    def subset(self, chosen: np.ndarray) -> "Tracks":
        """The tracks for which the mask `chosen` is true."""
        rows = chosen.repeat(self.sizes)
        return Tracks(
            self.labels[chosen], np.r_[0, self.sizes[chosen].cumsum()], self.times[rows], self.positions[rows]
        )

    def rows_until(self, t: float) -> np.ndarray:
        """How many rows each track has up to time t."""
        return np.add.reduceat(self.times <= t * ROUNDING, self.bounds[:-1], dtype=np.int64)

    def at(self, t: float) -> np.ndarray:
        """The interpolated positions of the tracks that outlast time t."""
        passed = self.rows_until(t)
        after = (self.bounds[:-1] + passed)[(passed > 0) & (passed < self.sizes)]
        before = after - 1
        share = (t - self.times[before]) / (self.times[after] - self.times[before])
        return self.positions[before] + share[:, None] * (self.positions[after] - self.positions[before])
