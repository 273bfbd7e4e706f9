"""problem=table: one file each for the starts, the deaths and the survivors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from nsb._data import options
from nsb._data.columns import describe
from nsb._data.dataset import Dataset
from nsb._data.formats import File
from nsb._data.grid import cell_sizes
from nsb._data.longitudes import are_wrapped, find_longitude, in_one_range, longitude_note
from nsb._data.missing import Codes, check_fills
from nsb._data.outliers import stray_values
from nsb._data.sheet import Sheet
from nsb._data.sources import Table, open_tables, shared_coordinates
from nsb._data.times import read_times
from nsb._problem.mass import Headcount, Timely, late_note, up_to_horizon
from nsb._util.errors import InputError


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
    header: bool | None = None,
    missing: Sequence[str | float] | None = None,
    longitude: str | bool | None = None,
) -> Dataset:
    """Read starts, and deaths (a column `time` and the starts' columns) or survivors or both.

    `weight` names a column of weights in any of the files. `count` names a column of the deaths that makes each row
    the centre of a grid cell, of widths `cell`. Time counts from `origin`, or from the starts' own time column.
    The arguments from `date_format` on settle what the files leave open, as docs/data.md describes.
    """
    spelling = options.Spelling(encoding, decimal, date_format, time_unit)
    horizon, killed_mass = options.horizon_and_mass(horizon, killed_mass)
    if deaths is None and survivors is None and killed_mass is None:
        raise InputError("problem=table needs problem.deaths, problem.survivors or problem.killed_mass")
    if (count is not None and deaths is None) or (cell is not None and count is None):
        raise InputError("problem.count needs problem.deaths, and problem.cell needs problem.count")
    time, names = str(time), options.column_names(columns)
    files = {"deaths": deaths, "starts": starts, "survivors": survivors}
    codes = options.missing_codes(missing)
    tables = open_tables(files, spelling, time, names, weight, count, options.flag(header, "header"))
    names, places = shared_coordinates(tables, names)
    tables = {what: each.complete(codes, places[what]) for what, each in tables.items()}
    rows = {what: each.sheet.matrix(places[what]) for what, each in tables.items()}
    weights = {what: None if each.weight is None else each.sheet.weights(each.weight) for what, each in tables.items()}
    heads = {what: Headcount.of(what, len(rows[what]), weights[what]) for what in tables}
    _refuse_empty(tables, heads, killed_mass)

    notes: list[str] = []
    for axis in range(len(names)):
        check_fills([(each.sheet, places[what][axis], rows[what][:, axis]) for what, each in tables.items()], codes)
    _join_longitudes(tables, places, rows, find_longitude(names, longitude), notes)
    for what, each in tables.items():
        notes += stray_values(each.sheet, places[what], rows[what])
        if each.weight is not None and (own := weights[what]) is not None:
            check_fills([(each.sheet, each.weight, own)], codes, least=9999)  # counts span many powers of ten
    died = Timely(np.empty(0), np.empty((0, len(names))), None, None, 1.0)
    unit = date = None
    if deaths is not None and heads["deaths"].total:
        times, unit, date = _death_times(tables, spelling, origin, codes, notes)
        sheet, clock, _ = tables["deaths"]
        assert clock is not None
        notes += stray_values(sheet, [clock], times[:, None])
        widths = None if count is None else cell_sizes(sheet, clock, times, rows["deaths"], names, cell, notes)
        if horizon is None and survivors is None:
            horizon = float((times if widths is None else times + widths[:, 0] / 2).max())
            notes.append("No horizon is given, so it is the time of the last death.")
        if horizon:
            died = up_to_horizon(times, rows["deaths"], weights["deaths"], widths, horizon)
    if not horizon:
        why = f"{tables['deaths'].sheet.file} has no death after time 0" if deaths else "there are no deaths"
        raise InputError(f"problem.horizon must be given, since {'there are survivors' if survivors else why}")
    from_survivors = killed_mass is None and survivors is not None and not (deaths and heads["deaths"].total)
    if killed_mass is None:
        killed_mass = _counted_mass(tables, heads, from_survivors, notes)
    killed_mass *= died.share
    if died.share < 1:
        notes.append(late_note(died.share, horizon, killed_mass))
    notes.append(f"The horizon is {horizon:g}{f' {unit}' if unit else ''} and the killed mass is {killed_mass:.4g}.")

    read = [describe(each.sheet, what, [each.clock, *places[what], each.weight]) for what, each in tables.items()]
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


def _refuse_empty(tables: dict[str, Table], heads: dict[str, Headcount], killed_mass: float | None) -> None:
    lost = "survivors" in heads and heads["survivors"].total < heads["starts"].total
    for what, each in tables.items():
        said = f"{each.sheet.file} has no {what}: it has no rows, or their weights are all 0"
        if not heads[what].total and what != "deaths":
            raise InputError(said)
        if not heads[what].total and (lost if killed_mass is None else killed_mass):
            why = (
                "there are fewer survivors than starts"
                if killed_mass is None
                else f"the killed mass is {killed_mass:g}"
            )
            raise InputError(f"{said}, but {why}; leave out problem.deaths to train on the killed mass alone")


def _join_longitudes(
    tables: dict[str, Table],
    places: dict[str, list[int]],
    rows: dict[str, np.ndarray],
    axis: int | None,
    notes: list[str],
) -> None:
    """Give the longitudes of all the files one range, in place."""
    if axis is None or not are_wrapped(written := np.concatenate([each[:, axis] for each in rows.values()])):
        return
    lon = in_one_range(written, rows["starts"][:, axis])
    for what, own in zip(rows, np.split(lon, np.cumsum([len(each) for each in rows.values()])), strict=False):
        if (moved := own != rows[what][:, axis]).any():
            sheet, column = tables[what].sheet, places[what][axis]
            notes.append(longitude_note(sheet.names[column], sheet.where(int(moved.argmax()), column), lon))
            rows[what][:, axis] = own


def _shown(time: Any) -> str:
    return str(time.astype("m8[us]").item() if isinstance(time, np.timedelta64) else 0 if time is None else time)


def _death_times(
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
    return elapsed, spelling.unit_of(times), str(zero) if times.dtype.kind == "M" else None


def _counted_mass(tables: dict[str, Table], heads: dict[str, Headcount], lost: bool, notes: list[str]) -> float:
    if lost:
        notes.append(
            f"If the prior kills, the killed mass is the share lost: {heads['survivors']} of {heads['starts']}."
        )
        return max(0.0, 1 - heads["survivors"].total / heads["starts"].total)
    try:
        mass = heads["deaths"].share_of(heads["starts"]) if heads["deaths"].total else 0.0
    except InputError as error:
        files = f"{tables['deaths'].sheet.file} and {tables['starts'].sheet.file}"
        raise InputError(f"{files}: {error}".replace("state killed_mass", "set problem.killed_mass")) from None
    notes.append(f"No killed mass is given, so it is {heads['deaths']} over {heads['starts']}.")
    return mass
