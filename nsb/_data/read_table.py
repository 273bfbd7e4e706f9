"""problem=table: one file each for the starts, the deaths and the survivors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from nsb._data import options
from nsb._data.columns import coordinates, describe, likely_coordinates
from nsb._data.dataset import Dataset
from nsb._data.formats import File
from nsb._data.sheet import Sheet
from nsb._problem.mass import Headcount, Timely, late_note, up_to_horizon
from nsb._util.errors import InputError
from nsb._util.names import default_columns


class _Source(NamedTuple):
    """A file, and its columns that are not coordinates."""

    sheet: Sheet
    clock: int | None
    weight: int | None


def read_table_problem(
    starts: File,
    deaths: File | None = None,
    survivors: File | None = None,
    killed_mass: float | None = None,
    horizon: float | None = None,
    time: str = "t",
    columns: Sequence[str] | None = None,
    weight: str | None = None,
    count: str | None = None,
    *,
    cell: Sequence[float] | None = None,
    origin: str | float | None = None,
    time_unit: str = "days",
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Dataset:
    """Read starts, and deaths (a column `time` and the starts' columns) or survivors or both.

    `weight` names a column of weights in any of the files. `count` names a column of the deaths that makes each row
    the centre of a grid cell, of widths `cell`. Time counts from `origin`, or from the starts' own time column.
    """
    spelling = options.Spelling(encoding, decimal, date_format, time_unit)
    horizon, killed_mass = options.horizon_and_mass(horizon, killed_mass)
    if deaths is None and survivors is None and killed_mass is None:
        raise InputError("problem=table needs problem.deaths, problem.survivors or problem.killed_mass")
    if (count is not None and deaths is None) or (cell is not None and count is None):
        raise InputError("problem.count needs problem.deaths, and problem.cell needs problem.count")
    time, names = str(time), options.column_names(columns)
    files = {"deaths": deaths, "starts": starts, "survivors": survivors}
    sources = _open(files, spelling, time, names, weight, count)
    names, places = _coordinates(sources, names)
    rows = {what: each.sheet.matrix(places[what]) for what, each in sources.items()}
    weights = {what: None if each.weight is None else each.sheet.weights(each.weight) for what, each in sources.items()}
    heads = {what: Headcount.of(what, len(rows[what]), weights[what]) for what in sources}
    for what in sources:
        if what != "deaths" and not heads[what].total:
            raise InputError(f"{sources[what].sheet.file} has no {what}: it has no rows, or their weights are all 0")

    notes: list[str] = []
    died = Timely(np.empty(0), np.empty((0, len(names))), None, None, 1.0)
    unit = date = None
    if deaths is not None and heads["deaths"].total:
        times, unit, date = _death_times(sources, spelling, origin, notes)
        widths = None if count is None else _cells(sources["deaths"], times, rows["deaths"], names, cell, notes)
        if horizon is None and survivors is None:
            horizon = float((times if widths is None else times + widths[:, 0] / 2).max())
            notes.append("No horizon is given, so it is the time of the last death.")
        if horizon:
            died = up_to_horizon(times, rows["deaths"], weights["deaths"], widths, horizon)
    if not horizon:
        raise InputError("problem.horizon must be given where there are survivors, or no death after time 0")
    from_survivors = killed_mass is None and survivors is not None and not (deaths and heads["deaths"].total)
    if killed_mass is None:
        killed_mass = _counted_mass(sources, heads, from_survivors, notes)
    killed_mass *= died.share
    if died.share < 1:
        notes.append(late_note(died.share, horizon, killed_mass))
    notes.append(f"The horizon is {horizon:g}{f' {unit}' if unit else ''} and the killed mass is {killed_mass:.4g}.")

    read = [describe(each.sheet, what, [each.clock, *places[what], each.weight]) for what, each in sources.items()]
    return Dataset(
        columns=tuple(names),
        horizon=horizon,
        killed_mass=killed_mass,
        starts=rows["starts"],
        death_times=died.times,
        death_places=died.places,
        survivors=rows.get("survivors"),
        start_weights=weights["starts"],
        death_weights=died.weights,
        survivor_weights=weights.get("survivors"),
        death_cell=died.cell,
        mass_from_survivors=from_survivors,
        time_column=time,
        time_unit=unit,
        time_origin=date,
        summary=(*(line for lines in read for line in lines), *notes),
    )


def _open(
    files: dict[str, Any], spelling: options.Spelling, time: str, names: list[str] | None, weight: Any, count: Any
) -> dict[str, _Source]:
    """The deaths are opened first: their header is known by its time column, and helps to find the others."""
    sources: dict[str, _Source] = {}
    hints = [time, *(names or []), *(str(each) for each in (weight, count) if each is not None)]
    for what, file in files.items():
        if file is None and what != "starts":
            continue
        sheet = spelling.open(file, what, hints)
        hints += sheet.names if sheet.named else []
        clock, scale = sheet.find(time), None if weight is None else sheet.find(str(weight))
        if what == "deaths":
            clock = 0 if clock is None and not sheet.named else sheet.index(time, "time")
            scale = scale if count is None else sheet.index(str(count), "count")
        elif clock is not None and sheet.names[clock] != time:
            # T may be a coordinate. It is the time t only if it is that in the deaths too.
            died = sources.get("deaths")
            clock = clock if died and died.sheet.find(sheet.names[clock]) == died.clock else None
        sources[what] = _Source(sheet, clock, scale)
    if weight is not None and all(each.sheet.find(str(weight)) is None for each in sources.values()):
        sources["starts"].sheet.index(str(weight), "weight")
    return {"starts": sources["starts"]} | sources


def _coordinates(sources: dict[str, _Source], names: list[str] | None) -> tuple[list[str], dict[str, list[int]]]:
    """The coordinates' names, and their columns in each file. The first file that has names supplies them."""
    if names is None:
        lead = next((each for each in sources.values() if each.sheet.named), sources["starts"])
        found = likely_coordinates(lead.sheet, [lead.clock, lead.weight])
        for each in sources.values():  # a column of the starts that is all gaps is a fault, not a remark
            shared = [each.sheet.names[i] for i in likely_coordinates(each.sheet, [each.clock, each.weight])]
            found += [i for name in shared if len(each.sheet) and (i := lead.sheet.find(name)) is not None]
        found = sorted(set(found) - {lead.clock, lead.weight})
        if not found:
            raise InputError(f"{lead.sheet.file} has no rows of numeric coordinates; it has columns {lead.sheet.names}")
        names = [lead.sheet.names[i] for i in found] if lead.sheet.named else list(default_columns(len(found)))
    return names, {what: coordinates(each.sheet, names, [each.clock, each.weight]) for what, each in sources.items()}


def _death_times(
    sources: dict[str, _Source], spelling: options.Spelling, origin: Any, notes: list[str]
) -> tuple[np.ndarray, str | None, str | None]:
    """The times since the start, with their unit and the date of the start if the file has dates."""
    starts, deaths = sources["starts"], sources["deaths"]
    assert deaths.clock is not None
    times = deaths.sheet.times(deaths.clock, spelling.date_format)
    zero = None
    if origin is not None:
        given = Sheet("problem.origin", ["origin"], [pa.chunked_array([[str(origin)]])])
        iso = str(origin)[4:5] == "-"
        zero = given.times(0, None if iso else spelling.date_format)[0]
    elif starts.clock is not None:
        released = starts.sheet.times(starts.clock, spelling.date_format)
        complaint = "differs from the first start's time; use problem=tracks, or set problem.origin to ignore it"
        starts.sheet.require(released == released[0], starts.clock, complaint)
        zero = released[0]
    if times.dtype.kind == "M" if zero is None else zero.dtype.kind != times.dtype.kind:
        kind = {"M": "dates", "m": "durations"}.get(times.dtype.kind, "numbers")
        raise InputError(
            f"{deaths.sheet.file}, column {deaths.sheet.names[deaths.clock]!r} holds {kind}, so problem.origin must "
            f"be the time of the starts in the same form, but got {zero}"
        )
    if zero is not None:
        notes.append(f"Time counts from {zero}.")
    elapsed = spelling.in_units(times if zero is None else times - zero)
    deaths.sheet.require(elapsed >= 0, deaths.clock, f"is before the start, at {0 if zero is None else zero}")
    return elapsed, spelling.unit_of(times), str(zero) if times.dtype.kind == "M" else None


def _cells(
    deaths: _Source, times: np.ndarray, places: np.ndarray, names: list[str], cell: Any, notes: list[str]
) -> np.ndarray:
    """The widths of the grid's cells: as stated, or else the spacing of their centres."""
    assert deaths.clock is not None
    axes = [deaths.sheet.names[deaths.clock], *names]
    if cell is None:
        widths = [_spacing(deaths.sheet, *each) for each in zip(axes, [times, *places.T], strict=True)]
        widths[0] = widths[0] or 2 * times[0]
    else:
        widths = [options.number(each, "cell", "positive", lambda value: value > 0) for each in options.listed(cell)]
        if len(widths) != len(axes):
            raise InputError(f"problem.cell must give a width for each of {axes}, but got {widths}")
    complaint = f"cannot be the centre of a cell of duration {widths[0]:g}; give centres, or set problem.cell"
    deaths.sheet.require((times > 0) & (times >= 0.48 * widths[0]), deaths.clock, complaint)
    notes.append(f"The deaths are counts in cells of size {' × '.join(f'{each:g}' for each in widths)}.")
    cells = np.tile(widths, (len(times), 1))
    cells[:, 0] = np.minimum(cells[:, 0], 2 * times)  # a rounded centre must not push its cell before time 0
    return cells


def _spacing(sheet: Sheet, name: str, centres: np.ndarray) -> float:
    gaps = np.diff(np.unique(centres))
    gaps = gaps[gaps > 1e-6 * gaps.max(initial=0)]  # one centre may be spelled with two roundings
    if not len(gaps):
        return 0.0
    steps = gaps / gaps.min()
    if (abs(steps - steps.round()) > 0.05 * steps).any() or steps.round().sum() > 1e3 * len(gaps):
        raise InputError(
            f"{sheet.file}, column {name!r}: the cell centres are not evenly spaced (gaps from {gaps.min():g} to "
            f"{gaps.max():g}); set problem.cell, or use problem.weight for deaths that are not on a grid"
        )
    return float(gaps.sum() / steps.round().sum())


def _counted_mass(sources: dict[str, _Source], heads: dict[str, Headcount], lost: bool, notes: list[str]) -> float:
    if lost:
        notes.append(
            f"If the prior kills, the killed mass is the share lost: {heads['survivors']} of {heads['starts']}."
        )
        return max(0.0, 1 - heads["survivors"].total / heads["starts"].total)
    try:
        mass = heads["deaths"].share_of(heads["starts"]) if heads["deaths"].total else 0.0
    except InputError as error:
        files = f"{sources['deaths'].sheet.file} and {sources['starts'].sheet.file}"
        raise InputError(f"{files}: {error}".replace("state killed_mass", "set problem.killed_mass")) from None
    notes.append(f"No killed mass is given, so it is {heads['deaths']} over {heads['starts']}.")
    return mass
