"""What a careful reader would remark on in a table of tracks, and leave as it is."""

from contextlib import suppress
from typing import Any

import numpy as np

from nsb._data.columns.flag_signs import coded, marks_just
from nsb._data.columns.numbers import is_numeric, readable
from nsb._data.files.sheet import and_more
from nsb._data.tracks.boundaries import InUnits
from nsb._data.tracks.deaths import LAST_TIME
from nsb._data.tracks.fixes import Fixes
from nsb._data.whole_tracks import Tracks
from nsb._problem.mass import ROUNDING
from nsb._problem.outliers import as_warnings, far_outside
from nsb._spelling.dates import written
from nsb._util.errors import InputError


def oddities(tracks: Tracks, rows: int) -> list[str]:
    notes = []
    if tied := rows - len(tracks.times):
        notes.append(f"{tied:,} rows repeat a time within their track; the positions at one time are averaged.")
    if single := int(((tracks.lives == 0) & tracks.dead).sum()):
        notes.append(f"{single:,} tracks have one row, and so die at time 0 where they start.")
    if alike := len(tracks) - len({label.casefold() for label in tracks.labels}):
        notes.append(f"{alike:,} ids differ from another only in letter case, and are read as separate tracks.")
    return notes


def jumps(fixes: Fixes, in_units: InUnits) -> list[str]:
    """The steps that go far further than the rest, allowing for those that take longer."""
    durations = in_units(np.diff(fixes.times, prepend=fixes.times[0]))
    rows = np.flatnonzero(fixes.stepped & (durations > 0))
    allowance = np.maximum(durations[rows] / np.median(durations[rows]), 1)
    found = []
    for column, x in zip(fixes.place, fixes.x.T, strict=True):
        sizes = abs(x[rows] - x[rows - 1]) / allowance
        if (far := far_outside(sizes)).any():
            i = int(rows[np.argmax(sizes > 0.9 * sizes.max())])  # the way out, and not the way back
            seam = 300 < abs(x[i] - x[i - 1]) <= 360
            advice = f"; if it is a longitude, set problem.longitude={fixes.sheet.names[column]}" * bool(seam)
            found.append(
                f"{fixes.where(i, column)}: the jump from {x[i - 1]:.6g} to {x[i]:.6g} is far outside the other "
                f"steps, which reach {sizes[~far].max():.3g}{and_more(far, 'rows')}{advice}."
            )
    return as_warnings(found)


def at_the_end(fixes: Fixes, end: Any, lasting: np.ndarray, doubtful: np.ndarray) -> list[str]:
    """Of the tracks that problem.event=last_time censors, and those that it perhaps should."""
    lost = f"{lasting.sum():,} of {len(lasting):,} tracks"
    notes = [f"{lost} run to the end of the recording, {written(end)} (problem.end), and are censored."]
    if doubtful.sum() > 1:
        ends = fixes.last[doubtful]
        notes.append(
            f"Warning: {fixes.where(int(ends[0]))}: the track ends less than a step before the recording"
            f"{and_more(doubtful, 'tracks')} and is probably censored, but counts as a death; "
            f"problem.end={written(fixes.times[ends].min())} censors such tracks."
        )
    return notes


def censoring(fixes: Fixes, tracks: Tracks, horizon: float, lasting: np.ndarray) -> list[str]:
    """A track that ends because the recording does is not a death, but without problem.event it counts as one."""
    lives, sheet = tracks.lives, fixes.sheet
    longest = lives * ROUNDING >= lives.max()
    signs = [
        ("end at the last time in the file", lasting, f"problem.event={LAST_TIME} to censor them, or "),
        ("share the longest life", longest & (longest.mean() >= 0.1), ""),
    ]
    for sign, flags, advice in signs:
        if flags.sum() > 1 and (dying := flags & (lives <= horizon * ROUNDING)).any():
            shortest = lives[dying & (lives > 0)].min(initial=horizon)
            return [
                f"Warning: {dying.sum():,} of {len(tracks):,} tracks {sign} and are probably censored, but count as "
                f"deaths (the first ends at row {sheet.row_number(int(fixes.rows[fixes.last[dying]].min()))}); set "
                f"{advice}problem.event to a column of flags, or problem.horizon below {shortest:g}."
            ]
    return []


def telling_columns(fixes: Fixes, free: list[int], lasting: list[np.ndarray]) -> list[int]:
    """The columns with a code that is only on some tracks' last rows, or that marks just one group of `lasting`."""
    found = []
    for column in coded(fixes.sheet, free):
        codes = fixes.sheet.labels(column)[1][fixes.rows]
        at_ends, before = codes[fixes.last], np.delete(codes, fixes.last)
        steady = len(before) > len(at_ends) and (before == before[0]).all()
        switches = steady and 2 <= (at_ends != before[0]).sum() < len(at_ends)
        # A count of the steps also marks the longest lives, but unlike a fate it changes all along.
        is_fate = (np.diff(codes) != 0)[fixes.stepped[1:]].sum() <= len(at_ends)
        if switches or (is_fate and any(marks_just(at_ends, each) for each in lasting)):
            found.append(column)
    return found


def unnamed_event_time(fixes: Fixes, taken: list[int]) -> list[str]:
    """A column with one value for each track, a few steps at most after its last row, may be the time of its event."""
    sheet, ends = fixes.sheet, fixes.times[fixes.last]
    if ends.dtype.kind != "f" or len(ends) < 8 or not fixes.stepped.any():
        return []
    step = np.median(np.diff(fixes.times)[fixes.stepped[1:]])
    for column in sheet.rest(taken):
        with suppress(InputError):  # a column that is not used may have two readings
            values = readable(sheet, column)[fixes.rows] if is_numeric(sheet, column) else fixes.times + np.nan
            waits = values[fixes.last] - ends
            steady = (values == values[fixes.last][fixes.track]).all()
            if steady and waits.min() >= 0 and 0 < np.median(waits) <= 3 * step:
                said = f"each track ends at its last row, but {sheet.where(None, column)} may be the time of its end"
                return [f"Warning: {said}; if it is, set problem.event_time={sheet.names[column]}."]
    return []
