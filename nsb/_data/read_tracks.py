"""problem=tracks: one long table, with a row for each track at each time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nsb._data import options
from nsb._data.columns import coordinates, describe, likely_coordinates
from nsb._data.dataset import Dataset
from nsb._data.formats import File
from nsb._data.tracks import Tracks
from nsb._problem.mass import up_to_horizon
from nsb._util.errors import InputError
from nsb._util.names import default_columns


def read_tracks_problem(
    file: File,
    id: str = "id",
    time: str = "t",
    columns: Sequence[str] | None = None,
    horizon: float | None = None,
    killed_mass: float | None = None,
    survivors: bool = False,
    *,
    holdout: float = 0.0,
    seed: int = 0,
    time_unit: str = "days",
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Dataset:
    """Read tracks: the first row of each is a start, and its last a death unless it outlasts the horizon.

    `survivors=True` also fixes where the others are at the horizon. `holdout` leaves that share of the tracks,
    chosen by `seed`, out of the problem. A stated `killed_mass` replaces the share that ends by the horizon.
    """
    spelling = options.Spelling(encoding, decimal, date_format, time_unit)
    horizon, killed_mass = options.horizon_and_mass(horizon, killed_mass)
    holdout = options.number(holdout, "holdout", "at least 0 and below 1", lambda value: 0 <= value < 1)
    seed = int(options.number(seed, "seed", "a whole number from 0", lambda value: value >= 0 and value % 1 == 0))
    if survivors not in (True, False, None):
        raise InputError(f"problem.survivors must be true or false for tracks, but got {survivors!r}")
    names = options.column_names(columns)

    sheet = spelling.open(file, "file", [str(id), str(time), *(names or [])])
    label, clock = sheet.index(str(id), "id"), sheet.index(str(time), "time")
    if not len(sheet):
        raise InputError(f"{sheet.file} has a header but no rows")
    place = coordinates(sheet, names, [label, clock]) if names else likely_coordinates(sheet, [label, clock])
    if not place or label == clock:
        raise InputError(f"{sheet.file} needs an id, a time and numeric coordinates, but has the columns {sheet.names}")
    names = names or [sheet.names[i] for i in place]
    times = sheet.times(clock, date_format)
    tracks = Tracks.gather(*sheet.labels(label), times, sheet.matrix(place))
    tracks = replace(tracks, times=spelling.in_units(tracks.times))
    summary = describe(sheet, f"{len(tracks):,} tracks", [label, clock, *place]) + _oddities(tracks, len(sheet))

    if horizon is None:
        horizon = float(tracks.lives.max())
        summary.append("No horizon is given, so it is the longest life.")
    if not tracks.lives.any():
        raise InputError(f"{sheet.file}: no track has rows at two times; check problem.id={id} and problem.time={time}")
    held_out = np.random.default_rng(seed).permutation(len(tracks)) < min(round(holdout * len(tracks)), len(tracks) - 1)
    used = tracks.subset(~held_out) if held_out.any() else tracks
    if held_out.any():
        summary.append(f"{held_out.sum():,} tracks are held out, and {len(used):,} are used.")
    deaths = up_to_horizon(used.lives, used.ends, None, None, horizon)
    outlasting = len(used) - len(deaths.times)
    if outlasting:
        summary.append(f"{outlasting:,} of {len(used):,} tracks end after the horizon and count as survivors.")
    elif survivors:
        raise InputError(f"problem.survivors is true, but no track of {sheet.file} outlasts the horizon {horizon:g}")
    mass = deaths.share if killed_mass is None else killed_mass
    unit = spelling.unit_of(times)
    summary.append(f"The horizon is {horizon:g}{f' {unit}' if unit else ''} and the killed mass is {mass:.4g}.")
    return Dataset(
        columns=default_columns(len(place)) if all(map(str.isdigit, names)) and not sheet.named else tuple(names),
        horizon=horizon,
        killed_mass=mass,
        starts=used.starts,
        death_times=deaths.times,
        death_places=deaths.places,
        survivors=used.at(horizon) if survivors else None,
        time_column=str(time) if sheet.named else "t",
        time_unit=unit,
        tracks=tracks,
        held_out=held_out,
        summary=tuple(summary),
    )


def _oddities(tracks: Tracks, rows: int) -> list[str]:
    notes = []
    if tied := rows - len(tracks.times):
        notes.append(f"{tied:,} rows repeat a time within their track; the positions at one time are averaged.")
    if single := int((tracks.sizes == 1).sum()):
        notes.append(f"{single:,} tracks have one row, and so die at time 0 where they start.")
    if alike := len(tracks) - len({label.casefold() for label in tracks.labels}):
        notes.append(f"{alike:,} ids differ from another only in letter case, and are read as separate tracks.")
    return notes
