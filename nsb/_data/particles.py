"""Particles that are alive now, for a forecast."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nsb._data.columns.clocks import times_on
from nsb._data.columns.disowned import without_disowned
from nsb._data.columns.numbers import matrix
from nsb._data.columns.options import Spelling
from nsb._data.columns.roles import Source, coordinates, likely_coordinates
from nsb._data.columns.times import read_times
from nsb._data.files.agreement import read_alike
from nsb._data.files.formats import File
from nsb._data.files.sheet import Sheet
from nsb._data.files.trajectories import Wanted, read_trajectories
from nsb._problem.clock import Clock
from nsb._problem.mass import ROUNDING
from nsb._spelling import cf
from nsb._util.errors import InputError
from nsb._util.names import default_columns, unused
from nsb._util.stores import kind_of


class Particles(NamedTuple):
    file: str
    places: np.ndarray  # (m, d)
    times: np.ndarray | None  # (m,), since the start, if the file has them
    others: dict[str, np.ndarray]  # the remaining columns, ids among them, as they were written
    summary: list[str]


def read_particles(
    file: File, columns: Sequence[str], clocks: Sequence[str], clock: Clock, horizon: float, spelling: Spelling
) -> Particles:
    """The time is in the first of the columns `clocks` that the file has."""
    if kind_of(file) == "xarray":
        sheet = read_trajectories(file, "problem.starts", Wanted(columns, others=clocks))
        sheet = _latest(without_disowned(sheet, [*columns, *clocks]), clocks, clock, horizon)
    else:
        expected = Sheet("the bridge", list(columns), [])  # which tells a header of numbers from a row of data
        sheet, _ = read_alike([spelling.open(file, "starts", [*columns, *clocks]), expected], None)
        sheet = without_disowned(sheet, [*columns, *clocks])
    if not len(sheet):
        raise InputError(f"{sheet.file} has a header but no particles")
    named = {sheet.find(name) for name in columns} - {None}
    time = next((i for name in clocks if (i := sheet.find(name)) is not None and i not in named), None)
    place = likely_coordinates(sheet, [time])
    if named or tuple(columns) != default_columns(len(place)):  # or else the bridge has no names of its own to look for
        place = coordinates(sheet, columns, [time])
    others: dict[str, np.ndarray] = {}
    for i, cells in enumerate(sheet.columns):
        if i != time and i not in place and cells.type != pa.null():
            # Text stays text, so that the id 007 keeps its zeros.
            plain = pa.types.is_floating(cells.type) or (pa.types.is_integer(cells.type) and not cells.null_count)
            others[unused(sheet.names[i], [*columns, *others])] = (cells if plain else sheet.text(i)).to_numpy()
    summary = [line.replace("(not used:", "(copied:") for line in Source.of(sheet, "particles", [time, *place]).lines]
    if time is None:
        return Particles(sheet.file, matrix(sheet, place), None, others, summary)
    times, span = times_on(clock, sheet, time), f"{clock.name(0)} to the horizon {clock.name(horizon)}"
    sheet.require((times >= 0) & (times <= horizon * ROUNDING), time, f"is not a time from {span}")
    return Particles(sheet.file, matrix(sheet, place), times.clip(max=horizon), others, summary)


def _latest(sheet: Sheet, clocks: Sequence[str], clock: Clock, horizon: float) -> Sheet:
    """Each trajectory's last observation within the horizon, with its age as the first of `clocks`."""
    found = [name for name in clocks if sheet.find(name) is not None] + cf.role(sheet.attributes, "time")
    if not found:
        return sheet
    column, label = sheet.index(found[0], "time"), sheet.index(cf.role(sheet.attributes, "id")[0], "id")
    (times,), (_, track) = read_times([(sheet, column)], None), sheet.labels(label)
    dated = clock.date and times.dtype.kind == "M"
    first = times[np.unique(track, return_index=True)[1]][track]
    elapsed = times - np.datetime64(clock.date) if dated else abs(times - first)  # a run may be backward
    ages = Spelling(clock.unit or "days").in_units(elapsed)
    order = np.lexsort((ages, (ages <= horizon * ROUNDING) | (not clocks), track))
    rows = order[np.r_[np.diff(track[order]) > 0, True]]
    sheet.notes.append(f"Each trajectory goes on from its last observation{' within the horizon' * bool(clocks)}.")
    sheet = replace(sheet.rows(rows), attributes={})
    if clocks:
        sheet.names[column], sheet.columns[column] = clocks[0], pa.chunked_array([ages[rows] + clock.origin])
    return sheet
