"""Who dies in a time course: by the shares that problem.alive states, and by a table of deaths."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from nsb._data.columns import options
from nsb._data.dataset import Dataset
from nsb._data.files.agreement import read_alike
from nsb._data.files.sheet import Sheet
from nsb._data.tables.read import read_table_problem
from nsb._problem.clock import Clock
from nsb._problem.mass import up_to_horizon
from nsb._problem.shares import COUNTS, Shares
from nsb._util.errors import InputError
from nsb._util.names import shown
from nsb._util.weights import worth


def stated_alive(alive: Any, clock: Clock, rows: dict[float, float]) -> Shares:
    """The shares by elapsed time. With one for the first snapshot, they may be counts or percentages."""
    if alive is None or is_counted(alive):
        pairs = [] if alive is None else list(rows.items())
    elif isinstance(alive, Mapping):
        pairs = [(clock.elapsed(key, "each time of problem.alive"), value) for key, value in alive.items()]
    elif isinstance(alive, list | tuple) and len(alive) == len(clock.times):
        pairs = list(zip(clock.times, alive, strict=True))
    else:
        raise InputError(
            "problem.alive must be counts, {time: share, ...}, or a list with a share for each snapshot "
            f"({shown(map(clock.name, clock.times))}), but got {alive!r}"
        )
    shares: dict[float, float] = {}
    for t, value in pairs:
        if t in shares or t < 0:
            fault = "twice" if t in shares else f"before the first snapshot, {clock.name(0)}"
            raise InputError(f"problem.alive has the time {clock.name(t)} {fault}")
        shares[t] = options.number(value, f"alive at {clock.name(t)}", "a share from 0", lambda share: share >= 0)
    return Shares.of(shares, clock, "problem.alive", births=True)


def is_counted(alive: Any) -> bool:
    return isinstance(alive, str) and alive == COUNTS


def check_shares(stated: dict[float, float], later: list[float], ends: Dataset, has_mass: bool) -> None:
    """As a problem will, but with no torch. `later` has the times of the snapshots after the first."""
    shares, mass, horizon = Shares(stated, ends.clock, "problem.alive"), ends.killed_mass, ends.horizon
    if ends.has_death_times:
        weights = ends.lives.death_weights()
        rows = ends.death_times, ends.death_places, weights, ends.death_cell
        counted = {t: 1 - mass * up_to_horizon(*rows, t).share for t in stated}
        shares.with_deaths(counted, mass, worth(weights, ends.lives.sizes[ends.lives.dead]))
        return
    if not has_mass and min(stated.values(), default=1) < 1:
        shares.require([horizon])
    shares.without_deaths([t for t in later if t < horizon], horizon, mass)


def read_deaths(living: Dataset, by_horizon: float | None, spelling: options.Spelling, keys: dict[str, Any]) -> Dataset:
    """The starts of `living` with the deaths, as problem=table reads them with its `keys`.

    `by_horizon` is the share that dies by then, which stands in for a `killed_mass` that is not stated.
    """
    names = list(living.columns)
    starts = Sheet("the first snapshot", names, [pa.chunked_array([np.array(each)]) for each in living.starts.T])
    hints = [*names, *(str(keys[key]) for key in ("time", "event", "entry", "count", "weight") if keys[key])]
    sheet, _ = read_alike([spelling.open(keys["deaths"], "deaths", hints), starts], spelling.header)
    keys = keys | vars(spelling) | {"columns": names, "longitude": False, "horizon": living.horizon}

    def read(mass: float | None) -> Dataset:
        keys.update(deaths=replace(sheet, notes=list(sheet.notes), headless=False), killed_mass=mass)
        return read_table_problem(starts, **keys, clock=living.clock, births=living.births)

    mass, followed = keys["killed_mass"], not options.is_none(keys["event"]) or keys["entry"] is not None
    if mass is None and by_horizon is not None and not followed:
        timely = read(1.0).killed_mass
        mass = min(by_horizon / timely, 1.0) if timely else by_horizon
    dataset = read(mass)
    # The first sentence is of the starts, and the last of the horizon.
    return replace(dataset, sources=dataset.sources[1:], summary=dataset.summary[1:-1])
