"""The times of a table of deaths, counted from the start."""

from typing import Any

import numpy as np
import pyarrow as pa

from nsb._data.columns import options
from nsb._data.columns.missing import Codes, check_fills
from nsb._data.columns.outliers import stray_values
from nsb._data.columns.times import read_times
from nsb._data.files.sheet import Sheet
from nsb._data.tables.sources import Table
from nsb._util.errors import InputError


def death_times(
    tables: dict[str, Table], spelling: options.Spelling, origin: Any, codes: Codes, notes: list[str]
) -> tuple[np.ndarray, str | None, str | None]:
    """The times since the start, with their unit and the date of the start if the file has dates."""
    starts, deaths = tables["starts"], tables["deaths"]
    assert deaths.clock is not None
    columns, zero = [(deaths.sheet, deaths.clock)], None
    if origin is not None:
        given = Sheet("problem.origin", ["origin"], [pa.chunked_array([[str(origin)]])]), 0
        if str(origin)[4:5] == "-":  # an ISO date needs no format, whatever the files have
            zero = read_times([given], None)[0][0]
        else:
            columns.append(given)
    elif starts.clock is not None:
        columns.append((starts.sheet, starts.clock))
    times, *others = read_times(columns, spelling.date_format)
    if others:
        complaint = "differs from the first start's time; use problem=tracks, or set problem.origin to ignore it"
        columns[1][0].require(others[0] == others[0][0], columns[1][1], complaint)
        zero = others[0][0]
    check_fills([(deaths.sheet, deaths.clock, times)], codes)
    if times.dtype.kind == "M" if zero is None else zero.dtype.kind != times.dtype.kind:
        kind = {"M": "dates", "m": "durations"}.get(times.dtype.kind, "numbers")
        raise InputError(
            f"{deaths.sheet.file}, column {deaths.sheet.names[deaths.clock]!r} holds {kind}, so problem.origin must "
            f"be the time of the starts in the same form, but got {zero}"
        )
    if zero is not None:
        notes.append(f"Time counts from {_shown(zero)}.")
    elapsed = spelling.in_units(times if zero is None else times - zero)
    advice = "if the clock passed midnight, give full dates" if times.dtype.kind == "m" else ""
    deaths.sheet.require(elapsed >= 0, deaths.clock, f"is before the start, at {_shown(zero)}", advice)
    notes += stray_values(deaths.sheet, [deaths.clock], elapsed[:, None])
    return elapsed, spelling.unit_of(times), str(zero) if times.dtype.kind == "M" else None


def _shown(time: Any) -> str:
    return str(time.astype("m8[us]").item() if isinstance(time, np.timedelta64) else 0 if time is None else time)
