"""Who dies in a time course: by the shares that problem.alive states, and by a table of deaths."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from nsb._data.columns import options
from nsb._data.columns.clocks import OwnClock
from nsb._data.dataset import Dataset
from nsb._data.files.agreement import read_alike
from nsb._data.files.formats import File
from nsb._data.files.sheet import Sheet
from nsb._data.snapshots.rows import has_no_time
from nsb._data.tables.read import read_table_problem
from nsb._util.errors import InputError
from nsb._util.names import unused


def stated_alive(alive: Any, clock: OwnClock) -> dict[float, float]:
    """The shares by elapsed time. With one for the first snapshot, they may be counts or percentages."""
    if alive is None:
        return {}
    if isinstance(alive, Mapping):
        pairs = [(clock.elapsed(key, "each time of problem.alive"), value) for key, value in alive.items()]
    elif isinstance(alive, list | tuple) and len(alive) == len(clock.times):
        pairs = list(zip(clock.times, alive, strict=True))
    else:
        raise InputError(
            "problem.alive must be {time: share, ...}, or a list with a share for each snapshot "
            f"({clock.listed()}), but got {alive!r}"
        )
    shares: dict[float, float] = {}
    for t, value in pairs:
        if t in shares or t < 0:
            fault = "twice" if t in shares else f"before the first snapshot, {clock.name(0)}"
            raise InputError(f"problem.alive has the time {clock.name(t)} {fault}")
        shares[t] = options.number(value, f"alive at {clock.name(t)}", "a share from 0", lambda share: share >= 0)
    whole = shares.pop(0.0, 1.0)
    earlier, before = 0.0, whole
    for t, share in sorted(shares.items()):
        if share > before * (1 + 1e-6):
            raise InputError(
                f"problem.alive rises from {before:g} at {clock.name(earlier)} to {share:g} at {clock.name(t)}; "
                "populations that grow are out of scope"
            )
        earlier, before = t, share
    if not whole:
        raise InputError(f"problem.alive is 0 at the first snapshot, {clock.name(0)}")
    return {t: min(share / whole, 1.0) for t, share in sorted(shares.items())}


def read_deaths(
    file: File,
    time: str,
    living: Dataset,
    clock: OwnClock,
    killed_mass: float | None,
    by_horizon: float | None,
    spelling: options.Spelling,
    keys: dict[str, Any],
) -> Dataset:
    """The starts of `living` with these deaths, as problem=table reads them with its `keys`.

    `by_horizon` is the share that dies by then, which stands in for a `killed_mass` that is not stated.
    """
    names = list(living.columns)
    starts = Sheet("the first snapshot", names, [pa.chunked_array([np.array(each)]) for each in living.starts.T])
    hints = [time, *names, *(str(keys[key]) for key in ("event", "count", "weight") if keys[key] is not None)]
    sheet, _ = read_alike([spelling.open(file, "deaths", hints), starts], keys["header"])
    if not options.is_none(time):
        sheet, time = _with_elapsed_times(sheet, time, names, clock, keys["missing"])

    def read(mass: float | None) -> Dataset:
        deaths = replace(sheet, notes=list(sheet.notes), headless=False)
        return read_table_problem(starts, deaths, None, mass, living.horizon, time, names, longitude=False, **keys)

    if killed_mass is None and by_horizon is not None and (keys["event"] is None or options.is_none(keys["event"])):
        timely = read(1.0).killed_mass
        killed_mass = min(by_horizon / timely, 1.0) if timely else by_horizon
    dataset = read(killed_mass)
    # The first sentence is of the starts, and the last of the horizon.
    return replace(dataset, summary=tuple(map(clock.retold, dataset.summary[1:-1])))


def _with_elapsed_times(sheet: Sheet, time: str, names: list[str], clock: OwnClock, missing: Any) -> tuple[Sheet, str]:
    """The sheet with its times counted from the first snapshot, and the name of their column."""
    try:
        column = sheet.index(time, "death_time") if sheet.named or time.isdigit() else 0
    except InputError as error:
        raise InputError(f"{error}; set problem.death_time=none if the times of death are not known") from None
    if not len(sheet):
        return sheet, time
    codes = options.missing_codes(missing)
    gaps = has_no_time(sheet, column, codes)
    if not codes.stated:
        sheet.require(~gaps, column, "is no time", "set problem.missing=[] to skip rows with a gap")
    sheet = sheet.without(gaps, "with no time")
    elapsed = clock.read(sheet, column)
    sheet.require(elapsed >= -1e-6 * clock.times[-1], column, f"is before the first snapshot, at {clock.name(0)}")
    columns, called = list(sheet.columns), list(sheet.names)
    columns[column], called[column] = pa.chunked_array([elapsed.clip(min=0)]), unused(called[column], names)
    return replace(sheet, names=called, columns=columns), called[column]
