"""nsb-sample --starts: a table and a figure of what will become of particles that are alive now."""

import argparse
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._bridge.reach import out_of_reach
from nsb._command import fates
from nsb._command.training_data import TrainingData
from nsb._data import write_table
from nsb._data.columns.longitudes import find_longitude
from nsb._data.columns.options import Spelling
from nsb._data.particles import Particles, read_particles
from nsb._problem.mass import ROUNDING
from nsb._process.sampling import lots
from nsb._util.errors import InputError
from nsb._util.names import unused

_NAMED = 5  # particles in a warning


def forecast(bridge: Bridge, data: TrainingData, options: argparse.Namespace, file: Path) -> None:
    particles = _read(bridge, data, options)
    t, x = _start_times(particles, data, options.start_time), torch.tensor(particles.places)
    far = _far(bridge, t, x)
    if far.any():
        listed = ", ".join(_name(particles, int(row)) for row in far.nonzero()[:_NAMED])
        warnings.warn(
            f"{int(far.sum()):,} of {len(far):,} starts lie far from where the bridge's particles live at that time, "
            f"so their forecasts are extrapolations: {listed}{', ...' if far.sum() > _NAMED else ''}",
            stacklevel=1,
        )
    print(f"Wrote {write_table(_tables(bridge, particles, data, t, x, far, options), file):,} rows to {file}")

    from nsb._plots import MOST_FORECASTS, draw_forecast

    shown = slice(MOST_FORECASTS)
    names = [_name(particles, row) for row in range(len(x))[shown]]
    axis = data.time_column + (f" since {data.clock.name(0)}" if data.clock.origin else "")
    figure = draw_forecast(bridge, x[shown].numpy(), t[shown].numpy(), names, axis, options.seed, file.parent)
    print(f"Drew {'them' if len(names) == len(x) else f'the first {len(names)}'} in {figure}")


def _read(bridge: Bridge, data: TrainingData, options: argparse.Namespace) -> Particles:
    usual = [data.time_column, "t", "time"] if options.start_time is None else []
    clocks = [options.time_column] if options.time_column else usual
    try:
        spelling = Spelling(options.encoding, options.decimal, None, "days")
        if data.clock.labels:
            particles = _on_own_clock(bridge, data, options.starts, clocks, spelling)
        else:
            particles = read_particles(options.starts, bridge.columns, clocks, bridge.horizon, spelling)
    except InputError as error:
        raise InputError(_as_options(str(error), bridge)) from None
    if options.time_column and particles.times is None:
        raise InputError(f"{particles.sheet.file} has no column {options.time_column!r} (--time-column)")
    print(*(_as_options(line, bridge) for line in particles.summary), sep="\n")
    return particles


def _on_own_clock(bridge: Bridge, data: TrainingData, file: Path, clocks: list[str], spelling: Spelling) -> Particles:
    sheet, clock = spelling.open(file, "starts", [*bridge.columns, *clocks]), data.clock
    column = next((i for name in clocks if name not in bridge.columns and (i := sheet.find(name)) is not None), None)
    if column is not None and len(sheet):
        times = clock.read(sheet, column)
        inside = (times >= 0) & (times <= bridge.horizon * ROUNDING)
        sheet.require(inside, column, f"is not a time from {clock.name(0)} to the horizon {clock.name(bridge.horizon)}")
        sheet = replace(
            sheet, columns=[pa.chunked_array([times]) if i == column else own for i, own in enumerate(sheet.columns)]
        )
    return read_particles(sheet, bridge.columns, clocks, bridge.horizon, spelling)


def _as_options(message: str, bridge: Bridge) -> str:
    """The readers name nsb-train's keys."""
    columns = ", ".join(bridge.columns[:6]) + (", ..." if bridge.dim > 6 else "")
    message = message.replace("(problem.columns)", f"(the bridge needs {columns})").replace(" (problem.header)", "")
    return re.sub(r"\bproblem\.(starts|decimal|encoding)\b", r"--\1", message)


def _start_times(particles: Particles, data: TrainingData, stated: float | None) -> Tensor:
    if particles.times is not None:
        return torch.tensor(particles.times)
    if stated is None:
        start = f"There is no column {data.time_column!r}, so all start at time {data.clock.name(0)}"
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
    data: TrainingData,
    t: Tensor,
    x: Tensor,
    far: Tensor,
    options: argparse.Namespace,
) -> Iterator[dict[str, np.ndarray]]:
    """The user's columns keep their names, and the others give way."""
    given = particles.others | dict(zip(bridge.columns, x.T.numpy(), strict=True))
    numbers = {} if particles.others else {unused("particle", given): np.arange(len(x))}
    known = numbers | particles.others | {unused(data.time_column, given): t.numpy() + data.clock.origin} | given
    names, course = [unused(data.time_column, bridge.columns), *bridge.columns], bool(data.clock.labels)
    kept = fates.forecast_times(options.times, data.clock, bridge.horizon) if course else []
    for rows, seed in lots(len(x), options.count * (bridge.dim + 1) * (len(kept) + 1), options.seed):
        paths = bridge.sample(options.count, kept, seed, starts=x[rows], start_time=t[rows])
        found = {"far": far[rows]}
        if not course or bridge.prior.killing != 0:
            found |= fates.deaths(paths, options.count, names, options.times or kept, options.quantiles, data.clock)
        for moment, *figures in zip(kept, *fates.places(paths, options.count, t[rows]), strict=True):
            for suffix, values in zip(("", "_sd"), figures, strict=True):
                ending = f"_at_{data.clock.own(moment):.15g}{suffix}"
                found |= {name + ending: column for name, column in zip(bridge.columns, values.T, strict=True)}
        table = {name: column[rows] for name, column in known.items()}
        yield table | {unused(name, known): column.numpy() for name, column in found.items()}
