"""problem.free for a time course: a coordinate that is blank in every row of a time is left free there."""

from dataclasses import replace

import numpy as np

from nsb._data.columns.missing import Codes, gaps_in
from nsb._data.files.sheet import Sheet
from nsb._problem.clock import Clock
from nsb._util.errors import InputError

Lacking = dict[int, list[str]]  # for each coordinate, the labels of the times that lack it


def with_stand_ins(sheet: Sheet, clock: int, place: list[int], codes: Codes) -> tuple[Sheet, Lacking]:
    """The sheet with values from other rows in those blanks, so that the usual checks find only the other gaps."""
    labels, time = sheet.labels(clock)
    columns, lacking = list(sheet.columns), {}
    for axis, column in enumerate(place):
        gaps = gaps_in(sheet, column, codes, numeric=True)
        blank = np.bincount(time[~gaps], minlength=len(labels)) == 0
        if blank.any() and not blank.all():
            rows = np.arange(len(sheet))
            rows[blank[time]] = np.resize(np.flatnonzero(~gaps), blank[time].sum())
            columns[column], lacking[axis] = columns[column].take(rows), list(labels[blank])
    return replace(sheet, columns=columns), lacking


def blanked(places: np.ndarray, sheet: Sheet, clock: int, lacking: Lacking) -> np.ndarray:
    """With NaN again for the stand-ins."""
    if not lacking:
        return places
    (labels, time), places = sheet.labels(clock), places.copy()
    for axis, blank in lacking.items():
        places[np.isin(labels, blank)[time], axis] = np.nan
    return places


def free_notes(living: dict[float, np.ndarray], names: tuple[str, ...], clock: Clock) -> list[str]:
    """The first snapshot must be whole, and each other one must have some coordinate."""
    notes = []
    for t, rows in living.items():
        unknown = np.isnan(rows)
        lacked = ", ".join(np.array(names)[unknown.any(0)])
        if not lacked:
            continue
        if not t:
            raise InputError(f"the first snapshot lacks {lacked}, but the starts need every coordinate")
        if unknown.all() or (unknown != unknown[0]).any():
            raise InputError(f"the rows at {clock.name(t)} must all have the same coordinates, and at least one")
        notes.append(f"The snapshot at {clock.name(t)} lacks {lacked}, which the bridge leaves free there.")
    return notes
