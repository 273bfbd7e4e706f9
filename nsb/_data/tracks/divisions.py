"""Tracks that end because they divide. A column then gives each daughter's parent, or each mother's daughters."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsb._data.columns.events import plain
from nsb._data.files.sheet import Sheet
from nsb._data.tracks.fixes import Fixes

_PARENT = re.compile(r"(?i)parent|mother|ancestor|predecessor|progenitor|(split|derived|divided?).?from")
_DAUGHTER = re.compile(r"(?i)daughter|child|successor|offspring")
_GAP = 3  # steps, between a mother's last row and her daughters' first


class Divisions(NamedTuple):
    column: int
    mothers: np.ndarray  # a mask of the tracks that end as their daughters begin

    def warning(self, sheet: Sheet, dead: np.ndarray | None) -> str:
        dying = self.mothers if dead is None else self.mothers & dead
        if dying.any():
            fate = f"{dying.sum():,} mothers count as deaths until problem.event censors them"
        else:
            fate = f"{self.mothers.sum():,} mothers are censored where they divide"
        return (
            f"Warning: {sheet.where(None, self.column)} shows that tracks divide, but a bridge's population cannot "
            f"grow: {fate}, and each daughter counts as a new start."
        )


def find_divisions(fixes: Fixes, ids: list[int], free: list[int]) -> Divisions | None:
    """The column's values name tracks that end just as two others begin. With a telling name, less will do."""
    firsts = fixes.sheet.rows(fixes.rows[~fixes.stepped])
    born = (fixes.times[~fixes.stepped] - fixes.times.min()).astype(float)
    ended = (fixes.times[fixes.last] - fixes.times.min()).astype(float)
    steps = np.diff(fixes.times)[fixes.stepped[1:]].astype(float)
    slack = _GAP * np.median(steps) if len(steps) else 0.0
    for column in free:
        name = fixes.sheet.names[column]
        named = bool(_PARENT.search(name) or _DAUGHTER.search(name))
        if not named and not (born.any() and _may_be_ids(firsts, column, ids)):
            continue
        source = fixes.sheet.rows(fixes.rows[fixes.last]) if _DAUGHTER.search(name) else firsts
        own, other = _links(source, ids, column)
        daughters, mothers = (other, own) if _DAUGHTER.search(name) else (own, other)
        waits = born[daughters] - ended[mothers]
        timely = (waits >= 0) & (waits <= slack)
        # A code for no parent, such as 0, may be an id too.
        proper = np.bincount(mothers, ~timely, len(born)) == 0
        counts = np.bincount(mothers, minlength=len(born))
        divided = proper & (counts > 0)
        by_values = (counts[divided] > 1).sum() > divided.sum() / 2 and (~proper).sum() <= max(1, divided.sum() / 5)
        if by_values or (named and (divided.any() or len(set(mothers)) > 1)):
            return Divisions(column, divided if born.any() else counts > 0)
    return None


def _may_be_ids(sheet: Sheet, column: int, ids: list[int]) -> bool:
    """Whether the first values have the form of an id: whole numbers or text, as those are."""

    def forms(each: int) -> set[bool]:
        return {plain(cell).lstrip("-").isdigit() for cell in sheet.top(each).to_pylist()}

    top = sheet.top(column).to_pylist()
    fractions = any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in top)
    return not fractions and not any(cell[:1] in "[{" for cell in top) and any(forms(column) & forms(i) for i in ids)


def _links(sheet: Sheet, ids: list[int], column: int) -> tuple[np.ndarray, np.ndarray]:
    """Of a sheet with a row for each track: the tracks whose cell names another, and those others.

    Where several columns make an id, the cell stands in for the one that gives the most links.
    """
    parts = [_spelt(sheet, i) for i in ids]
    cells = _spelt(sheet, column)
    tracks = pd.Series(np.arange(len(sheet)), pd.MultiIndex.from_arrays(parts))
    tracks = tracks[~tracks.index.duplicated()]
    readings = []
    for k in range(len(ids)):
        named = tracks.reindex(pd.MultiIndex.from_arrays([*parts[:k], cells, *parts[k + 1 :]])).to_numpy()
        own = np.flatnonzero(np.isfinite(named) & (named != np.arange(len(sheet))))
        readings.append((own, named[own].astype(int)))
    return max(readings, key=lambda links: len(links[0]))


def _spelt(sheet: Sheet, column: int) -> np.ndarray:
    """A column with gaps often has 7.0 for the id 7."""
    labels, index = sheet.labels(column)
    whole = pc.replace_substring_regex(pa.array(labels, pa.string()), r"^(-?\d+)[.,]0*$", r"\1")
    return whole.to_numpy(zero_copy_only=False)[index]
