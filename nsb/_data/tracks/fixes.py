"""The rows of a table of tracks, which remember where in the file they stand."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nsb._data.files.sheet import Sheet


@dataclass(frozen=True, eq=False)
class Fixes:
    """One position of one track at one time for each row. A step leads from a row to the next of its track."""

    sheet: Sheet
    clock: int  # the sheet's column of time
    place: list[int]  # and those of the coordinates
    labels: np.ndarray  # (m,)
    track: np.ndarray  # (n,), indices of labels
    times: np.ndarray  # (n,), numbers, dates or durations
    x: np.ndarray  # (n, d)
    rows: np.ndarray  # (n,), indices into the sheet

    def take(self, chosen: np.ndarray) -> "Fixes":
        track, times, x, rows = (each[chosen] for each in (self.track, self.times, self.x, self.rows))
        return replace(self, track=track, times=times, x=x, rows=rows)

    def by_track(self) -> "Fixes":
        """Each track's rows together, in the file's order."""
        return self if (np.diff(self.track) >= 0).all() else self.take(np.argsort(self.track, kind="stable"))

    def by_time(self) -> "Fixes":
        backwards = self.stepped[1:] & (self.times[1:] < self.times[:-1])
        return self.take(np.lexsort((self.times, self.track))) if backwards.any() else self

    def split(self, births: np.ndarray) -> "Fixes":
        """Begin a new track at each row of this mask. The second life of A is called A (2)."""
        begins = births | ~self.stepped
        former = self.track[begins]
        lives = np.arange(len(former)) - np.searchsorted(former, former) + 1
        pairs = zip(self.labels[former], lives, strict=True)
        labels = np.array([label if life == 1 else f"{label} ({life})" for label, life in pairs], object)
        return replace(self, labels=labels, track=begins.cumsum() - 1)

    @cached_property
    def stepped(self) -> np.ndarray:
        """The rows at which a step arrives, which are all but the first of each track."""
        return np.r_[False, self.track[1:] == self.track[:-1]]

    @cached_property
    def last(self) -> np.ndarray:
        """Each track's last row."""
        return np.flatnonzero(~np.r_[self.stepped[1:], False])

    def where(self, i: int, column: int | None = None) -> str:
        cell = self.sheet.where(int(self.rows[i]), self.clock if column is None else column)
        return f"{cell} (track {self.labels[self.track[i]]})"
