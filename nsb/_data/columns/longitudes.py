"""Longitudes, which are the same place 360° on. The bridge lives on a line, so they are given one unbroken range."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nsb._spelling import cf
from nsb._util.errors import InputError
from nsb._util.names import fold, positions


def find_longitude(
    names: Sequence[str], stated: str | bool | None, attributes: Mapping[str, Any] | None = None
) -> int | None:
    """Which coordinate is a longitude: the one that problem.longitude names, or else by its name or CF's attributes."""
    if stated is False:
        return None
    if stated is None:
        own = {fold(name): each for name, each in (attributes or {}).items()}
        return next((i for i, name in enumerate(names) if cf.compass_of(name, own.get(fold(name), {})) == "lon"), None)
    if not (found := positions([str(stated)], names)):
        raise InputError(f"problem.longitude must be false or one of the coordinates {list(names)}, but got {stated!r}")
    return found[0]


def are_wrapped(lon: np.ndarray) -> bool:
    """Values beyond both conventions are unwrapped already, or are not degrees."""
    return len(lon) > 0 and lon.min() >= -360 and lon.max() <= 360


def in_one_range(lon: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Move the seam to the widest arc that has no data, if it runs through them or two conventions are mixed."""
    around = np.sort(lon % 360)
    arcs = np.diff(around, append=around[0] + 360)
    saved = np.ptp(lon) - (360 - arcs.max())
    mixed = lon.min() < 0 and lon.max() > 180
    if saved <= (1e-6 if mixed else 90):
        return lon
    west = around[arcs.argmax()] + arcs.max() / 2
    if arcs.max() < 10:  # all round the globe, no seam is better than the starts' own
        west = 0 if starts.max() > 180 else -180
    turns, counts = np.unique((starts - west) // 360, return_counts=True)
    return lon - 360 * ((lon - west) // 360 - turns[counts.argmax()])


def unwrapped(lon: np.ndarray, track: np.ndarray) -> np.ndarray:
    """Take each step of each track the short way round. The rows are sorted by track, then by time."""
    turns = np.r_[0, np.cumsum(np.round(np.diff(lon) / 360))]
    return lon - 360 * (turns - turns[np.searchsorted(track, track)])


def longitude_note(name: str, where: str, lon: np.ndarray) -> str:
    return (
        f"{where} is across the seam of the longitudes, so {name} is made continuous, from {lon.min():g} to "
        f"{lon.max():g}; problem.longitude=false keeps it as written."
    )
