"""Values that are far outside the rest. They are named, and kept. The readers use this: it has no torch."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nsb._spelling.names import compass
from nsb._util.names import shown

_MOST_SHOWN = 3
_GLIMPSE = 4096  # rows, by which most columns of a large sample are cleared


class Strays(NamedTuple):
    """Those of one column."""

    column: int
    rows: np.ndarray  # a mask
    worst: int
    complaint: str


def far_outside(sizes: np.ndarray, share: float = 0.1) -> np.ndarray:
    """The few sizes, at most this share, that a wide empty stretch parts from all the others.

    A long tail has no such stretch, so skewed data raise no alarm as they would by a count of deviations.
    """
    n = len(sizes)
    if n < 3:
        return np.zeros(n, bool)
    rest = n - max(int(n * share), 2 if n > 5 else 1)
    top = np.sort(np.partition(sizes, rest - 1)[rest - 1 :])
    factor = max(5, 400 / n**2)  # among a handful of values, wide stretches come by chance
    breaks = (top[:-1] > 0) & (top[1:] > factor * top[:-1])
    return sizes > top[breaks.argmax()] if breaks.any() else np.zeros(n, bool)


def strays(names: Sequence[str], values: np.ndarray) -> Iterator[Strays]:
    """Of `values` with a column for each name."""
    for column, suspect in enumerate(_suspects(values)):
        own = values[:, column]
        far = far_outside(abs(own - np.median(own))) if suspect else np.zeros(len(own), bool)
        if far.any():
            complaint = f"is far outside the rest, which lie from {own[~far].min():.6g} to {own[~far].max():.6g}"
        elif compass(names[column]) == "lat" and (far := abs(own) > 90).any():
            complaint = "is no latitude in degrees"
        else:
            continue
        yield Strays(column, far, int(np.where(far, abs(own - np.median(own)), 0).argmax()), complaint)


def _suspects(values: np.ndarray) -> np.ndarray:
    """The columns whose extremes lie far enough out for `far_outside` to be worth its sorting."""
    if len(values) <= 4 * _GLIMPSE:
        return np.full(values.shape[1], len(values) > 0)
    some = values[np.random.default_rng(0).integers(len(values), size=_GLIMPSE)]
    centre = np.median(some, axis=0)
    reach = np.maximum(values.max(axis=0) - centre, centre - values.min(axis=0))
    return reach > 4 * np.quantile(abs(some - centre), 0.85, axis=0)


def stray_rows(what: str, names: Sequence[str], values: np.ndarray, weights: np.ndarray | None) -> list[str]:
    """Warnings about an array, whose rows count from 0. Those of no weight are passed over."""
    rows = np.arange(len(values)) if weights is None else np.flatnonzero(weights)
    values = values if len(rows) == len(values) else values[rows]
    found = []
    for each in strays(names, values):
        others = [row for row in rows[each.rows] if row != rows[each.worst]]
        also = f" (also in rows {shown(others, 8)})" if others else ""
        where = f"the {what}, row {rows[each.worst]}, column {names[each.column]!r}"
        found.append(f"{where}: {values[each.worst, each.column]:.6g} {each.complaint}{also}.")
    return as_warnings(found)


def as_warnings(found: list[str]) -> list[str]:
    """One sentence for each column, but only for the first few."""
    more = [f"{len(found) - _MOST_SHOWN:,} more columns have the like."] if len(found) > _MOST_SHOWN else []
    return [f"Warning: {each}" for each in found[:_MOST_SHOWN] + more]
