"""What the readers return: everything in a problem but the prior."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nsb._data.whole_tracks import Tracks
from nsb._util.errors import InputError

if TYPE_CHECKING:
    from nsb._problem.prior import Prior
    from nsb._problem.problem import Deaths, Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class Dataset:
    """Float64 arrays in the user's units. Deaths after the horizon are already left out."""

    columns: tuple[str, ...]
    horizon: float
    killed_mass: float
    starts: np.ndarray  # (n, d)
    death_times: np.ndarray  # (k,), where k may be 0; NaN if only the places are known
    death_places: np.ndarray  # (k, d); NaN if only the times are known
    survivors: np.ndarray | None = None
    start_weights: np.ndarray | None = None
    death_weights: np.ndarray | None = None  # on a grid, the counts
    survivor_weights: np.ndarray | None = None
    death_cell: np.ndarray | None = None  # (k, 1 + d): on a grid, each cell's widths in time and place
    censored: np.ndarray | None = None  # (j,): when each life that is not among the deaths left view
    censored_weights: np.ndarray | None = None
    mass_from_survivors: bool = False  # then killed_mass is the share lost, which a prior that never kills overrules
    time_column: str = "t"
    time_unit: str | None = None  # set if the file has dates or durations
    time_origin: str | None = None  # the date of time 0, if all particles share one
    tracks: Tracks | None = None  # all of them, held out or not
    held_out: np.ndarray | None = None  # a mask of the tracks whose endpoints are left out of the arrays above
    summary: tuple[str, ...] = ()

    @property
    def has_death_times(self) -> bool:
        return bool(np.isfinite(self.death_times).any())

    @property
    def has_death_places(self) -> bool:
        return bool(np.isfinite(self.death_places).any())

    def problem(self, prior: "Prior") -> "Problem":
        from nsb._problem.problem import Problem

        deaths = self._deaths()
        follows = self.mass_from_survivors or (deaths is not None and self.censored is not None)
        problem = Problem(
            prior,
            self.starts,
            deaths,
            self.horizon,
            self.survivors,
            killed_mass=None if follows else self.killed_mass,
            start_weights=self.start_weights,
            survivor_weights=self.survivor_weights,
            columns=self.columns,
        )
        if self.tracks is not None and self.held_out is not None:
            problem.held_out = tuple(map(str, self.tracks.labels[self.held_out]))
        return problem

    def _deaths(self) -> "Deaths | None":
        from nsb._problem.problem import Deaths
        from nsb._util.arrays import as_tensor

        if not len(self.death_times):
            return None
        deaths = Deaths(
            self.death_times if self.has_death_times else None,
            self.death_places if self.has_death_places else None,
            weights=self.death_weights,
            censored=self.censored,
            censored_weights=self.censored_weights,
        )
        deaths.cell = None if self.death_cell is None else as_tensor(self.death_cell, "cell")
        return deaths

    def training_tracks(self) -> Tracks:
        if self.tracks is None or self.held_out is None:
            raise InputError("a table has no tracks to learn from; name a file of tracks as prior.file")
        return self.tracks.subset(~self.held_out)

    def living(self, t: float, held_out: bool = False) -> np.ndarray:
        """The real positions at time t of all the tracks then alive and in view, or of the held-out ones alone."""
        if self.tracks is None or self.held_out is None:
            raise InputError("the positions of the living are known only for problem=tracks, but this is a table")
        return (self.tracks.subset(self.held_out) if held_out else self.tracks).at(t)
