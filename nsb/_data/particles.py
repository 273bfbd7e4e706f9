"""A table of particles that are alive now, for a forecast."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nsb._data.columns.numbers import matrix, readable
from nsb._data.columns.options import Spelling
from nsb._data.columns.roles import coordinates, describe, likely_coordinates
from nsb._data.files.agreement import read_alike
from nsb._data.files.formats import File
from nsb._data.files.sheet import Sheet
from nsb._problem.mass import ROUNDING
from nsb._util.errors import InputError
from nsb._util.names import default_columns, unused


@dataclass(frozen=True)
class Particles:
    sheet: Sheet
    places: np.ndarray  # (m, d)
    times: np.ndarray | None  # (m,), if the table has them
    others: dict[str, np.ndarray]  # the remaining columns, ids among them, as they were written
    summary: list[str]


def read_particles(
    file: File, columns: Sequence[str], clocks: Sequence[str], horizon: float, spelling: Spelling
) -> Particles:
    """The time is in the first of the columns `clocks` that the table has."""
    expected = Sheet("the bridge", list(columns), [])  # which tells a header of numbers from a row of data
    sheet, _ = read_alike([spelling.open(file, "starts", [*columns, *clocks]), expected], None)
    if not len(sheet):
        raise InputError(f"{sheet.file} has a header but no particles")
    named = {sheet.find(name) for name in columns} - {None}
    found = (sheet.find(name) for name in clocks)
    clock = next((i for i in found if i is not None and i not in named), None)
    place = likely_coordinates(sheet, [clock])
    if named or tuple(columns) != default_columns(len(place)):  # or else the bridge has no names of its own to look for
        place = coordinates(sheet, columns, [clock])

    others: dict[str, np.ndarray] = {}
    for i in range(len(sheet.names)):
        if i != clock and i not in place:
            others[unused(sheet.names[i], [*columns, *others])] = _as_written(sheet, i)
    summary = describe(sheet, "particles", [clock, *place])
    summary[0] = summary[0].replace("(not used:", "(copied:")
    times = None if clock is None else _ages(sheet, clock, horizon)
    return Particles(sheet, matrix(sheet, place), times, others, summary)


def _ages(sheet: Sheet, clock: int, horizon: float) -> np.ndarray:
    kind, advice = sheet.columns[clock].type, "the time is a number that counts from the particle's own start"
    times = np.full(len(sheet), np.nan) if pa.types.is_temporal(kind) else readable(sheet, clock)
    inside = (times >= 0) & (times <= horizon * ROUNDING)
    sheet.require(inside, clock, f"is not a time from 0 to the horizon {horizon:g}", advice)
    return times.clip(max=horizon)


def _as_written(sheet: Sheet, column: int) -> np.ndarray:
    """Text stays text, so that the id 007 keeps its zeros."""
    cells = sheet.columns[column]
    if pa.types.is_floating(cells.type) or (pa.types.is_integer(cells.type) and not cells.null_count):
        return cells.to_numpy()
    return sheet.text(column).to_numpy()
