"""problem=snapshots: one table, or one .h5ad file, with the living at several times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsb._data.columns import options
from nsb._data.columns.clocks import OwnClock
from nsb._data.columns.missing import Codes, check_fills
from nsb._data.dataset import Dataset
from nsb._data.files.ann_data import is_h5ad
from nsb._data.files.formats import File
from nsb._data.snapshots.course import Course, Withheld
from nsb._data.snapshots.deaths import read_deaths, stated_alive
from nsb._data.snapshots.rows import Rows, cell_rows, table_rows
from nsb._util.errors import InputError

_MOST_TIMES = 200
_FEWEST_ROWS = 2


def read_snapshots_problem(
    file: File,
    time: str = "t",
    obsm: str | None = None,
    columns: Sequence[str] | None = None,
    *,
    components: int | None = None,
    labels: Mapping[Any, float] | None = None,
    horizon: float | str | None = None,
    holdout_time: float | str | None = None,
    alive: Mapping[Any, float] | Sequence[float] | None = None,
    deaths: File | None = None,
    death_time: str | None = None,
    killed_mass: float | None = None,
    event: str | None = None,
    death_values: Any = None,
    weight: str | None = None,
    count: str | None = None,
    cell: Sequence[float] | None = None,
    time_unit: str = "days",
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    missing: Sequence[str | float] | None = None,
) -> Course:
    """Read rows that each have a time and a place. Those of the first time are the starts.

    Every time among the arguments is on the file's own clock. The arguments from `killed_mass` to `cell` describe the
    table of `deaths`, as for problem=table. docs/snapshots.md has them all.
    """
    spelling, codes = options.Spelling(encoding, decimal, date_format, time_unit), options.missing_codes(missing)
    header, killed_mass = options.flag(header, "header"), options.horizon_and_mass(None, killed_mass)[1]
    keys = {"event": event, "death_values": death_values, "weight": weight, "count": count, "cell": cell}
    for key, value in ({"death_time": death_time} | keys).items():
        if value is not None and deaths is None:
            raise InputError(f"problem.{key} describes the table of deaths, but problem.deaths is not given")
    rows = _rows(file, time, obsm, options.column_names(columns), components, spelling, codes, header)
    if weight is not None and str(weight) in rows.names:
        raise InputError(f"problem.weight is for the deaths alone, but {weight!r} is a coordinate of the snapshots")
    clock, living = _by_time(rows, labels, spelling, codes)
    summary = [*dict.fromkeys(rows.summary + rows.sheet.notes), *_described(clock, living)]

    end = max(living) if horizon is None else clock.elapsed(horizon, "problem.horizon")
    if end < clock.times[1]:
        raise InputError(
            f"problem.horizon must not be before the second snapshot ({clock.listed()}), but got {horizon}"
        )
    if later := [clock.name(t) for t in living if t > end]:
        summary.append(f"The snapshots after the horizon are not used: {', '.join(later)}.")
    living = {t: each for t, each in living.items() if t <= end}
    shares = {t: share for t, share in stated_alive(alive, clock).items() if t <= end}

    nobody: dict[str, Any] = {"death_times": np.empty(0), "death_places": np.empty((0, len(rows.names)))}
    ends = Dataset(columns=rows.names, horizon=end, killed_mass=0.0, starts=living.pop(0.0), **nobody)
    by_horizon = 1 - shares[end] if end in shares else None
    if deaths is not None:
        keys |= {"header": header, "missing": missing}
        ends = read_deaths(deaths, str(death_time or time), ends, clock, killed_mass, by_horizon, spelling, keys)
    else:
        ends = replace(ends, killed_mass=(by_horizon or 0.0) if killed_mass is None else killed_mass)
    summary += ends.summary

    withheld = None
    if holdout_time is not None:
        t = _held_out_time(holdout_time, clock, list(living), ends)
        withheld = Withheld(t, living.pop(t), shares.get(t) if t == end else shares.pop(t, None))
        summary.append(f"The snapshot at {clock.name(t)} is held out.")
    if not ends.has_death_times:
        _check_shares(shares, list(living), clock, ends, deaths is not None or killed_mass is not None)
    summary.append(f"The horizon is {clock.name(end)} and the killed mass is {ends.killed_mass:.4g}.")

    described: dict[str, Any] = {
        "survivors": living.get(end),
        "time_column": rows.sheet.names[rows.clock] if rows.sheet.named else "t",
        "time_unit": clock.unit,
        "time_origin": clock.name(0) if clock.date else None,
        "summary": tuple(summary),
    }
    known = bool(shares) or deaths is not None or killed_mass is not None
    return Course(
        **vars(ends) | described, clock=clock, snapshots=living, alive=shares, mass_is_known=known, withheld=withheld
    )


def _rows(
    file: File,
    time: Any,
    obsm: str | None,
    names: list[str] | None,
    components: Any,
    spelling: options.Spelling,
    codes: Codes,
    header: bool | None,
) -> Rows:
    if not isinstance(time, str | int):
        raise InputError(f"problem.time must name one column, but got {time!r}")
    if components is not None:
        if names is not None:
            raise InputError("problem.columns and problem.components both choose the coordinates; leave one out")
        components = int(
            options.number(components, "components", "a whole number from 1", lambda n: n >= 1 and not n % 1)
        )
    if is_h5ad(file):
        return cell_rows(file, str(time), None if obsm is None else str(obsm), names, components, codes)
    if obsm is not None:
        raise InputError(f"problem.obsm needs an .h5ad file, but got {file}; problem.columns chooses those of a table")
    return table_rows(file, str(time), names, components, spelling, codes, header)


def _by_time(
    rows: Rows, labels: Any, spelling: options.Spelling, codes: Codes
) -> tuple[OwnClock, dict[float, np.ndarray]]:
    sheet, column = rows.sheet, rows.clock
    if labels is not None and not isinstance(labels, Mapping):
        raise InputError(f"problem.labels must be {{label: time, ...}}, but got {labels!r}")
    clock = OwnClock.of(sheet, column, spelling, labels or {})
    elapsed, moments = clock.read(sheet, column), clock.times
    check_fills([(sheet, column, elapsed + clock.origin)], codes)
    where = f"{sheet.file}, column {sheet.names[column]!r} (problem.time)"
    if len(moments) < 2:
        raise InputError(f"{where} has only the time {clock.name(0)}, and a bridge needs at least two snapshots")
    if len(moments) > min(_MOST_TIMES, len(sheet) / _FEWEST_ROWS):
        raise InputError(
            f"{where} has {len(moments):,} distinct times in {len(sheet):,} rows, which is too many for snapshots; "
            "round the times to a few, or use problem=tracks if the rows follow individuals"
        )
    return clock, {t: rows.places[elapsed == t] for t in moments}


def _described(clock: OwnClock, living: dict[float, np.ndarray]) -> list[str]:
    def called(t: float) -> str:
        number = f"{clock.own(t):.12g}"
        return number if clock.name(t) == number else f"{clock.name(t)} = {number}"

    sizes = ", ".join(f"{called(t)} ({len(rows):,} rows)" for t, rows in living.items())
    lines = [f"There are {len(living)} snapshots{f', timed in {clock.unit}' if clock.unit else ''}: {sizes}."]
    if lone := [clock.name(t) for t, rows in living.items() if len(rows) < _FEWEST_ROWS]:
        lines.append(f"Warning: there is only one row at {', '.join(lone)}; problem.missing can list times to skip.")
    if clock.origin:
        lines.append(f"On the figures' axes, in a prior's functions and in Python, time counts from {clock.name(0)}.")
    return lines


def _held_out_time(stated: Any, clock: OwnClock, later: list[float], ends: Dataset) -> float:
    t = clock.elapsed(stated, "problem.holdout_time")
    said = f"problem.holdout_time={stated}"
    if t not in clock.times:
        raise InputError(f"{said} is not the time of a snapshot; they are at {clock.listed()}")
    if t > ends.horizon:
        raise InputError(f"{said} is after problem.horizon, {clock.name(ends.horizon)}")
    inner = ", ".join(map(clock.name, later[:-1]))
    advice = f"choose one in between: {inner}" if inner else "to hold one out takes at least three snapshots"
    if t == 0:
        raise InputError(f"{said} is the first snapshot, from which the bridge starts; {advice}")
    if t == later[-1] and not ends.has_death_places:
        raise InputError(
            f"{said} is the last snapshot, and with nothing later only the prior would predict it; {advice}"
        )
    return t


def _check_shares(
    shares: dict[float, float], later: list[float], clock: OwnClock, ends: Dataset, has_mass: bool
) -> None:
    """With no times of death, the shares must be those of the snapshots and the horizon."""
    if stray := [t for t in shares if t not in (*later, ends.horizon)]:
        raise InputError(
            f"problem.alive has the time {clock.name(stray[0])}, but the snapshots are at {clock.listed()}"
        )
    needed = {*later, ends.horizon} - ({ends.horizon} if has_mass else set())
    if (ends.killed_mass or min(shares.values(), default=1) < 1) and (absent := sorted(needed - shares.keys())):
        raise InputError(
            "the snapshots leave the problem undetermined: some die, but neither times of death nor problem.alive say "
            f"how many live at {', '.join(map(clock.name, absent))}; add those shares to problem.alive"
        )
