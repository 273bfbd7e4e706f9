"""Ends that are known in some coordinates only. Their rows hold NaN in the others, which are free."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch

from nsb._problem.clock import Clock
from nsb._problem.given import Given, by_time
from nsb._problem.marginals import Law, Points
from nsb._util.errors import InputError
from nsb._util.names import positions


def widened(given: Given, coordinates: Any, columns: Sequence[str]) -> Given:
    """`given` has a column for each of the `coordinates`, or else all the `columns`, of which only those count."""
    if given.law is not None:
        raise InputError(f"the {given.name} are a law, which must have every coordinate; give draws from it instead")
    seen = _indices(coordinates, columns, given.name)
    own = given.names and positions([columns[k] for k in seen], given.names)
    if not own and given.rows.shape[1] not in (len(seen), len(columns)):
        raise InputError(f"the {given.name} have {given.rows.shape[1]} columns, but {len(seen)} coordinates are named")
    rows = given.rows.new_full((len(given.rows), len(columns)), torch.nan)
    rows[:, seen] = given.rows[:, own or (slice(None) if given.rows.shape[1] == len(seen) else seen)]
    return replace(given, rows=rows, names=None)


def coordinates_by_time(coordinates: Any, snapshots: Any, horizon: float, clock: Clock) -> dict[float, Any]:
    """Those of each snapshot that lacks some."""
    if coordinates is None:
        return {}
    if not (times := list(by_time(snapshots, "snapshots", horizon, clock))):
        raise InputError("snapshot_coordinates were given, but there are no snapshots")
    if not isinstance(coordinates, Mapping):
        return dict.fromkeys(times, coordinates)
    found = by_time(coordinates, "snapshot_coordinates", horizon, clock, times)
    for t in found.keys() - times:
        raise InputError(f"snapshot_coordinates has the time {clock.name(t)}, at which there is no snapshot")
    return found


def _indices(coordinates: Any, columns: Sequence[str], name: str) -> list[int]:
    listed = [coordinates] if isinstance(coordinates, str | Integral) else list(coordinates)
    found = []
    for each in listed:
        index = positions([each], columns) if isinstance(each, str) else None
        if isinstance(each, Integral) and not isinstance(each, bool) and 0 <= int(each) < len(columns):
            index = [int(each)]
        if index is None:
            raise InputError(
                f"each coordinate of the {name} must be one of {list(columns)}, or its index from 0, but got {each!r}"
            )
        found += index
    if not found or len(set(found)) < len(found):
        raise InputError(f"the coordinates of the {name} must be distinct and at least one, but got {listed}")
    return found


def free_coordinates(ends: Points | Law | None, dim: int) -> tuple[int, ...]:
    """Those that are not known of ends whose places are known in part."""
    if not isinstance(ends, Points) or (free := ends.rows[0, -dim:].isnan()).all():
        return ()
    return tuple(free.nonzero()[:, 0].tolist())
