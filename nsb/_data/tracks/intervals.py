"""Rows that are intervals (start, stop] of a life, as in survival analysis. A row's values hold from its start."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsb._data.columns.numbers import is_numeric
from nsb._data.columns.times import read_times
from nsb._data.files.sheet import Sheet
from nsb._data.tracks.fixes import Fixes
from nsb._util.errors import InputError

_NAME = r"(?i)((t|time|date|age|day)[ _.]?)?({})([ _.]?(time|date|age|day))?"
_START = re.compile(_NAME.format("start|begin|from|entry|enter|in|t0|time0|t1|time1"))
_STOP = re.compile(_NAME.format("stop|end|to|until|exit|out|t1|time1|t2|time2"))
_NEIGHBOUR = re.compile("(?i)prev|lag|last|next|lead")  # the time of another row
_GLIMPSE = 50  # rows, by which most columns are ruled out
_TRACKS = 500  # that are looked at


class Intervals(NamedTuple):
    start: int
    stop: int

    def at_stops(self, fixes: Fixes, date_format: str | None) -> Fixes:
        """The same rows, each at the end of its interval."""
        sheet = replace(fixes.sheet, notes=[])
        stops, _ = read_times([(sheet, self.stop), (sheet, self.start)], date_format)
        return replace(fixes, times=stops[fixes.rows], clock=self.stop)

    def notes(self, fixes: Fixes) -> list[str]:
        start, stop = (fixes.sheet.names[i] for i in self)
        found = [
            f"The rows are intervals ({start}, {stop}]: each has its place at {start}, and a life lasts to its last "
            f"{stop}; problem.event_time=none reads them as plain rows."
        ]
        births = fixes.times[~fixes.stepped]
        if births.dtype.kind == "f" and births.min() == 0 < births.max():
            found.append(
                f"Warning: {(births > 0).sum():,} lives have their first {start} after 0, and their time counts from "
                "there; lives that come into view late need problem=table and problem.entry."
            )
        return found


def find_intervals(
    sheet: Sheet, ids: list[int], clocks: Sequence[str], free: list[int], date_format: str | None
) -> Intervals | None:
    """`clocks` may name the start, the stop or both, or be missing if the names say which they are."""
    quiet = replace(sheet, notes=[])
    for pair in _candidates(quiet, clocks, free):
        with suppress(InputError):  # the other column need be no time at all
            if _are_intervals(quiet, ids, pair, date_format):
                return pair
    return None


def _candidates(sheet: Sheet, clocks: Sequence[str], free: list[int]) -> Iterator[Intervals]:
    stated = [column for name in clocks if (column := sheet.find(name)) is not None]
    if len(stated) == len(clocks) == 2:
        yield Intervals(*stated)
    elif len(stated) == len(clocks) == 1:
        (own,) = stated
        for other in free:
            if other != own and is_numeric(sheet, other) == is_numeric(sheet, own):
                yield from (Intervals(own, other), Intervals(other, own))
    elif list(clocks) == ["t"]:
        starts = [i for i in free if _START.fullmatch(sheet.names[i])]
        yield from (Intervals(i, j) for i in starts for j in free if i != j and _STOP.fullmatch(sheet.names[j]))


def _are_intervals(sheet: Sheet, ids: list[int], pair: Intervals, date_format: str | None) -> bool:
    """Named ones need only not overlap. Others must join up and vary in length, unlike a time and a frame's number."""
    if not len(sheet) or _lengths(sheet.rows(np.arange(min(len(sheet), _GLIMPSE))), pair, date_format) is None:
        return False
    joined, label = sheet.joined(ids)
    track = joined.labels(label)[1]
    rows = np.flatnonzero(track < _TRACKS)
    if (found := _lengths(sheet.rows(rows), pair, date_format)) is None:
        return False
    starts, lengths = found
    order = np.lexsort((starts + lengths, starts, track[rows]))
    gaps = (np.diff(starts[order]) - lengths[order][:-1])[np.diff(track[rows][order]) == 0]
    rounding = 1e-6 * np.median(lengths)
    if (gaps < -rounding).any():
        return False
    if _START.fullmatch(sheet.names[pair.start]) and _STOP.fullmatch(sheet.names[pair.stop]):
        return True
    if len(gaps) < 3 or not lengths.all() or any(_NEIGHBOUR.search(sheet.names[i]) for i in pair):
        return False
    return bool((gaps <= rounding).mean() >= 0.9 and np.ptp(lengths) > rounding)


def _lengths(sheet: Sheet, pair: Intervals, date_format: str | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The starts and the lengths as numbers, unless some row stops before it starts or most have no length."""
    starts, stops = read_times([(sheet, pair.start), (sheet, pair.stop)], date_format)
    if starts.dtype.kind != stops.dtype.kind or (stops < starts).any() or (stops > starts).mean() <= 0.5:
        return None
    unit = 1.0 if starts.dtype.kind == "f" else np.timedelta64(1, "s")
    return (starts - starts.min()) / unit, (stops - starts) / unit
