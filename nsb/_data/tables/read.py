"""problem=table: one file each for the starts, the deaths and the survivors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nsb._data.columns import options
from nsb._data.columns.events import event_name
from nsb._data.columns.longitudes import are_wrapped, find_longitude, in_one_range, longitude_note
from nsb._data.columns.missing import check_fills
from nsb._data.columns.numbers import matrix, weights_in
from nsb._data.columns.outliers import stray_values
from nsb._data.columns.roles import describe
from nsb._data.dataset import Dataset
from nsb._data.files.formats import File
from nsb._data.follow_up import refuse_stated_mass
from nsb._data.tables.death_rows import DeathRows, censoring_warning, default_horizon, to_cells_end, whole_cohort
from nsb._data.tables.death_times import death_times
from nsb._data.tables.grid import cell_sizes
from nsb._data.tables.sources import Table, open_tables, shared_coordinates
from nsb._problem.mass import Headcount, Timely, late_note, up_to_horizon
from nsb._util.errors import InputError


def read_table_problem(
    starts: File,
    deaths: File | None = None,
    survivors: File | None = None,
    killed_mass: float | None = None,
    horizon: float | None = None,
    time: str | None = "t",
    columns: Sequence[str] | None = None,
    weight: str | None = None,
    count: str | None = None,
    *,
    event: str | None = None,
    death_values: Any = None,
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
    The deaths may lack the coordinates, or with `time="none"` the times. With `event`, only their rows with one of
    `death_values` in that column are deaths, and the others are censored.
    The arguments from `date_format` on settle what the files leave open, as docs/data.md describes.
    """
    spelling = options.Spelling(encoding, decimal, date_format, time_unit)
    horizon, killed_mass = options.horizon_and_mass(horizon, killed_mass)
    if deaths is None and survivors is None and killed_mass is None:
        raise InputError("problem=table needs problem.deaths, problem.survivors or problem.killed_mass")
    if (count is not None and deaths is None) or (cell is not None and count is None):
        raise InputError("problem.count needs problem.deaths, and problem.cell needs problem.count")
    time, names = None if options.is_none(time) else str(time), options.column_names(columns)
    named_event = event_name(event, death_values)
    event = None if options.is_none(named_event) else named_event
    if event is not None:
        refuse_stated_mass(killed_mass)
        if deaths is None or time is None:
            raise InputError("problem.event needs problem.deaths with their times, or the killed mass is undetermined")
    files = {"deaths": deaths, "starts": starts, "survivors": survivors}
    codes = options.missing_codes(missing)
    tables = open_tables(files, spelling, time, names, weight, count, options.flag(header, "header"), event)
    names, places = shared_coordinates(tables, names)
    notes: list[str] = []
    lives = DeathRows.of(tables["deaths"], places["deaths"], death_values, codes, notes) if deaths else None
    tables = {
        what: lives.deaths if lives and what == "deaths" else each.complete(codes, places[what])
        for what, each in tables.items()
    }
    rows = {what: matrix(each.sheet, places[what]) for what, each in tables.items()}
    weights = {
        what: None if each.weight is None else weights_in(each.sheet, each.weight) for what, each in tables.items()
    }
    heads = {what: Headcount.of(what, len(rows[what]), weights[what]) for what in tables}
    _refuse_empty(tables, heads, killed_mass)

    placed = {what: own for what, own in rows.items() if places[what]}
    for axis in range(len(names)):
        check_fills([(tables[what].sheet, places[what][axis], own[:, axis]) for what, own in placed.items()], codes)
    _join_longitudes(tables, places, placed, find_longitude(names, longitude), notes)
    for what, each in tables.items():
        notes += stray_values(each.sheet, places[what], rows[what])
        if each.weight is not None and (own := weights[what]) is not None:
            check_fills([(each.sheet, each.weight, own)], codes, least=9999)  # counts span many powers of ten

    died = Timely(np.empty(0), np.empty((0, len(names))), None, None, 1.0)
    unit = date = followed = lost = None
    if lives and heads["deaths"].total:
        dead = tables["deaths"]
        centres = np.full((len(dead.sheet), 1 + len(names)), np.nan)
        centres[:, 1:] = placed.get("deaths", np.nan)
        if time is not None:
            times, unit, date = death_times(tables | {"deaths": lives.table}, spelling, origin, codes, notes)
            followed, centres[:, 0] = lives.follow_up(times), times[lives.dead]
        if time is None or "deaths" not in placed:
            notes.append(f"Only the {'places' if time is None else 'times'} of the deaths are known.")
        widths = None if count is None else cell_sizes(dead.sheet, dead.clock, centres, names, cell, notes)
        died = Timely(centres[:, 0], centres[:, 1:], weights["deaths"], widths, 1.0)
        if followed and widths is not None:
            followed = to_cells_end(followed, widths[:, 0].max())
    if followed and horizon is None and survivors is None:
        horizon = default_horizon(followed, died, heads["starts"], notes)
    if not horizon:
        raise InputError(f"problem.horizon must be given, since {_why_no_horizon(tables, time)}")
    if followed:
        if named_event is None:
            notes += censoring_warning(tables["deaths"], died.times, horizon)
        died = up_to_horizon(died.times, died.places, died.weights, died.cell, horizon)
        if event is not None:
            cohort = whole_cohort(followed, heads["starts"], horizon, notes)
            lost = cohort.censored(died, horizon, tables["deaths"].sheet.file)
    from_survivors = killed_mass is None and survivors is not None and not (deaths and heads["deaths"].total)
    if killed_mass is None and not lost:
        killed_mass = _counted_mass(tables, heads, from_survivors, notes)
    killed_mass = lost.killed_mass if lost else (killed_mass or 0.0) * died.share
    if died.share < 1:
        notes.append(late_note(died.share, horizon, killed_mass))
    notes.append(f"The horizon is {horizon:g}{f' {unit}' if unit else ''} and the killed mass is {killed_mass:.4g}.")

    tables |= {"deaths": lives.table} if lives else {}
    read = [describe(each.sheet, what, [each.clock, *places[what], *each.taken[1:]]) for what, each in tables.items()]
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
        censored=lost.times if lost else None,
        censored_weights=lost.weights if lost else None,
        mass_from_survivors=from_survivors,
        time_column=time or "t",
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


def _why_no_horizon(tables: dict[str, Table], time: str | None) -> str:
    if "survivors" in tables:
        return "there are survivors"
    if "deaths" not in tables:
        return "there are no deaths"
    if time is None:
        return "the times of death are not known"
    return f"{tables['deaths'].sheet.file} has no death after time 0"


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
