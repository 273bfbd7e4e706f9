"""nsb-sample --starts: a table and a figure of what will become of particles that are alive now."""

import argparse
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._bridge.reach import out_of_reach
from nsb._data import write_table
from nsb._data.longitudes import find_longitude
from nsb._data.options import Spelling
from nsb._data.read_particles import Particles, read_particles
from nsb._process.sampling import lots
from nsb._util.errors import InputError
from nsb._util.names import unused

_NAMED = 5  # particles in a warning


def forecast(bridge: Bridge, clock: str, options: argparse.Namespace, file: Path) -> None:
    """`clock` is what the bridge's data called time."""
    particles = _read(bridge, clock, options)
    t, x = _start_times(particles, bridge, clock, options.start_time), torch.tensor(particles.places)
    far = _far(bridge, t, x)
    if far.any():
        listed = ", ".join(_name(particles, int(row)) for row in far.nonzero()[:_NAMED])
        warnings.warn(
            f"{int(far.sum()):,} of {len(far):,} starts lie far from where the bridge's particles live at that time, "
            f"so their forecasts are extrapolations: {listed}{', ...' if far.sum() > _NAMED else ''}",
            stacklevel=1,
        )
    print(f"Wrote {write_table(_tables(bridge, particles, clock, t, x, far, options), file):,} rows to {file}")

    from nsb._plots import MOST_FORECASTS, draw_forecast

    shown = slice(MOST_FORECASTS)
    names = [_name(particles, row) for row in range(len(x))[shown]]
    figure = draw_forecast(bridge, x[shown].numpy(), t[shown].numpy(), names, clock, options.seed, file.parent)
    print(f"Drew {'them' if len(names) == len(x) else f'the first {len(names)}'} in {figure}")


def _read(bridge: Bridge, clock: str, options: argparse.Namespace) -> Particles:
    usual = [clock, "t", "time"] if options.start_time is None else []
    clocks = [options.time_column] if options.time_column else usual
    try:
        spelling = Spelling(options.encoding, options.decimal, None, "days")
        particles = read_particles(options.starts, bridge.columns, clocks, bridge.horizon, spelling)
    except InputError as error:
        raise InputError(_as_options(str(error), bridge)) from None
    if options.time_column and particles.times is None:
        raise InputError(f"{particles.sheet.file} has no column {options.time_column!r} (--time-column)")
    print(*(_as_options(line, bridge) for line in particles.summary), sep="\n")
    return particles


def _as_options(message: str, bridge: Bridge) -> str:
    """The readers name nsb-train's keys."""
    columns = ", ".join(bridge.columns[:6]) + (", ..." if bridge.dim > 6 else "")
    message = message.replace("(problem.columns)", f"(the bridge needs {columns})").replace(" (problem.header)", "")
    return re.sub(r"\bproblem\.(starts|decimal|encoding)\b", r"--\1", message)


def _start_times(particles: Particles, bridge: Bridge, clock: str, stated: float | None) -> Tensor:
    if particles.times is not None:
        return torch.tensor(particles.times)
    if stated is None:
        print(f"There is no column {clock!r}, so all start at time 0; --time-column or --start-time changes that.")
    elif not 0 <= stated <= bridge.horizon:
        raise InputError(f"--start-time must lie between 0 and the horizon {bridge.horizon:g}, but got {stated:g}")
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
    bridge: Bridge, particles: Particles, clock: str, t: Tensor, x: Tensor, far: Tensor, options: argparse.Namespace
) -> Iterator[dict[str, np.ndarray]]:
    """The user's columns keep their names, and the others give way."""
    given = particles.others | dict(zip(bridge.columns, x.T.numpy(), strict=True))
    numbers = {} if particles.others else {unused("particle", given): np.arange(len(x))}
    known = numbers | particles.others | {unused(clock, given): t.numpy()} | given
    clock = unused(clock, bridge.columns)
    for rows, seed in lots(len(x), options.count * (bridge.dim + 1), options.seed):
        paths = bridge.sample(options.count, [], seed, starts=x[rows], start_time=t[rows])
        ends = torch.column_stack([paths.death_time, paths.death_place]).unflatten(0, (-1, options.count))
        found = {"far": far[rows]} | _fates(ends, [clock, *bridge.columns], options.times or [], options.quantiles)
        table = {name: column[rows] for name, column in known.items()}
        yield table | {unused(name, known): column.numpy() for name, column in found.items()}


def _fates(ends: Tensor, names: list[str], times: list[float], quantiles: list[float]) -> dict[str, Tensor]:
    """From each start's paths' times and places of death, of shape (m, n, 1 + d). A survivor's time is infinite."""
    death_time = ends[..., 0]
    died = death_time.isfinite()
    found = {"death_chance": died.double().mean(1)}
    found |= {f"survival_{t:.15g}": (death_time >= t).double().mean(1) for t in times}
    for name, values in zip(names, ends.where(died[..., None], torch.nan).unbind(2), strict=True):
        levels = values.nanquantile(values.new_tensor(quantiles), dim=1)
        found |= {f"death_{name}_q{100 * q:02g}": level for q, level in zip(quantiles, levels, strict=True)}
    return found
