"""nsb-sample --starts: a table and a figure of what will become of particles that are alive now."""

import argparse
import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._bridge.reach import out_of_reach
from nsb._data import write_table
from nsb._data.columns.longitudes import find_longitude
from nsb._data.columns.options import Spelling
from nsb._data.particles import Particles, read_particles
from nsb._forecasts import fates
from nsb._problem.clock import Clock
from nsb._problem.prior import is_immortal
from nsb._process.sampling import lots
from nsb._util.errors import InputError
from nsb._util.names import unused

_NAMED = 5  # particles in a warning


def forecast(bridge: Bridge, options: argparse.Namespace, file: Path) -> None:
    particles = _read(bridge, options)
    t, x = _start_times(particles, bridge.clock, options.start_time), torch.tensor(particles.places)
    far = _far(bridge, t, x)
    if far.any():
        listed = ", ".join(_name(particles, int(row)) for row in far.nonzero()[:_NAMED])
        warnings.warn(
            f"{int(far.sum()):,} of {len(far):,} starts lie far from where the bridge's particles live at that time, "
            f"so their forecasts are extrapolations: {listed}{', ...' if far.sum() > _NAMED else ''}",
            stacklevel=1,
        )
    print(f"Wrote {write_table(_tables(bridge, particles, t, x, far, options), file):,} rows to {file}")

    from nsb._plots import MOST_FORECASTS, draw_forecast

    shown = slice(MOST_FORECASTS)
    names = [_name(particles, row) for row in range(len(x))[shown]]
    figure = draw_forecast(bridge, x[shown].numpy(), t[shown].numpy(), names, options.seed, file.parent)
    print(f"Drew {'them' if len(names) == len(x) else f'the first {len(names)}'} in {figure}")


def _read(bridge: Bridge, options: argparse.Namespace) -> Particles:
    usual = [bridge.clock.column, "t", "time"] if options.start_time is None else []
    clocks = [options.time_column] if options.time_column else usual
    try:
        spelling = Spelling(decimal=options.decimal, encoding=options.encoding, separator=options.separator)
        particles = read_particles(options.starts, bridge.columns, clocks, bridge.clock, bridge.horizon, spelling)
    except InputError as error:
        raise InputError(_as_options(str(error), bridge)) from None
    if options.time_column and particles.times is None:
        raise InputError(f"{particles.file} has no column {options.time_column!r} (--time-column)")
    print(*(_as_options(line, bridge) for line in particles.summary), sep="\n")
    return particles


def _as_options(message: str, bridge: Bridge) -> str:
    """The readers name nsb-train's keys."""
    columns = ", ".join(bridge.columns[:6]) + (", ..." if bridge.dim > 6 else "")
    message = message.replace("(problem.columns)", f"(the bridge needs {columns})")
    message = re.sub(r" \(problem\.(header|id)\)", "", message)
    return re.sub(r"\bproblem\.(starts|decimal|encoding|separator)\b", r"--\1", message)


def _start_times(particles: Particles, clock: Clock, stated: float | None) -> Tensor:
    if particles.times is not None:
        if clock.birth:
            warnings.warn(
                f"the times of {particles.file} and of --times are read as ages, and not on the clock of the training "
                f"data, whose lives all begin at {clock.column} = {clock.birth:g}; if they are on that clock, subtract "
                f"{clock.birth:g}",
                stacklevel=1,
            )
        elif not clock.labels:
            print("A number for a time is read as an age: the time since the particle's own start.")
        return torch.tensor(particles.times)
    if stated is None:
        start = f"There is no column {clock.column!r}, so all start at time {clock.name(0)}"
        print(f"{start}; --time-column or --start-time changes that.")
    return torch.full((len(particles.places),), stated or 0.0, dtype=torch.float64)


def _far(bridge: Bridge, t: Tensor, x: Tensor) -> Tensor:
    """Which starts are out of the bridge's reach, once those that are only 360° of longitude off are moved in place."""
    far, axis = out_of_reach(bridge, t, x), find_longitude(bridge.columns, None)
    for turn in (360, -360):
        if axis is not None and far.any():
            rows = far.nonzero()[:, 0]
            turned = x[rows] + turn * (torch.arange(bridge.dim) == axis)
            if (near := ~out_of_reach(bridge, t[rows], turned)).any():
                x[rows[near]], far[rows[near]] = turned[near], False
                print(f"{bridge.columns[axis]} is moved by {turn:+}° into the bridge's range, in {near.sum():,} rows.")
    return far


def _name(particles: Particles, row: int) -> str:
    name, column = next(iter(particles.others.items()), ("particle", range(len(particles.places))))
    return f"{name} {column[row]}"


def _tables(
    bridge: Bridge,
    particles: Particles,
    t: Tensor,
    x: Tensor,
    far: Tensor,
    options: argparse.Namespace,
) -> Iterator[dict[str, np.ndarray]]:
    """The user's columns keep their names, and the others give way."""
    given = particles.others | dict(zip(bridge.columns, x.T.numpy(), strict=True))
    numbers = {} if particles.others else {unused("particle", given): np.arange(len(x))}
    known = numbers | particles.others | {unused(bridge.clock.column, given): t.numpy() + bridge.clock.origin} | given
    names, course = [unused(bridge.clock.column, bridge.columns), *bridge.columns], bool(bridge.clock.labels)
    kept = fates.forecast_times(options.times, bridge.clock, bridge.horizon)
    kept = kept if course or bridge.prior.births != 0 else []

    def forecasts(rows: slice, seed: int, each: Bridge) -> dict[str, Tensor]:
        paths = each.sample(options.count, kept, seed, starts=x[rows], start_time=t[rows])
        found: dict[str, Tensor] = {}
        if not course or not is_immortal(bridge.prior):
            found |= fates.deaths(paths, options.count, names, options.times or kept, options.quantiles, bridge.clock)
        found |= fates.descendants(paths, options.count, t[rows], kept, bridge.clock)
        for moment, *figures in zip(kept, *fates.places(paths, options.count, t[rows]), strict=True):
            for suffix, values in zip(("", "_sd"), figures, strict=True):
                ending = f"_at_{bridge.clock.own(moment):.15g}{suffix}"
                found |= {name + ending: column for name, column in zip(bridge.columns, values.T, strict=True)}
        return found

    for rows, seed in lots(len(x), options.count * (bridge.dim + 1) * (len(kept) + 1), options.seed):
        found = {"far": far[rows]} | fates.with_intervals(bridge, partial(forecasts, rows, seed))
        table = {name: column[rows] for name, column in known.items()}
        yield table | {unused(name, known): column.numpy() for name, column in found.items()}
