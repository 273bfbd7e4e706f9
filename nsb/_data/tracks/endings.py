"""How each track ends: in a death, with the recording, or by dividing."""

from typing import Any, NamedTuple

import numpy as np

from nsb._data.columns import options
from nsb._data.columns.events import Flags
from nsb._data.columns.flag_signs import flag_warnings
from nsb._data.files.sheet import Sheet
from nsb._data.tracks.boundaries import until_stranded
from nsb._data.tracks.deaths import LAST_TIME, refuse_unplaced_deaths, until_death
from nsb._data.tracks.divisions import find_divisions
from nsb._data.tracks.fixes import Fixes
from nsb._data.tracks.recording import end_of_recording, reaching_the_end
from nsb._data.tracks.remarks import at_the_end, telling_columns
from nsb._data.tracks.roles import Roles
from nsb._problem.mass import ROUNDING
from nsb._util.errors import InputError


class Stated(NamedTuple):
    """The user's keys."""

    flags: Flags
    end: Any
    stranded: bool | None
    spelling: options.Spelling


class Endings(NamedTuple):
    fixes: Fixes  # up to each track's end
    dead: np.ndarray | None  # None if every track counts as a death
    reasons: tuple[str, str]
    lasting: np.ndarray  # the tracks that reach the end of the recording, or may
    divides: bool

    def unread_flags(self, flags: Flags, unused: list[int], lives: np.ndarray) -> list[str]:
        """Warnings of those `unused` columns, guessed coordinates among them, that may tell how tracks end."""
        unflagged = flags.event in (None, LAST_TIME)
        doubted = [i for i in unused if unflagged or i in self.fixes.place]
        groups = [self.lasting, lives * ROUNDING >= lives.max()] if flags.event is None else []
        telling = telling_columns(self.fixes, doubted, groups) if unflagged and not self.divides else []
        return flag_warnings(self.fixes.sheet, doubted, self.fixes.place, telling=telling)


def find_endings(
    whole: Sheet, fixes: Fixes, roles: Roles, unused: list[int], stated: Stated, notes: list[str]
) -> Endings:
    """`whole` has the rows that were skipped too, and `unused` the columns with no stated role."""
    flags, spelling = stated.flags, stated.spelling
    end, doubt = end_of_recording(roles.at_ends(fixes, spelling), stated.end, spelling.date_format)
    dead, reasons = None, ("the last row of the track comes by the horizon", "")
    if roles.event is not None:
        refuse_unplaced_deaths(whole, fixes.sheet, roles.ids, roles.event, flags, spelling.codes)
        fixes, dead, reasons = until_death(fixes, roles.event, flags, spelling.codes, notes)
    if roles.event_time is None:
        fixes = until_stranded(fixes, stated.stranded, notes, dead)
    silenced = flags.event is not None and options.is_none(flags.event)
    divisions = None if silenced else find_divisions(fixes, roles.ids, unused)
    at_ends = roles.at_ends(fixes, spelling)
    lasting, doubtful = reaching_the_end(at_ends, end)
    if flags.event == LAST_TIME:
        if doubt and roles.intervals is None:
            raise InputError(doubt)
        notes += at_the_end(at_ends, end, lasting, doubtful)
        dead, reasons = ~lasting, ("the track ends before the recording", "the recording ends")
        if divisions:
            dead, reasons = dead & ~divisions.mothers, (reasons[0], f"{reasons[1]}, or the track divides")
        fixes = fixes.take(~(fixes.stepped & (np.roll(fixes.times, 1) >= end)))
    if divisions:
        notes.append(divisions.warning(whole, dead))
    return Endings(fixes, dead, reasons, lasting | doubtful, divisions is not None)
