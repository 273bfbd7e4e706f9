"""The columns that say when each start is released, from which source, and which deaths are on a wall."""

from typing import Any

import numpy as np

from nsb._data.columns import options
from nsb._data.columns.times import read_times
from nsb._data.tables.death_times import from_origin
from nsb._data.tables.sources import Table
from nsb._problem.clock import Clock
from nsb._spelling.labels import plain_number
from nsb._util.names import fold

_FLAGS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def release_times(starts: Table, spelling: options.Spelling, origin: Any) -> tuple[np.ndarray, Clock, Any]:
    """The times since the origin, their clock, and that origin. Numbers count from 0, and dates from the first."""
    assert starts.start_time is not None
    (times,) = read_times([(starts.sheet, starts.start_time)], spelling.date_format)
    if origin is None and times.dtype.kind == "M":
        origin = str(times.min())
    (elapsed,), clock = from_origin(
        starts._replace(clock=None), starts.sheet, [starts.start_time], spelling, origin, []
    )
    return elapsed, clock, origin


def source_labels(starts: Table) -> np.ndarray:
    """As whole numbers if all are written so, and otherwise as text."""
    assert starts.source is not None
    labels, codes = starts.sheet.labels(starts.source)
    starts.sheet.require(labels.astype(bool)[codes], starts.source, "names no source (problem.source)")
    whole = all(each.lstrip("-").isdecimal() and str(int(each)) == each for each in labels)
    return np.array([int(each) for each in labels] if whole else labels.astype(str))[codes]


def wall_flags(deaths: Table) -> np.ndarray:
    assert deaths.on_wall is not None
    labels, codes = deaths.sheet.labels(deaths.on_wall)
    words = [fold(each) if (number := plain_number(each)) is None else f"{number:g}" for each in map(str, labels)]
    known = np.array([each in _FLAGS for each in words])
    deaths.sheet.require(known[codes], deaths.on_wall, "is not true or false, 1 or 0, or yes or no (problem.on_wall)")
    return np.array([_FLAGS[each] for each in words])[codes]
