"""problem=table: one file each for the starts, the deaths and the survivors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nsb._data.columns import options
from nsb._data.columns.events import Flags
from nsb._data.columns.longitudes import are_wrapped, find_longitude, in_one_range, longitude_note
from nsb._data.columns.missing import check_fills
from nsb._data.columns.numbers import matrix, weights_in
from nsb._data.columns.outliers import stray_values
from nsb._data.columns.roles import Source, metadata_warning
from nsb._data.dataset import Dataset, closing
from nsb._data.files.formats import File
from nsb._data.follow_up import censored, refuse_stated_mass
from nsb._data.tables.death_rows import DeathRows, piled_up, to_cells_end
from nsb._data.tables.death_times import death_times, unused_releases
from nsb._data.tables.grid import cell_sizes
from nsb._data.tables.marks import release_times, source_labels, wall_flags
from nsb._data.tables.one_table import open_lives, repeated_ids
from nsb._data.tables.sources import Table, open_tables, shared_coordinates, with_free_columns
from nsb._problem.clock import Clock
from nsb._problem.mass import ROUNDING, Headcount, Timely, late_note, up_to_horizon
from nsb._util.errors import InputError


def read_table_problem(
    starts: File,
    deaths: File | None = None,
    survivors: File | None = None,
    killed_mass: float | None = None,
    horizon: Any = None,
    time: str | None = "t",
    columns: Sequence[str] | None = None,
    weight: str | None = None,
    count: str | None = None,
    *,
    event: str | None = None,
    death_values: Any = None,
    censored_values: Any = None,
    entry: str | None = None,
    start_time: str | None = None,
    source: str | None = None,
    fit_sources: bool = False,
    on_wall: str | None = None,
    free: bool = False,
    cell: Sequence[float] | None = None,
    origin: str | float | None = None,
    longitude: str | bool | None = None,
    clock: Clock | None = None,
    births: bool = False,
    **spelled: Any,
) -> Dataset:
    """Read starts, and deaths (a column `time` and the starts' columns) or survivors or both.

    docs/data.md explains each argument as a key. A time course gives its `clock`, which is no key. Nor is `births`,
    which lets more die than start.
    """
    spelling = options.Spelling(**spelled)
    killed_mass, flags = options.killed_mass(killed_mass, births), Flags.of(event, death_values, censored_values)
    alone = deaths is None and survivors is None and killed_mass is None
    if alone and event is None and entry is None:
        raise InputError(
            "problem=table needs problem.deaths, problem.survivors or problem.killed_mass, or problem.event if each "
            "row of the starts is a whole life"
        )
    if (count is not None and deaths is None) or (cell is not None and count is None):
        raise InputError("problem.count needs problem.deaths, and problem.cell needs problem.count")
    time, names = None if options.is_none(time) else str(time), options.column_names(columns)
    event, entry = (None if options.is_none(each) else str(each) for each in (event, entry))
    if key := "event" if event else entry and "entry":
        refuse_stated_mass(killed_mass, key)
    one_table = alone or (deaths is None and bool(key))
    if (key or one_table) and time is None:
        needs = "needs problem.deaths with their times"
        raise InputError(f"problem.{key or 'event'} {needs}, or the killed mass is undetermined")
    if one_table and survivors is not None:
        raise InputError(f"problem.{key} needs problem.deaths, since one table of lives takes no problem.survivors")
    if entry and count is not None:
        raise InputError("problem.entry needs a row for each life, or problem.weight, but problem.count makes a grid")
    marks = _marks(
        {"start_time": start_time, "source": source, "on_wall": on_wall}, fit_sources, deaths, key, one_table
    )
    files = {"deaths": deaths, "starts": starts, "survivors": survivors}
    codes, guessed = spelling.codes, names is None
    lacking: dict[str, list[int]] = {}
    if options.flag(free, "free") and (one_table or count is not None):
        raise InputError("problem.free needs the starts and the ends in two tables, and no problem.count")
    if one_table:
        keys = {"time": time, "weight": weight, "event": event, "entry": entry}
        tables, names, places = open_lives(starts, spelling, names, keys, origin)
    else:
        roles = time, weight, count, event, entry
        tables = open_tables(files, spelling, names, roles, "death_time" if clock else "time", marks)
        if free:
            tables, names, lacking = with_free_columns(tables, names)
        names, places = shared_coordinates(tables, names)
    notes = metadata_warning(tables["starts"].sheet.file, names) if guessed else []
    lives = DeathRows.of(tables["deaths"], places["deaths"], flags, codes) if "deaths" in tables else None
    tables = {
        what: lives.deaths if lives and what == "deaths" else each.complete(codes, places[what])
        for what, each in tables.items()
    }
    rows = {what: matrix(each.sheet, places[what]) for what, each in tables.items()}
    weights = {what: None if own.weight is None else weights_in(own.sheet, own.weight) for what, own in tables.items()}
    heads = {what: Headcount.of(what, len(rows[what]), weights[what]) for what in tables}
    notes += _check_empty(tables, heads, killed_mass)

    placed = {what: own for what, own in rows.items() if places[what]}
    for axis in range(len(names)):
        check_fills([(tables[what].sheet, places[what][axis], own[:, axis]) for what, own in placed.items()], codes)
    _join_longitudes(tables, places, placed, find_longitude(names, longitude), notes)
    for what, each in tables.items():
        notes += stray_values(each.sheet, places[what], rows[what])
        if each.weight is not None and (own := weights[what]) is not None:
            check_fills([(each.sheet, each.weight, own)], codes, least=9999)  # counts span many powers of ten

    for what, axes in lacking.items():
        rows[what][:, axes] = np.nan
        notes.append(f"The {what} lack {', '.join(names[axis] for axis in axes)}, which the bridge leaves free there.")

    found: dict[str, Any] = {"fit_sources": bool(fit_sources)}
    released = None
    if "start_time" in marks:
        found["start_times"], released, origin = release_times(tables["starts"], spelling, origin)
    if "source" in marks:
        found["start_sources"] = source_labels(tables["starts"])
    died, followed = Timely(np.empty(0), np.empty((0, len(names))), None, None, 1.0), None
    if lives and heads["deaths"].total:
        dead = tables["deaths"]
        centres = np.full((len(dead.sheet), 1 + len(names)), np.nan)
        centres[:, 1:] = placed.get("deaths", np.nan)
        if time is not None:
            if origin is None and clock is None and tables["starts"].clock is None and released is None:
                notes += unused_releases(lives.table if one_table else tables["starts"], places["starts"], guessed)
            times, entries, clock = death_times(tables | {"deaths": lives.table}, spelling, origin, clock, notes)
            followed, centres[:, 0] = lives.lives(times, entries), times[lives.dead]
        if time is None or "deaths" not in placed:
            notes.append(f"Only the {'places' if time is None else 'times'} of the deaths are known.")
        widths = None if count is None else cell_sizes(dead.sheet, dead.clock, centres, names, cell, notes)
        died = Timely(centres[:, 0], centres[:, 1:], weights["deaths"], widths, 1.0)
        if followed and widths is not None:
            followed = to_cells_end(followed, widths[:, 0].max())
    horizon = options.horizon(
        horizon, clock := clock or released or Clock(column="t" if not time or time.isdigit() else time)
    )
    if followed and horizon is None and survivors is None:
        last = float((died.times if died.cell is None else died.times + died.cell[:, 0] / 2).max())
        whole, _ = followed.completed(heads["starts"].total, last, clock, "problem.horizon")
        horizon, note = whole.horizon(last, "the time of the last death")
        notes.append(note)
    if not horizon:
        why = f"{lives.table.sheet.file} has no death after 0" if lives and time else "the times of death are not known"
        raise InputError(f"problem.horizon must be given, since {why if survivors is None else 'there are survivors'}")
    found |= {"reasons": lives.reasons} if lives and lives.reasons else {}
    if "start_time" in marks:
        timely, starting = found["start_times"] <= horizon * ROUNDING, tables["starts"]
        starting.sheet.require(timely, starting.start_time or 0, f"is after the horizon {clock.name(horizon)}")
    if "on_wall" in marks and len(died.times):
        on_walls = wall_flags(tables["deaths"])[:, None]
        kept = up_to_horizon(died.times, on_walls, died.weights, died.cell, horizon).places if followed else on_walls
        found["on_wall"] = kept[:, 0]
    if followed:
        died = up_to_horizon(died.times, died.places, died.weights, died.cell, horizon)
    from_survivors = killed_mass is None and survivors is not None and not (lives and heads["deaths"].total)
    if lives:
        place = places["starts" if one_table else "deaths"]
        notes += lives.warnings(flags, place, guessed, followed) + (repeated_ids(lives.table) if one_table else [])
    if followed and flags.event is None:
        notes += piled_up(followed, tables["deaths"].sheet.file, horizon, clock)
    if followed and key:
        followed, remarks = followed.completed(heads["starts"].total, horizon, clock, "problem.horizon")
        notes += remarks
        found |= censored(followed, died, horizon, clock, tables["deaths"].sheet.file, notes)
    else:
        found["mass_is_counted"] = killed_mass is None and not from_survivors
        if killed_mass is None:
            killed_mass = _counted_mass(tables, heads, from_survivors, births, notes)
        found["killed_mass"] = killed_mass * died.share
    if died.share < 1:
        notes.append(late_note(died.share, clock.name(horizon), found["killed_mass"]))
    if lives and one_table:
        tables, places = {"lives": lives.table}, {"lives": places["starts"]}
    elif lives:
        tables["deaths"] = lives.table
    if births and survivors is not None:
        found["alive"] = {horizon: heads["survivors"].share_of(heads["starts"], births)}
    known = not (births and from_survivors)
    notes.append(closing(horizon, clock, found["killed_mass"] if known else None, found.get("alive", {}).get(horizon)))
    sources = [Source.of(own.sheet, what, [own.clock, *places[what], *own.taken[1:]]) for what, own in tables.items()]
    return Dataset(
        columns=tuple(names),
        horizon=horizon,
        starts=rows["starts"],
        death_times=died.times,
        death_places=died.places,
        survivors=rows.get("survivors"),
        start_weights=weights["starts"],
        death_weights=died.weights,
        survivor_weights=weights.get("survivors"),
        death_cell=died.cell,
        mass_from_survivors=from_survivors,
        births=births,
        mass_is_known=known,
        clock=clock,
        sources=tuple(sources),
        summary=(*(line for each in sources for line in each.lines), *notes),
        **found,
    )


def _marks(named: dict[str, Any], fit_sources: Any, deaths: Any, censoring: Any, one_table: bool) -> dict[str, str]:
    """Those that are given, once they are known to go with the other keys."""
    marks = {key: str(name) for key, name in named.items() if name is not None and not options.is_none(name)}
    if options.flag(fit_sources, "fit_sources") and "source" not in marks:
        raise InputError("problem.fit_sources needs problem.source, the column that names the source of each start")
    if "on_wall" in marks and deaths is None:
        raise InputError("problem.on_wall names a column of problem.deaths, which is not given")
    if marks and one_table:
        raise InputError(f"problem.{next(iter(marks))} needs the starts and the deaths in two tables")
    if "start_time" in marks and censoring:
        raise InputError(f"problem.start_time does not go with problem.{censoring}, for which the times must be ages")
    return marks


def _check_empty(tables: dict[str, Table], heads: dict[str, Headcount], killed_mass: float | None) -> list[str]:
    """A file of deaths may be empty if nothing else says that some die, but an export may also have failed."""
    found = []
    lost = "survivors" in heads and heads["survivors"].total < heads["starts"].total
    for what, each in tables.items():
        said = f"{each.sheet.file} has no {what}: it has no rows, or their weights are all 0"
        if not heads[what].total and what != "deaths":
            raise InputError(said)
        if not heads[what].total and (lost if killed_mass is None else killed_mass):
            why = f"the killed mass is {killed_mass:g}" if killed_mass else "there are fewer survivors than starts"
            raise InputError(f"{said}, but {why}; leave out problem.deaths to train on the killed mass alone")
        if not heads[what].total and killed_mass is None:
            found.append(f"Warning: {said}, so the killed mass is 0; if nobody dies, set problem.killed_mass=0.")
    return found


def _join_longitudes(tables: dict[str, Table], places: dict, rows: dict, axis: int | None, notes: list[str]) -> None:
    """Give the longitudes of all the files one range, in place."""
    if axis is None or not are_wrapped(written := np.concatenate([each[:, axis] for each in rows.values()])):
        return
    lon = in_one_range(written, rows["starts"][:, axis])
    for what, own in zip(rows, np.split(lon, np.cumsum([len(each) for each in rows.values()])), strict=False):
        if (moved := own != rows[what][:, axis]).any():
            sheet, column = tables[what].sheet, places[what][axis]
            notes.append(longitude_note(sheet.names[column], sheet.where(int(moved.argmax()), column), lon))
            rows[what][:, axis] = own


def _counted_mass(
    tables: dict[str, Table], heads: dict[str, Headcount], lost: bool, births: bool, notes: list[str]
) -> float:
    if lost and births:
        return 0.0
    if lost:
        left, starts = heads["survivors"], heads["starts"]
        notes.append(f"If the prior kills, the killed mass is the share lost: {left} of {starts}.")
        return max(0.0, 1 - left.total / starts.total)
    try:
        mass = heads["deaths"].share_of(heads["starts"], births) if heads["deaths"].total else 0.0
    except InputError as error:
        files = f"{tables['deaths'].sheet.file} and {tables['starts'].sheet.file}"
        raise InputError(f"{files}: {error}".replace("state killed_mass", "set problem.killed_mass")) from None
    notes.append(f"No killed mass is given, so it is {heads['deaths']} over {heads['starts']}.")
    return mass
