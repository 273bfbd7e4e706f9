"""What the readers return: everything in a problem but the prior."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from nsb._data.columns.roles import Source
from nsb._data.whole_tracks import Tracks
from nsb._problem.censoring import Lives
from nsb._problem.clock import Clock
from nsb._problem.mass import ROUNDING
from nsb._util.errors import InputError

if TYPE_CHECKING:
    from nsb._problem.prior import Prior
    from nsb._problem.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class Dataset:
    """Float64 arrays in the user's units. Deaths after the horizon are already left out."""

    columns: tuple[str, ...]
    horizon: float
    killed_mass: float
    starts: np.ndarray  # (n, d)
    death_times: np.ndarray = field(default_factory=lambda: np.empty(0))  # (k,); NaN if only the places are known
    death_places: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (k, d); NaN if only the times are
    survivors: np.ndarray | None = None
    start_weights: np.ndarray | None = None
    start_times: np.ndarray | None = None  # if they are given, the deaths' times are on their clock
    start_sources: np.ndarray | None = None
    fit_sources: bool = False
    on_wall: np.ndarray | None = None  # (k,), if the data say which deaths are on a wall
    death_weights: np.ndarray | None = None  # on a grid, the counts
    survivor_weights: np.ndarray | None = None
    death_cell: np.ndarray | None = None  # (k, 1 + d): on a grid, each cell's widths in time and place
    censored: np.ndarray | None = None  # (j,): when each life that is not among the deaths left view
    censored_weights: np.ndarray | None = None
    death_entry: np.ndarray | None = None  # when each life came into view, if some did so late
    censored_entry: np.ndarray | None = None
    life_sizes: np.ndarray | None = None  # (k + j,): how many lives each death and each censored row stands for
    mass_from_survivors: bool = False  # then killed_mass is the share lost, which a prior that never kills overrules
    mass_is_counted: bool = False  # as the deaths over the starts
    mass_is_known: bool = True  # if not, nobody dies, or else under births the bridge decides how many
    births: bool = False  # whether it was read for a prior that has them
    alive: dict[float, float] = field(default_factory=dict)  # for each start, as stated or counted
    clock: Clock = field(default_factory=Clock)
    tracks: Tracks | None = None  # all of them, held out or not
    held_out: np.ndarray | None = None  # a mask of the tracks whose endpoints are left out of the arrays above
    sources: tuple[Source, ...] = ()
    reasons: tuple[str, str] = ("each has a row among the deaths", "none is marked")  # for dying, and for censoring
    summary: tuple[str, ...] = ()

    @property
    def has_death_times(self) -> bool:
        return bool(np.isfinite(self.death_times).any())

    @property
    def has_death_places(self) -> bool:
        return bool(np.isfinite(self.death_places).any())

    @property
    def mean_start(self) -> float:
        return 0.0 if self.start_times is None else float(np.average(self.start_times, weights=self.start_weights))

    @property
    def lives(self) -> Lives:
        died = [self.death_times, self.death_weights, self.death_entry]
        return Lives.of(died, [self.censored, self.censored_weights, self.censored_entry], self.life_sizes)

    def problem(self, prior: "Prior", **more: Any) -> "Problem":
        from nsb._problem.problem import Deaths, ReadProblem
        from nsb._util.arrays import as_tensor

        deaths = None
        if len(self.death_times):
            times = self.death_times if self.has_death_times else None
            lost = {name: getattr(self, name) for name in ("censored", "censored_weights", "censored_entry")}
            places, seen = known_columns(self.death_places) if self.has_death_places else (None, None)
            lost["coordinates"] = seen
            deaths = Deaths(
                times, places, weights=self.death_weights, entry=self.death_entry, on_wall=self.on_wall, **lost
            )
            deaths.cell = None if self.death_cell is None else as_tensor(self.death_cell, "cell")
            deaths.sizes = self.life_sizes
        follows = self.mass_from_survivors or (deaths is not None and self.censored is not None)
        more = {"survivors": self.survivors, "killed_mass": None if follows else self.killed_mass} | more
        if more["survivors"] is not None:
            more["survivors"], more["survivor_coordinates"] = known_columns(more["survivors"])
        more |= {name: getattr(self, name) for name in ("start_weights", "survivor_weights", "columns", "clock")}
        more |= {"start_times": self.start_times, "sources": self.start_sources, "fit_sources": self.fit_sources}
        problem = ReadProblem(prior, self.starts, deaths, self.horizon, **more)
        problem.census = problem.census._replace(counted=problem.census.counted or self.mass_is_counted)
        if self.tracks is not None and self.held_out is not None:
            problem.held_out = tuple(map(str, self.tracks.labels[self.held_out]))
            used = self.training_tracks()
            lives = used.follow_up._replace(dead=used.dead & (used.lives <= self.horizon * ROUNDING))
            problem.census = problem.census._replace(lives=lives, lasting=used.in_view(self.horizon))
        return problem

    def training_tracks(self) -> Tracks:
        if self.tracks is None or self.held_out is None:
            raise InputError("a table, or a calendar, has no tracks to learn from; name a file of tracks as prior.file")
        return self.tracks.subset(~self.held_out)

    def living(self, t: float, held_out: bool = False) -> np.ndarray:
        """The real positions at time t of all the tracks then alive and in view, or of the held-out ones alone."""
        if self.tracks is None or self.held_out is None:
            raise InputError("the positions of the living are known only for problem=tracks, but this is a table")
        return (self.tracks.subset(self.held_out) if held_out else self.tracks).at(t)


def known_columns(places: np.ndarray) -> tuple[np.ndarray, list[int] | None]:
    """The columns that are not free, and which those are unless they are all."""
    seen = np.isfinite(places[0])
    return (places, None) if seen.all() else (places[:, seen], np.flatnonzero(seen).tolist())


def closing(horizon: float, clock: Clock, killed_mass: float | None, population: float | None = None) -> str:
    """The last sentence of a summary. Under births it has what is known of the dead and of the living."""
    length = clock.name(horizon) if clock.labels else f"{horizon:g} {clock.unit or ''}".strip()
    dead = "" if killed_mass is None else f" and the killed mass is {killed_mass:.4g}"
    living = "" if population is None else f" and the population is then {population:.4g} times its start"
    return f"The horizon is {length}{dead}{living}."
