"""problem=snapshots: one table, or AnnData, with the living at several times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsb._data.columns import options
from nsb._data.columns.clocks import read_clock, times_on
from nsb._data.columns.missing import check_fills
from nsb._data.dataset import Dataset, closing
from nsb._data.files.formats import File
from nsb._data.snapshots.course import Course, Withheld
from nsb._data.snapshots.deaths import check_shares, is_counted, read_deaths, stated_alive
from nsb._data.snapshots.free import free_notes
from nsb._data.snapshots.growth import percentage_warning, prior_rates
from nsb._data.snapshots.rows import Rows, cell_rows, table_rows
from nsb._problem.clock import Clock
from nsb._problem.shares import Shares, growth_warning
from nsb._util.errors import InputError
from nsb._util.names import shown
from nsb._util.stores import kind_of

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
    alive: Mapping[Any, float] | Sequence[float] | str | None = None,
    growth: str | None = None,
    free: bool = False,
    deaths: File | None = None,
    death_time: str | None = None,
    killed_mass: float | None = None,
    event: str | None = None,
    death_values: Any = None,
    censored_values: Any = None,
    entry: str | None = None,
    weight: str | None = None,
    count: str | None = None,
    cell: Sequence[float] | None = None,
    births: bool = False,
    **spelled: Any,
) -> Course:
    """Read rows that each have a time and a place. Those of the first time are the starts.

    docs/data.md explains each argument as a key. Every time among them is on the file's own clock. `births` is no
    key: it says that the prior has them, which shares that rise and a column of rates imply.
    """
    spelling, growth = options.Spelling(**spelled), None if growth is None else str(growth)
    keys = {"event": event, "death_values": death_values, "censored_values": censored_values, "entry": entry}
    keys |= {"weight": weight, "count": count, "cell": cell}
    for key, value in ({"death_time": death_time} | keys).items():
        if value is not None and deaths is None:
            raise InputError(f"problem.{key} describes the table of deaths, but problem.deaths is not given")
    if (free := bool(options.flag(free, "free"))) and (growth is not None or holdout_time is not None):
        raise InputError("problem.growth and problem.holdout_time need every coordinate, so leave out problem.free")
    rows = _rows(file, time, obsm, options.column_names(columns), components, growth, spelling, free)
    if weight is not None and str(weight) in rows.names:
        raise InputError(f"problem.weight is for the deaths alone, but {weight!r} is a coordinate of the snapshots")
    clock, elapsed = _times(rows, labels, spelling)
    living = {t: rows.places[elapsed == t] for t in clock.times}
    summary = [*dict.fromkeys(rows.source.lines + rows.remarks), *_described(clock, living)]

    end = max(living) if horizon is None else clock.elapsed(horizon, "problem.horizon")
    if end < clock.times[1]:
        second = clock.name(clock.times[1])
        raise InputError(f"problem.horizon must not be before the second snapshot, {second}, but got {horizon}")
    if later := [clock.name(t) for t in living if t > end]:
        summary.append(f"The snapshots after the horizon are not used: {', '.join(later)}.")
    living = {t: each for t, each in living.items() if t <= end}
    summary += free_notes(living, rows.names, clock)
    sizes = {t: float(len(each)) for t, each in living.items()}
    shares = {t: share for t, share in stated_alive(alive, clock, sizes).stated.items() if t <= end}
    stated, has_mass = Shares(shares, clock, "problem.alive"), deaths is not None or killed_mass is not None
    births = births or stated.rises or growth is not None
    killed_mass = options.killed_mass(killed_mass, births)
    summary += percentage_warning(stated)
    if alive is None and not births and not has_mass:
        summary += growth_warning(sizes, clock, "problem.alive")

    starts = living.pop(0.0)
    ends = Dataset(columns=rows.names, horizon=end, killed_mass=0.0, starts=starts, clock=clock, births=births)
    by_horizon = 1 - shares[end] if end in shares and not births else None
    if deaths is not None:
        keys |= {"deaths": deaths, "time": str(death_time or time), "killed_mass": killed_mass}
        ends = read_deaths(ends, by_horizon, spelling, keys)
    else:
        ends = replace(ends, killed_mass=(by_horizon or 0.0) if killed_mass is None else killed_mass)
    summary += ends.summary

    withheld = None
    if holdout_time is not None:
        t = _held_out_time(holdout_time, clock, list(living), ends)
        withheld = Withheld(t, living.pop(t), shares.get(t) if t == end else shares.pop(t, None))
        summary.append(f"The snapshot at {clock.name(t)} is held out.")
    rates = None
    if rows.growth is not None:
        rates = prior_rates({0.0: starts} | living, {t: rows.growth[elapsed == t] for t in (0.0, *living)})
        if alive is None:
            shares = rates.expected
            summary.append("No problem.alive is given, so the population is what the rates of problem.growth give.")
    if births:
        summary.append(closing(end, clock, ends.killed_mass if has_mass else None, shares.get(end)))
    else:
        check_shares(shares, list(living), ends, has_mass)
        summary.append(closing(end, clock, ends.killed_mass))

    ends = replace(ends, survivors=living.get(end), sources=(rows.source, *ends.sources), summary=tuple(summary))
    ends = replace(ends, alive=shares, mass_is_known=has_mass or (bool(shares) and not births))
    counted = births and is_counted(alive)
    return Course(
        **vars(ends), snapshots=living, mass_is_stated=has_mass, living_counted=counted, rates=rates, withheld=withheld
    )


def _rows(
    file: File,
    time: Any,
    obsm: Any,
    names: list[str] | None,
    first: Any,
    growth: str | None,
    spelling: options.Spelling,
    free: bool,
) -> Rows:
    if not isinstance(time, str | int):
        raise InputError(f"problem.time must name one column, but got {time!r}")
    if first is not None and names is not None:
        raise InputError("problem.columns and problem.components both choose the coordinates; leave one out")
    if first is not None:
        first = int(options.number(first, "components", "a whole number from 1", lambda n: n >= 1 and not n % 1))
    if kind_of(file) == "anndata":
        return cell_rows(
            file, str(time), None if obsm is None else str(obsm), names, first, growth, spelling.codes, free
        )
    if obsm is not None:
        raise InputError("problem.obsm needs an .h5ad file or other AnnData; problem.columns chooses those of a table")
    return table_rows(file, str(time), names, first, growth, spelling, free)


def _times(rows: Rows, labels: Any, spelling: options.Spelling) -> tuple[Clock, np.ndarray]:
    sheet, column = rows.sheet, rows.clock
    if labels is not None and not isinstance(labels, Mapping):
        raise InputError(f"problem.labels must be {{label: time, ...}}, but got {labels!r}")
    clock = read_clock(sheet, column, spelling, labels or {})
    elapsed, moments = times_on(clock, sheet, column), clock.times
    check_fills([(sheet, column, elapsed + clock.origin)], spelling.codes)
    where = f"{sheet.where(None, column)} (problem.time)"
    if len(moments) < 2:
        raise InputError(f"{where} has only the time {clock.name(0)}, and a bridge needs at least two snapshots")
    if len(moments) > min(_MOST_TIMES, len(sheet) / _FEWEST_ROWS):
        raise InputError(
            f"{where} has {len(moments):,} distinct times in {len(sheet):,} rows, which is too many for snapshots; "
            "round the times to a few, or use problem=tracks if the rows follow individuals"
        )
    return clock, elapsed


def _described(clock: Clock, living: dict[float, np.ndarray]) -> list[str]:
    def called(t: float) -> str:
        number = f"{clock.own(t):.12g}"
        return number if clock.name(t) == number else f"{clock.name(t)} = {number}"

    sizes = ", ".join(f"{called(t)} ({len(rows):,} rows)" for t, rows in living.items())
    lines = [f"There are {len(living)} snapshots{f', timed in {clock.unit}' if clock.unit else ''}: {sizes}."]
    if lone := [clock.name(t) for t, rows in living.items() if len(rows) < _FEWEST_ROWS]:
        lines.append(f"Warning: there is only one row at {', '.join(lone)}; problem.missing can list times to skip.")
    return lines


def _held_out_time(stated: Any, clock: Clock, later: list[float], ends: Dataset) -> float:
    t = clock.elapsed(stated, "problem.holdout_time")
    said = f"problem.holdout_time={stated}"
    if t not in clock.times:
        raise InputError(f"{said} is not the time of a snapshot; they are at {shown(map(clock.name, clock.times))}")
    if t > ends.horizon:
        raise InputError(f"{said} is after problem.horizon, {clock.name(ends.horizon)}")
    inner = ", ".join(map(clock.name, later[:-1]))
    advice = f"choose one in between: {inner}" if inner else "to hold one out takes at least three snapshots"
    if t == 0:
        raise InputError(f"{said} is the first snapshot, from which the bridge starts; {advice}")
    if t == later[-1] and not ends.has_death_places:
        raise InputError(f"{said} is the last snapshot, which only the prior would then predict; {advice}")
    return t
