"""problem=tracks: one long table, with a row for each track at each time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from nsb._data.columns import options
from nsb._data.columns.events import Flags
from nsb._data.columns.longitudes import are_wrapped, find_longitude, in_one_range, longitude_note, unwrapped
from nsb._data.columns.options import Spelling
from nsb._data.columns.outliers import stray_values
from nsb._data.columns.roles import Source, metadata_warning
from nsb._data.dataset import Dataset, closing
from nsb._data.files.agreement import read_alike
from nsb._data.files.formats import File
from nsb._data.files.sheet import Sheet
from nsb._data.files.trajectories import Wanted, read_trajectories
from nsb._data.follow_up import censored, refuse_stated_mass
from nsb._data.tracks import boundaries
from nsb._data.tracks.calendar import on_calendar, releases
from nsb._data.tracks.deaths import LAST_TIME, event_times
from nsb._data.tracks.endings import Stated, find_endings
from nsb._data.tracks.fixes import Fixes
from nsb._data.tracks.recording import forward
from nsb._data.tracks.remarks import censoring, jumps, oddities, unnamed_event_time
from nsb._data.tracks.roles import Roles, read_fixes
from nsb._data.whole_tracks import Tracks
from nsb._problem.mass import Timely, up_to_horizon
from nsb._spelling import cf
from nsb._spelling.dates import written
from nsb._util.errors import InputError
from nsb._util.names import default_columns
from nsb._util.stores import kind_of


def read_tracks_problem(
    file: File,
    id: str | Sequence[str] = "id",
    time: str | Sequence[str] = "t",
    columns: Sequence[str] | None = None,
    horizon: Any = None,
    killed_mass: float | None = None,
    survivors: bool = False,
    *,
    holdout: float = 0.0,
    seed: int = 0,
    event: str | None = None,
    death_values: Any = None,
    censored_values: Any = None,
    event_time: str | None = None,
    end: Any = None,
    longitude: str | bool | None = None,
    max_gap: float | None = None,
    ties: str | None = None,
    stranded: bool | None = None,
    backward: bool | None = None,
    calendar: bool = False,
    **spelled: Any,
) -> Dataset:
    """Read tracks: the first row of each is a start, and its last a death unless it outlasts the horizon.

    docs/data.md explains each argument as a key.
    """
    spelling = Spelling(**spelled)
    killed_mass, flags = options.killed_mass(killed_mass), Flags.of(event, death_values, censored_values)
    holdout = options.number(holdout, "holdout", "at least 0 and below 1", lambda value: 0 <= value < 1)
    seed = int(options.number(seed, "seed", "a whole number from 0", lambda value: value >= 0 and value % 1 == 0))
    survivors, stranded = bool(options.flag(survivors, "survivors")), options.flag(stranded, "stranded")
    if max_gap is not None:
        max_gap = options.number(max_gap, "max_gap", "a positive number", lambda value: value > 0)
    if ties not in (None, "average", "split"):
        raise InputError(f"problem.ties must be average or split, but got {ties!r}")
    names = options.column_names(columns)
    ids, clocks = options.column_names(id, "id") or ["id"], options.column_names(time, "time") or ["t"]

    marked = _marked(flags, event_time, end, backward := options.flag(backward, "backward"))
    if not options.is_none(flags.event):
        refuse_stated_mass(killed_mass, "event")

    if kind_of(file) == "xarray":
        wanted = Wanted(names or [], [] if ids == ["id"] else ids, [] if clocks == ["t"] else clocks, marked)
        sheet = read_trajectories(file, "problem.file", wanted)
    else:
        (sheet,) = read_alike([spelling.open(file, "file", [*ids, *clocks, *(names or []), *marked])], spelling.header)
    if cf.role(sheet.attributes, "id"):
        ids, clocks, names = _declared(sheet, ids, clocks, names)
    roles = Roles.of(sheet, ids, clocks, names, marked, spelling, plain=event_time is not None or bool(backward))
    fixes = read_fixes(sheet, roles, names, spelling)
    guessed = not names
    names = names or [sheet.names[i] for i in fixes.place]
    notes = metadata_warning(sheet.file, names) if guessed else []

    fixes = boundaries.past_midnight(fixes.by_track(), spelling.date_format, notes)
    fixes = forward(fixes, backward, notes)
    fixes = boundaries.in_order(fixes, ties, notes)
    if roles.intervals is None or max_gap is not None:  # an interval may be of any length
        fixes = boundaries.at_gaps(fixes, max_gap, spelling.in_units, notes)
    fixes = _continuous(fixes, find_longitude(names, longitude, sheet.attributes), notes)
    notes += roles.intervals.notes(fixes) if roles.intervals else []
    unused = sheet.rest([*roles.taken, *([] if guessed else fixes.place)])
    endings = find_endings(sheet, fixes, roles, unused, Stated(flags, end, stranded, spelling), notes)
    fixes, dead = endings.fixes, endings.dead
    tracks = Tracks.gather(fixes.labels, fixes.track, fixes.times, fixes.x)
    tracks = replace(tracks, times=spelling.in_units(tracks.times), censored=None if dead is None else ~dead)
    if roles.event_time is not None:
        tracks = replace(tracks, event_times=event_times(fixes, roles.event_time, spelling, notes))
    elif roles.event is not None and event_time is None:
        notes += unnamed_event_time(fixes, roles.taken)
    if not tracks.lives.any():
        raise InputError(
            f"{sheet.file}: no track has rows at two times; check problem.id={id} and problem.time={time}, or for a "
            "row for each life, give the file as the starts of problem=table, with its event"
        )
    notes += endings.unread_flags(flags, unused, tracks.lives)
    read = replace(fixes.sheet, names=sheet.names)
    source = Source.of(read, f"{len(tracks):,} tracks", [*roles.ids, *roles.clocks, *fixes.place, *roles.marks])
    summary = source.lines + notes + oddities(tracks, len(fixes.rows))
    summary += stray_values(fixes.sheet, fixes.place, fixes.x, fixes.rows) + jumps(fixes, spelling.in_units)

    held_out = np.random.default_rng(seed).permutation(len(tracks)) < min(round(holdout * len(tracks)), len(tracks) - 1)
    births = np.unique(fixes.times[~fixes.stepped])
    if calendar := bool(options.flag(calendar, "calendar")):
        tracks, births = on_calendar(tracks, spelling.in_units(fixes.times[~fixes.stepped] - births[0])), births[:1]
        summary.append(f"Time counts from {written(births[0])}, and each track starts at its own time.")
    used = tracks.subset(~held_out) if held_out.any() else tracks
    clock = spelling.clock(clocks[-1] if sheet.named else "t", fixes.times, births[0] if len(births) == 1 else None)
    if (horizon := options.horizon(horizon, clock)) is None:
        followed = (tracks if dead is None else used).follow_up
        horizon, note = followed.horizon(
            float(followed.times.max() or tracks.lives.max()), "the last time" if calendar else "the longest life"
        )
        summary.append(note)
    if flags.event is None and not calendar:
        summary += censoring(fixes, tracks, horizon, endings.lasting)
    if held_out.any():
        summary.append(f"{held_out.sum():,} tracks are held out, and {len(used):,} are used.")
    deaths = Timely(np.empty(0), used.ends[:0], None, None, 0.0)
    if used.dead.any():
        deaths = up_to_horizon(used.lives[used.dead], used.ends[used.dead], None, None, horizon)
    found: dict[str, Any] = {"killed_mass": deaths.share if killed_mass is None else killed_mass}
    if calendar:
        found = releases(used, horizon, sheet.file) | ({} if killed_mass is None else found)
    elif dead is not None:
        found = censored(used.follow_up, deaths, horizon, clock, sheet.file, summary)
    if outlasting := len(living := used.at(horizon)):
        reach = "end after" if dead is None else "are alive and in view at"
        summary.append(f"{outlasting:,} of {len(used):,} tracks {reach} the horizon and count as survivors.")
    elif survivors:
        raise InputError(f"problem.survivors is true, but no track of {sheet.file} outlasts the horizon {horizon:g}")
    if found["killed_mass"] and not deaths.share:
        summary.append("Warning: no track ends by the horizon, so only the killed mass is known of the deaths.")
    summary.append(closing(horizon, clock, found["killed_mass"]))
    found = found if calendar else found | {"tracks": tracks, "held_out": held_out}
    return Dataset(
        columns=default_columns(len(names)) if all(map(str.isdigit, names)) and not sheet.named else tuple(names),
        horizon=horizon,
        starts=used.starts,
        death_times=deaths.times,
        death_places=deaths.places,
        survivors=living if survivors else None,
        mass_is_counted=killed_mass is None,
        clock=clock,
        sources=(source,),
        reasons=endings.reasons,
        summary=tuple(summary),
        **found,
    )


def _marked(flags: Flags, event_time: Any, end: Any, backward: bool | None) -> list[str]:
    """The names of the column of the event and of that of its time, as far as there are any."""
    if flags.event is None and not options.is_none(event_time):
        raise InputError("problem.event_time needs problem.event, the column that says what happened then")
    if end is not None and flags.event != LAST_TIME:
        raise InputError(f"problem.end needs problem.event={LAST_TIME}, which censors the tracks that reach it")
    if backward and not options.is_none(event_time):
        raise InputError("problem.event_time does not go with problem.backward; give each track a row at that time")
    if options.is_none(flags.event) or flags.event == LAST_TIME:
        return []
    return [str(name) for name in (flags.event, event_time) if not options.is_none(name)]


def _declared(sheet: Sheet, ids: list[str], clocks: list[str], names: list[str] | None) -> tuple[Any, Any, Any]:
    """The defaults give way to CF's roles. Of a model's many variables, the place is x, y and a z that varies."""
    own = sheet.attributes
    place, depth = cf.role(own, "x") + cf.role(own, "y"), cf.role(own, "z")
    depth = [name for name in depth if place and pc.count_distinct(sheet.columns[sheet.names.index(name)]).as_py() > 1]
    ids, clocks = cf.role(own, "id") if ids == ["id"] else ids, cf.role(own, "time") if clocks == ["t"] else clocks
    return ids, clocks or ["t"], names or place + depth or None


def _continuous(fixes: Fixes, axis: int | None, notes: list[str]) -> Fixes:
    if axis is None or not are_wrapped(given := fixes.x[:, axis]):
        return fixes
    lon = unwrapped(in_one_range(given, given[~fixes.stepped]), fixes.track)
    if (moved := lon != given).any():
        column = fixes.place[axis]
        notes.append(longitude_note(fixes.sheet.names[column], fixes.where(int(moved.argmax()), column), lon))
    return replace(fixes, x=np.column_stack([fixes.x[:, :axis], lon, fixes.x[:, axis + 1 :]]))
