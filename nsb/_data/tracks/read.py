"""problem=tracks: one long table, with a row for each track at each time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsb._data.columns import options
from nsb._data.columns.longitudes import are_wrapped, find_longitude, in_one_range, longitude_note, unwrapped
from nsb._data.columns.missing import Codes, check_fills, complete_rows, labelled_rows
from nsb._data.columns.numbers import matrix
from nsb._data.columns.outliers import stray_values
from nsb._data.columns.roles import (
    coordinates,
    describe,
    is_running_number,
    likely_coordinates,
    refuse_unread,
    without_counters,
)
from nsb._data.columns.times import read_times
from nsb._data.dataset import Dataset
from nsb._data.files.agreement import read_alike
from nsb._data.files.formats import File
from nsb._data.files.sheet import Sheet
from nsb._data.files.trajectories import is_trajectories, read_trajectories
from nsb._data.follow_up import refuse_stated_mass
from nsb._data.tracks import boundaries
from nsb._data.tracks.deaths import LAST_TIME, EventKeys, event_times, refuse_unplaced_deaths, until_death
from nsb._data.tracks.fixes import Fixes
from nsb._data.tracks.remarks import censoring, jumps, oddities, unnamed_event_time
from nsb._data.whole_tracks import Tracks
from nsb._problem.mass import Timely, up_to_horizon
from nsb._util.errors import InputError
from nsb._util.names import default_columns


def read_tracks_problem(
    file: File,
    id: str | Sequence[str] = "id",
    time: str | Sequence[str] = "t",
    columns: Sequence[str] | None = None,
    horizon: float | None = None,
    killed_mass: float | None = None,
    survivors: bool = False,
    *,
    holdout: float = 0.0,
    seed: int = 0,
    event: str | None = None,
    death_values: Any = None,
    event_time: str | None = None,
    time_unit: str = "days",
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    missing: Sequence[str | float] | None = None,
    longitude: str | bool | None = None,
    max_gap: float | None = None,
    ties: str | None = None,
    stranded: bool | None = None,
) -> Dataset:
    """Read tracks: the first row of each is a start, and its last a death unless it outlasts the horizon.

    `survivors=True` also fixes where the others are at the horizon. `holdout` leaves that share of the tracks,
    chosen by `seed`, out of the problem. A stated `killed_mass` replaces the share that ends by the horizon.
    With `event`, a track dies only if that column has one of `death_values`, and is otherwise censored. Either
    happens at its last row, or at the time in the column `event_time`.
    The arguments from `date_format` on settle what a file leaves open, as docs/data.md describes.
    """
    spelling = options.Spelling(encoding, decimal, date_format, time_unit)
    horizon, killed_mass = options.horizon_and_mass(horizon, killed_mass)
    holdout = options.number(holdout, "holdout", "at least 0 and below 1", lambda value: 0 <= value < 1)
    seed = int(options.number(seed, "seed", "a whole number from 0", lambda value: value >= 0 and value % 1 == 0))
    survivors, stranded = bool(options.flag(survivors, "survivors")), options.flag(stranded, "stranded")
    if max_gap is not None:
        max_gap = options.number(max_gap, "max_gap", "a positive number", lambda value: value > 0)
    if ties not in (None, "average", "split"):
        raise InputError(f"problem.ties must be average or split, but got {ties!r}")
    names = options.column_names(columns)
    ids, clocks = options.column_names(id, "id") or ["id"], options.column_names(time, "time") or ["t"]

    keys = EventKeys.of(event, death_values, event_time)
    if not options.is_none(keys.event):
        refuse_stated_mass(killed_mass)
    codes, header = options.missing_codes(missing), options.flag(header, "header")

    if is_trajectories(file):
        sheet, ids, clocks, names = read_trajectories(file, ids, clocks, names, keys)
    else:
        (sheet,) = read_alike([spelling.open(file, "file", [*ids, *clocks, *(names or []), *keys.names])], header)
    marks = keys.columns(sheet)
    roles = [sheet.index(name, "id") for name in ids], [sheet.index(name, "time") for name in clocks]
    fixes = _read_fixes(sheet, *roles, names, marks, codes, date_format)
    names = names or [sheet.names[i] for i in fixes.place]

    notes: list[str] = []
    fixes = boundaries.past_midnight(fixes.by_track(), date_format, notes)
    fixes = boundaries.in_order(fixes, ties, notes)
    fixes = boundaries.at_gaps(fixes, max_gap, spelling.in_units, notes)
    fixes = _continuous(fixes, find_longitude(names, longitude), notes)
    last_time = fixes.times.max()
    dead = None
    if marks:
        refuse_unplaced_deaths(sheet, fixes.sheet, roles[0], marks[0], death_values, codes)
        fixes, dead = until_death(fixes, marks[0], death_values, codes, notes)
    if keys.event_time is None:
        fixes = boundaries.until_stranded(fixes, stranded, notes, dead)
    if keys.event == LAST_TIME:
        dead = fixes.times[fixes.last] < last_time
        notes.append(f"{(~dead).sum():,} of {len(dead):,} tracks run to the last time in the file, and are censored.")
    tracks = Tracks.gather(fixes.labels, fixes.track, fixes.times, fixes.x)
    tracks = replace(tracks, times=spelling.in_units(tracks.times), censored=None if dead is None else ~dead)
    if keys.event_time is not None:
        tracks = replace(tracks, event_times=event_times(fixes, marks[1], spelling, codes, notes))
    elif marks and event_time is None:
        notes += unnamed_event_time(fixes, [*roles[0], *roles[1], *marks])
    if not tracks.lives.any():
        raise InputError(f"{sheet.file}: no track has rows at two times; check problem.id={id} and problem.time={time}")
    read = replace(fixes.sheet, names=sheet.names)
    summary = describe(read, f"{len(tracks):,} tracks", [*roles[0], *roles[1], *fixes.place, *marks])
    summary += notes + oddities(tracks, len(fixes.rows))
    summary += stray_values(fixes.sheet, fixes.place, fixes.x, fixes.rows) + jumps(fixes, spelling.in_units)

    held_out = np.random.default_rng(seed).permutation(len(tracks)) < min(round(holdout * len(tracks)), len(tracks) - 1)
    used = tracks.subset(~held_out) if held_out.any() else tracks
    if horizon is None:
        followed = (tracks if dead is None else used).follow_up
        horizon, note = followed.horizon(float(followed.times.max() or tracks.lives.max()), "the longest life")
        summary.append(note)
    if keys.event is None:
        summary += censoring(fixes, tracks, horizon, last_time)
    if held_out.any():
        summary.append(f"{held_out.sum():,} tracks are held out, and {len(used):,} are used.")
    deaths = Timely(np.empty(0), used.ends[:0], None, None, 0.0)
    if used.dead.any():
        deaths = up_to_horizon(used.lives[used.dead], used.ends[used.dead], None, None, horizon)
    lost = None if dead is None else used.follow_up.censored(deaths, horizon, sheet.file)
    if outlasting := len(living := used.at(horizon)):
        reach = "end after" if lost is None else "are alive and in view at"
        summary.append(f"{outlasting:,} of {len(used):,} tracks {reach} the horizon and count as survivors.")
    elif survivors:
        raise InputError(f"problem.survivors is true, but no track of {sheet.file} outlasts the horizon {horizon:g}")
    mass = lost.killed_mass if lost else deaths.share if killed_mass is None else killed_mass
    if mass and not deaths.share:
        summary.append("Warning: no track ends by the horizon, so only the killed mass is known of the deaths.")
    unit = spelling.unit_of(fixes.times)
    summary.append(f"The horizon is {horizon:g}{f' {unit}' if unit else ''} and the killed mass is {mass:.4g}.")
    return Dataset(
        columns=default_columns(len(names)) if all(map(str.isdigit, names)) and not sheet.named else tuple(names),
        horizon=horizon,
        killed_mass=mass,
        starts=used.starts,
        death_times=deaths.times,
        death_places=deaths.places,
        survivors=living if survivors else None,
        censored=lost.times if lost else None,
        censored_weights=lost.weights if lost else None,
        time_column=clocks[-1] if sheet.named else "t",
        time_unit=unit,
        tracks=tracks,
        held_out=held_out,
        summary=tuple(summary),
    )


def _read_fixes(
    sheet: Sheet,
    ids: list[int],
    clocks: list[int],
    names: list[str] | None,
    marks: list[int],
    codes: Codes,
    date_format: str | None,
) -> Fixes:
    if not len(sheet):
        raise InputError(f"{sheet.file} has a header but no rows")
    taken = ids + clocks + marks
    place = coordinates(sheet, names, taken) if names else likely_coordinates(sheet, taken)
    if not names:
        refuse_unread(sheet, taken + place)
    if not place or set(ids) & set(clocks):
        raise InputError(f"{sheet.file} needs an id, a time and numeric coordinates, but has the columns {sheet.names}")
    sheet, label = sheet.joined(ids)
    sheet, clock = sheet.joined(clocks)
    if not names:  # a counter runs on through the rows that pad a track
        track = sheet.labels(label)[1]
        place = without_counters(sheet, place, [i for i in place if is_running_number(sheet, i, track)])
    sheet = complete_rows(sheet, codes, place, clocks, padded=True)
    for column in ids:
        sheet = labelled_rows(sheet, codes, column)
    if not len(sheet):
        raise InputError(f"{sheet.file} has no row with an id, a time and a position")
    (times,), x = read_times([(sheet, clock)], date_format), matrix(sheet, place)
    for column, values in zip([clock, *place], [times, *x.T], strict=True):
        check_fills([(sheet, column, values)], codes)
    return Fixes(sheet, clock, place, *sheet.labels(label), times, x, np.arange(len(sheet)))


def _continuous(fixes: Fixes, axis: int | None, notes: list[str]) -> Fixes:
    if axis is None or not are_wrapped(written := fixes.x[:, axis]):
        return fixes
    lon = unwrapped(in_one_range(written, written[~fixes.stepped]), fixes.track)
    if (moved := lon != written).any():
        column = fixes.place[axis]
        notes.append(longitude_note(fixes.sheet.names[column], fixes.where(int(moved.argmax()), column), lon))
    return replace(fixes, x=np.column_stack([fixes.x[:, :axis], lon, fixes.x[:, axis + 1 :]]))
