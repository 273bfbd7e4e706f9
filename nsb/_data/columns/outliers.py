"""The look at the data before training: values that are far outside the rest are named, and kept."""

from collections.abc import Sequence

import numpy as np

from nsb._data.files.sheet import Sheet, and_more
from nsb._spelling.names import compass

_MOST_SHOWN = 3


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


def stray_values(sheet: Sheet, columns: Sequence[int], values: np.ndarray, rows: np.ndarray | None = None) -> list[str]:
    """Warnings about `values`, which come from the sheet's `columns`, and all or these `rows`."""
    found = []
    for column, own in zip(columns, values.T, strict=True):
        far = far_outside(abs(own - np.median(own))) if len(own) else np.zeros(0, bool)
        if far.any():
            complaint = f"is far outside the rest, which lie from {own[~far].min():.6g} to {own[~far].max():.6g}"
        elif compass(sheet.names[column]) == "lat" and (far := abs(own) > 90).any():
            complaint = "is no latitude in degrees"
        else:
            continue
        row = int(np.where(far, abs(own - np.median(own)), 0).argmax())
        row = row if rows is None else int(rows[row])
        found.append(f"{sheet.where(row, column)}: {sheet.cell(row, column)} {complaint}{and_more(far, 'rows')}.")
    return as_warnings(found)


def as_warnings(found: list[str]) -> list[str]:
    """One sentence for each column, but only for the first few."""
    more = [f"{len(found) - _MOST_SHOWN:,} more columns have the like."] if len(found) > _MOST_SHOWN else []
    return [f"Warning: {each}" for each in found[:_MOST_SHOWN] + more]
