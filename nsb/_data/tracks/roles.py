"""The role of each column in a table of tracks, and the rows that are used."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from nsb._data.columns.date_parts import joined_time
from nsb._data.columns.disowned import without_disowned
from nsb._data.columns.missing import check_fills, complete_rows, labelled_rows
from nsb._data.columns.numbers import matrix
from nsb._data.columns.options import Spelling
from nsb._data.columns.roles import chosen_coordinates
from nsb._data.columns.times import read_times
from nsb._data.files.sheet import Sheet
from nsb._data.tracks.fixes import Fixes
from nsb._data.tracks.intervals import Intervals, find_intervals
from nsb._util.errors import InputError


class Roles(NamedTuple):
    """The columns that are no coordinates."""

    ids: list[int]
    clocks: list[int]
    event: int | None = None
    event_time: int | None = None
    intervals: Intervals | None = None

    @classmethod
    def of(
        cls,
        sheet: Sheet,
        ids: list[str],
        clocks: list[str],
        names: list[str] | None,
        marked: list[str],
        spelling: Spelling,
        plain: bool,
    ) -> Self:
        """`marked` names the event and its time, as far as there are any. `plain` rows are never intervals."""
        marks = {key: sheet.index(name, key) for name, key in zip(marked, ("event", "event_time"), strict=False)}
        labels = [sheet.index(name, "id") for name in ids]
        free = sheet.rest([*labels, *marks.values(), *map(sheet.find, names or [])])
        intervals = None if plain else find_intervals(sheet, labels, clocks, free, spelling.date_format)
        if intervals:
            return cls(labels, [intervals.start], marks.get("event"), intervals.stop, intervals)
        return cls(labels, [sheet.index(name, "time") for name in clocks], marks.get("event"), marks.get("event_time"))

    @property
    def marks(self) -> list[int]:
        return [each for each in (self.event, self.event_time) if each is not None]

    @property
    def taken(self) -> list[int]:
        return [*self.ids, *self.clocks, *self.marks]

    def at_ends(self, fixes: Fixes, spelling: Spelling) -> Fixes:
        """Each row at the last time for which it stands."""
        return self.intervals.at_stops(fixes, spelling.date_format) if self.intervals else fixes


def read_fixes(sheet: Sheet, roles: Roles, names: list[str] | None, spelling: Spelling) -> Fixes:
    if not len(sheet):
        raise InputError(f"{sheet.file} has a header but no rows")
    codes = spelling.codes
    if set(roles.ids) & set(roles.clocks):
        raise InputError(f"{sheet.file} needs an id, a time and numeric coordinates, but has the columns {sheet.names}")
    sheet = without_disowned(sheet, [*(names or []), *(sheet.names[i] for i in roles.taken)])
    sheet, label = sheet.joined(roles.ids)
    place = chosen_coordinates(sheet, names, [*roles.taken, label], label)  # a counter runs on through the padding
    padded = roles.intervals is None  # an interval without a place is still a part of its life
    sheet = complete_rows(sheet, codes, place, roles.clocks, padded)
    for column in roles.ids:
        sheet = labelled_rows(sheet, codes, column)
    if not len(sheet):
        raise InputError(f"{sheet.file} has no row with an id, a time and a position")
    sheet, clock = joined_time(sheet, roles.clocks, spelling.date_format)
    # The stops may show whether the day or the month comes first.
    stops = [(replace(sheet, notes=[]), roles.intervals.stop)] if roles.intervals else []
    times, *_ = read_times([(sheet, clock), *stops], spelling.date_format)
    x = matrix(sheet, place)
    for column, values in zip([clock, *place], [times, *x.T], strict=True):
        check_fills([(sheet, column, values)], codes)
    return Fixes(sheet, clock, place, *sheet.labels(label), times, x, np.arange(len(sheet)))
