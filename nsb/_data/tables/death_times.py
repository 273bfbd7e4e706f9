"""The times of a table of deaths, counted from the start."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from nsb._data.columns import options
from nsb._data.columns.clocks import times_on
from nsb._data.columns.missing import check_fills
from nsb._data.columns.outliers import stray_values
from nsb._data.columns.times import read_times
from nsb._data.files.sheet import Sheet
from nsb._data.tables.sources import Table
from nsb._problem.clock import Clock
from nsb._spelling.dates import written
from nsb._spelling.labels import DATE, plain_number
from nsb._spelling.values import is_number, is_value
from nsb._util.errors import InputError
from nsb._util.names import fold

# This pattern sees a name in lower case, without the signs between its words.
_WHEN = "(t|time|stamp|date|day|days|hour|hours|h|s|year|week|frame|step|at|on|of)*"
_BEGINNING = "released?|birth|born|launch(ed)?|deploy(ed|ment)?|inject(ed|ion)|spawn(ed)?|seed(ed|ing)|emitted|emission"
_BEGINNING += "|onset|creat(ed|ion)|start(ed)?|begin|init(ial)?|diagnos(is|ed)|(t|time|day)0|time|date|day"
_RELEASE = re.compile(f"{_WHEN}({_BEGINNING}){_WHEN}")


def death_times(
    tables: dict[str, Table], spelling: options.Spelling, origin: Any, clock: Clock | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, Clock]:
    """When each life ends and when it enters, since the start; and the clock, their own unless one is given."""
    sheet, end, entry = tables["deaths"].sheet, tables["deaths"].clock, tables["deaths"].entry
    assert end is not None
    own = [i for i in (end, entry) if i is not None]
    if (births := tables["deaths"].origin) is not None:
        elapsed, clock = _from_births(sheet, own, births, spelling)
    elif clock is None:
        elapsed, clock = from_origin(tables["starts"], sheet, own, spelling, origin, notes)
    else:
        elapsed = [times_on(clock, sheet, column) for column in own]
        sheet.require(elapsed[0] >= -1e-6 * clock.times[-1], end, f"is before the first snapshot, at {clock.name(0)}")
    times, entries = elapsed[0].clip(min=0), np.zeros(len(sheet)) if entry is None else elapsed[1].clip(min=0)
    notes += stray_values(sheet, [end], times[:, None])
    return times, entries, clock


def _from_births(
    sheet: Sheet, own: list[int], births: int, spelling: options.Spelling
) -> tuple[list[np.ndarray], Clock]:
    columns = [births, *own]
    zeros, *read = read_times([(sheet, column) for column in columns], spelling.date_format)
    for column, times in zip(columns, [zeros, *read], strict=True):
        check_fills([(sheet, column, times)], spelling.codes)
        if times.dtype.kind != zeros.dtype.kind:
            clock = f"the clock of {sheet.names[births]!r} (problem.origin)"
            raise InputError(f"{sheet.where(None, column)} must be on {clock}, but got {sheet.cell(0, column)}")
    elapsed = [spelling.in_units(times - zeros) for times in read]
    sheet.require(elapsed[0] >= 0, own[0], f"is before its {sheet.names[births]!r} (problem.origin)")
    return elapsed, spelling.clock(sheet.names[own[0]], read[0], None)


def unused_releases(starts: Table, place: list[int], guessed: bool) -> list[str]:
    """Of a column that may say when each particle set out. The deaths' times would then be no ages."""
    sheet = starts.sheet
    for column in sheet.rest([*starts.taken, *([] if guessed else place)]):
        top = [cell.strip() for cell in sheet.top(column).to_pylist()]
        timed = bool(top) and all(map(is_value, top)) and any(plain_number(cell) != 0 for cell in top)
        dated = timed and all(DATE.search(cell) and not is_number(cell) for cell in top)
        if dated or (timed and _RELEASE.fullmatch(re.sub(r"[\W_]", "", fold(sheet.names[column])))):
            use = "is used as a coordinate" if column in place else "is not used"
            return [
                f"Warning: {sheet.where(None, column)} may be the time of release, but {use}, so the times of death "
                "are read as ages; if they are on its clock, set problem.origin to the one time of release, or in one "
                "table of lives to that column, or use problem=tracks. If they are ages, set problem.origin=0. If each "
                "start has its own time on that clock, name its column as problem.start_time."
            ]
    return []


def from_origin(
    starts: Table, sheet: Sheet, own: list[int], spelling: options.Spelling, origin: Any, notes: list[str]
) -> tuple[list[np.ndarray], Clock]:
    columns, zero = [(sheet, column) for column in own], None
    if origin is not None:
        given = Sheet("problem.origin", ["origin"], [pa.chunked_array([[str(origin)]])]), 0
        if str(origin)[4:5] == "-":  # an ISO date needs no format, whatever the files have
            zero = read_times([given], None)[0][0]
        else:
            columns.append(given)
    elif starts.clock is not None and starts.start_time is None:
        columns.append((starts.sheet, starts.clock))
    read = read_times(columns, spelling.date_format)
    if len(read) > len(own):
        complaint = "differs from the first start's time; use problem=tracks, or set problem.origin to ignore it"
        complaint += ", or if each row is a whole life, leave out problem.deaths and set problem.event"
        complaint += "; for releases at several times, name this column as problem.start_time"
        columns[-1][0].require(read[-1] == (zero := read[-1][0]), columns[-1][1], complaint)
    for column, times in zip(own, read, strict=False):
        check_fills([(sheet, column, times)], spelling.codes)
        if times.dtype.kind == "M" if zero is None else zero.dtype.kind != times.dtype.kind:
            kind = {"M": "dates", "m": "durations"}.get(times.dtype.kind, "numbers")
            raise InputError(
                f"{sheet.where(None, column)} holds {kind}, so problem.origin must be the time of the starts in the "
                f"same form, or in one table of lives their column, but got {zero}"
            )
    if zero is not None:
        notes.append(f"Time counts from {written(zero)}.")
    elapsed = [spelling.in_units(times if zero is None else times - zero) for times in read[: len(own)]]
    advice = "if the clock passed midnight, give full dates" if read[0].dtype.kind == "m" else ""
    sheet.require(elapsed[0] >= 0, own[0], f"is before the start, at {0 if zero is None else written(zero)}", advice)
    return elapsed, spelling.clock(sheet.names[own[0]] if sheet.named else "t", read[0], zero)
