"""Which tracks die and which are censored, and when."""

from dataclasses import replace

import numpy as np

from nsb._data.columns.events import Flags
from nsb._data.columns.missing import Codes, check_fills, gaps_in
from nsb._data.columns.options import Spelling
from nsb._data.columns.times import read_times
from nsb._data.files.sheet import Sheet, and_more
from nsb._data.tracks.fixes import Fixes
from nsb._problem.mass import ROUNDING
from nsb._util.errors import InputError

LAST_TIME = "last_time"  # as problem.event, it censors the tracks that run to the end of the recording


def until_death(
    fixes: Fixes, column: int, flags: Flags, codes: Codes, notes: list[str]
) -> tuple[Fixes, np.ndarray, tuple[str, str]]:
    """The rows up to each death, a mask of the tracks that die, and the reasons.

    The column may give a track's fate on any or all of its rows, or its state at each row. A track whose state turns
    to dead dies at that row.
    """
    events = flags.read(fixes.sheet, column, codes)
    dead, living = events.dead[fixes.rows], events.living[fixes.rows]
    deaths_before = _before(dead, fixes) > 0
    if (revived := living & deaths_before).any():
        raise InputError(
            f"{fixes.where(int(revived.argmax()), column)}: the track lives on after a row where {events.reasons[0]}"
            f"{and_more(revived, 'rows')}; check problem.death_values and problem.id"
        )
    dies, lived = (np.bincount(fixes.track, each) > 0 for each in (dead, living))
    if not events.blank_lives and (unknown := ~dies & ~lived).any():
        raise InputError(
            f"{fixes.where(int(fixes.last[unknown.argmax()]), column)}: the track has no event"
            f"{and_more(unknown, 'tracks')}; if such tracks are censored, list NA among problem.censored_values"
        )
    notes.append(events.counted(dies, "tracks die"))
    if (late := deaths_before & lived[fixes.track]).any():
        notes.append(f"{fixes.where(int(late.argmax()))}: a row after the death is skipped{and_more(late, 'rows')}.")
    return fixes.take(~late), dies, events.reasons


def _before(flags: np.ndarray, fixes: Fixes) -> np.ndarray:
    """How many earlier rows of the same track are flagged."""
    earlier = flags.cumsum() - flags
    return earlier - earlier[~fixes.stepped][fixes.track]


def refuse_unplaced_deaths(whole: Sheet, used: Sheet, ids: list[int], column: int, flags: Flags, codes: Codes) -> None:
    """A death on a row that was skipped must not leave its track censored."""
    if len(whole) == len(used):
        return
    whole, label = replace(whole, notes=[]).joined(ids)
    track, dead = whole.labels(label)[1], flags.read(whole, column, codes).dead
    kept = np.isin(whole.numbering, used.numbering)
    spared = (np.bincount(track, kept) > 0) & (np.bincount(track, kept & dead) == 0)
    advice = "give the row a usable position, or give the time of death in a column of its own as problem.event_time"
    whole.require(~(dead & spared[track]), column, "marks a death on a row that is skipped", advice)


def event_times(fixes: Fixes, column: int, spelling: Spelling, notes: list[str]) -> np.ndarray:
    """How long each track is followed: to the last value that it has in this column, or else to its last row."""
    first, ends = fixes.times[~fixes.stepped], fixes.times[fixes.last]
    rows = np.flatnonzero(~gaps_in(fixes.sheet, column, spelling.codes)[fixes.rows])
    if not len(rows):
        raise InputError(f"{fixes.sheet.where(None, column)} (problem.event_time) is empty")
    rows = rows[np.r_[np.diff(fixes.track[rows]) > 0, True]]
    cells = replace(fixes.sheet, notes=[]).rows(fixes.rows[rows])
    # The rows' own times may show whether the day or the month comes first.
    times = read_times([(cells, column), (replace(fixes.sheet, notes=[]), fixes.clock)], spelling.date_format)[0]
    if times.dtype.kind != ends.dtype.kind:
        raise InputError(
            f"{cells.where(0, column)}: problem.event_time must be on the clock of problem.time, but got "
            f"{cells.cell(0, column)} beside {cells.cell(0, fixes.clock)}"
        )
    check_fills([(cells, column, times), (fixes.sheet, fixes.clock, fixes.times)], spelling.codes)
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
