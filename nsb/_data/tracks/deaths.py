"""Which tracks die and which are censored, and when."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nsb._data.columns.events import event_name, read_events
from nsb._data.columns.missing import Codes, check_fills, gaps_in
from nsb._data.columns.options import Spelling, is_none
from nsb._data.columns.outliers import and_more
from nsb._data.columns.times import read_times
from nsb._data.files.sheet import Sheet
from nsb._data.tracks.fixes import Fixes
from nsb._problem.mass import ROUNDING
from nsb._util.errors import InputError

LAST_TIME = "last_time"  # as problem.event, it censors the tracks that run to the last time in the file


class EventKeys(NamedTuple):
    event: str | None
    event_time: str | None
    death_values: Any

    @classmethod
    def of(cls, event: Any, death_values: Any, event_time: Any) -> "EventKeys":
        event = event_name(event, death_values)
        if event is None and not is_none(event_time):
            raise InputError("problem.event_time needs problem.event, the column that says what happened then")
        untimed = is_none(event_time) or is_none(event) or event == LAST_TIME
        return cls(event, None if untimed else str(event_time), death_values)

    @property
    def names(self) -> list[str]:
        if is_none(self.event) or self.event == LAST_TIME:
            return []
        return [name for name in (self.event, self.event_time) if name is not None]

    def columns(self, sheet: Sheet) -> list[int]:
        """That of the event, then that of its time, as far as they are named."""
        return [sheet.index(name, key) for name, key in zip(self.names, self._fields, strict=False)]


def until_death(
    fixes: Fixes, column: int, death_values: Any, codes: Codes, notes: list[str]
) -> tuple[Fixes, np.ndarray]:
    """The rows up to each death, and a mask of the tracks that die.

    The column may give a track's fate on any or all of its rows, or its state at each row. A track whose state turns
    to dead dies at that row.
    """
    events = read_events(fixes.sheet, column, death_values, codes)
    dead, living = events.dead[fixes.rows], events.living[fixes.rows]
    deaths_before = _before(dead, fixes) > 0
    if (revived := living & deaths_before).any():
        raise InputError(
            f"{fixes.where(int(revived.argmax()), column)}: the track lives on after a row where {events.meaning}"
            f"{and_more(revived, 'rows')}; check problem.death_values and problem.id"
        )
    dies, lived = (np.bincount(fixes.track, each) > 0 for each in (dead, living))
    if death_values is None and (unknown := ~dies & ~lived).any():
        raise InputError(
            f"{fixes.where(int(fixes.last[unknown.argmax()]), column)}: the track has no event"
            f"{and_more(unknown, 'tracks')}; set problem.death_values to count such tracks as censored"
        )
    notes.append(events.counted(dies, "tracks die"))
    if (late := deaths_before & lived[fixes.track]).any():
        notes.append(f"{fixes.where(int(late.argmax()))}: a row after the death is skipped{and_more(late, 'rows')}.")
    return fixes.take(~late), dies


def _before(flags: np.ndarray, fixes: Fixes) -> np.ndarray:
    """How many earlier rows of the same track are flagged."""
    earlier = flags.cumsum() - flags
    return earlier - earlier[~fixes.stepped][fixes.track]


def refuse_unplaced_deaths(
    whole: Sheet, used: Sheet, ids: list[int], column: int, death_values: Any, codes: Codes
) -> None:
    """A death on a row that was skipped must not leave its track censored."""
    if len(whole) == len(used):
        return
    whole, label = replace(whole, notes=[]).joined(ids)
    track, dead = whole.labels(label)[1], read_events(whole, column, death_values, codes).dead
    kept = np.isin(whole.numbering, used.numbering)
    spared = (np.bincount(track, kept) > 0) & (np.bincount(track, kept & dead) == 0)
    advice = "give the row a position, or give the time of death in a column of its own as problem.event_time"
    whole.require(~(dead & spared[track]), column, "marks a death on a row that is skipped for a gap", advice)


def event_times(fixes: Fixes, column: int, spelling: Spelling, codes: Codes, notes: list[str]) -> np.ndarray:
    """How long each track is followed: to the last value that it has in this column, or else to its last row."""
    first, ends = fixes.times[~fixes.stepped], fixes.times[fixes.last]
    rows = np.flatnonzero(~gaps_in(fixes.sheet, column, codes)[fixes.rows])
    if not len(rows):
        raise InputError(f"{fixes.sheet.file}, column {fixes.sheet.names[column]!r} (problem.event_time) is empty")
    rows = rows[np.r_[np.diff(fixes.track[rows]) > 0, True]]
    cells = replace(fixes.sheet, notes=[]).rows(fixes.rows[rows])
    # The rows' own times may show whether the day or the month comes first.
    times = read_times([(cells, column), (replace(fixes.sheet, notes=[]), fixes.clock)], spelling.date_format)[0]
    if times.dtype.kind != ends.dtype.kind:
        raise InputError(
            f"{cells.where(0, column)}: problem.event_time must be on the clock of problem.time, but got "
            f"{cells.cell(0, column)} beside {cells.cell(0, fixes.clock)}"
        )
    check_fills([(cells, column, times), (fixes.sheet, fixes.clock, fixes.times)], codes)
    own = fixes.track[rows]
    seen = spelling.in_units(ends - first)
    stated = spelling.in_units(times - first[own])
    advice = "problem.event_time must be on the clock of problem.time"
    cells.require(stated * ROUNDING >= seen[own], column, "is before the last row of its track", advice)
    lives = seen.copy()
    lives[own] = np.maximum(stated, seen[own])
    if (later := lives > seen * ROUNDING).any():
        notes.append(
            f"{later.sum():,} tracks are followed past their last row, by {np.median((lives - seen)[later]):.3g} in "
            "the median, and are taken to stay where they were last seen."
        )
    return lives
