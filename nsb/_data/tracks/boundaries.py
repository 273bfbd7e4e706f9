"""Where each life begins and ends, which the ids and the last rows do not always say."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nsb._data.files.sheet import and_more
from nsb._data.tracks.fixes import Fixes
from nsb._problem.outliers import far_outside
from nsb._spelling.names import compass
from nsb._util.errors import InputError

InUnits = Callable[[np.ndarray], np.ndarray]

_SEVERAL_IDS = "name every column that tells lives apart, as in problem.id=[name,year]"


def past_midnight(fixes: Fixes, date_format: str | None, notes: list[str]) -> Fixes:
    """Let a clock that wraps run on. That needs the rows of every track in order, forwards or backwards."""
    period = np.timedelta64(1 if (date_format or "").startswith("%M") else 24, "h")
    times, stepped = fixes.times, fixes.stepped
    if times.dtype.kind != "m" or times.max() >= period or not times[~stepped].any():  # elapsed times start at 0
        return fixes
    for sign in () if fixes.sheet.attributes else (1, -1):  # CF's times never wrap
        steps = sign * np.diff(times, prepend=times[0]) / period * stepped
        wraps = steps < 0
        ordered = (steps[wraps] <= -0.5).all() and (steps <= 0.5).all()
        if ordered and wraps.any():
            notes.append(f"{fixes.where(int(wraps.argmax()))}: the clock wraps{and_more(wraps, 'rows')}, and runs on.")
            turns = wraps.cumsum()
            turns -= turns[np.searchsorted(fixes.track, fixes.track)]
            return replace(fixes, times=times + sign * period * turns)
    return fixes


def in_order(fixes: Fixes, ties: str | None, notes: list[str]) -> Fixes:
    """Sort each track by time. One whose clock starts again over the same times may be two lives."""
    back = fixes.stepped & np.r_[False, fixes.times[1:] < fixes.times[:-1]]
    if ties == "split":
        if back.any():
            notes.append(f"{fixes.where(int(back.argmax()))}: a new track begins{and_more(back, 'rows')}.")
        return fixes.split(back)
    ordered = fixes.by_time()
    clashes = _clashes(ordered)
    if ties is None and back.any():
        # Rows in no order, or newest first, have runs of one row. Several fixes in a day stand side by side.
        begins = back | ~fixes.stepped
        short = begins & np.r_[begins[1:], True]
        in_runs = back & ~np.isin(fixes.track, fixes.track[short | _clashes(fixes)])
        if (restarts := in_runs & np.isin(fixes.track, ordered.track[clashes])).any():
            raise InputError(
                f"{fixes.where(int(restarts.argmax()))}: the time starts again{and_more(restarts, 'rows')}, so one id "
                f"may cover two lives; {_SEVERAL_IDS}, or set problem.ties=split to begin a track there, or "
                "problem.ties=average if it is one life"
            )
        if in_runs.any() and back.sum() < fixes.stepped.sum() / 4:
            notes.append(
                f"Warning: {fixes.where(int(in_runs.argmax()))}: the time goes back{and_more(in_runs, 'rows')}, and "
                "the rows are sorted; if a clock wraps there, give full dates, and if a life begins, set "
                "problem.ties=split."
            )
    if ties is None and clashes.any():
        _check_clashes(ordered, clashes, notes)
    return ordered


def _clashes(fixes: Fixes) -> np.ndarray:
    """The rows that put a track in another place than the row before, at the same time."""
    tied = fixes.stepped & np.r_[False, fixes.times[1:] == fixes.times[:-1]]
    rows = np.flatnonzero(tied)
    tied[rows] = (fixes.x[rows] != fixes.x[rows - 1]).any(axis=1)
    return tied


def _check_clashes(fixes: Fixes, clashes: np.ndarray, notes: list[str]) -> None:
    rows = np.flatnonzero(clashes)
    said = f"{fixes.where(int(rows[0]))}: the track is in two places at once{and_more(clashes, 'rows')}"
    # Two particles under one id stay further from each other than either moves from one time to the next.
    pairs = rows[1:][(np.diff(rows) == 2) & (np.diff(fixes.track[rows]) == 0)]
    if len(pairs) > 1:
        apart = abs(fixes.x[pairs] - fixes.x[pairs - 1])
        moved = abs(fixes.x[pairs] + fixes.x[pairs - 1] - fixes.x[pairs - 2] - fixes.x[pairs - 3]) / 2
        if (np.median(apart, axis=0) > 5 * np.median(moved, axis=0)).any():
            raise InputError(f"{said}; {_SEVERAL_IDS}, or set problem.ties=average if it is one life")
    notes.append(f"Warning: {said}; if one id covers two lives, {_SEVERAL_IDS}.")


def at_gaps(fixes: Fixes, max_gap: float | None, in_units: InUnits, notes: list[str]) -> Fixes:
    """Begin a new track after each gap over `max_gap`. Without one, look for gaps far longer than the other steps."""
    steps = in_units(np.diff(fixes.times, prepend=fixes.times[0])) * fixes.stepped
    if max_gap is not None:
        if (gaps := steps > max_gap).any():
            notes.append(f"{fixes.where(int(gaps.argmax()))}: a new track begins{and_more(gaps, 'rows')}.")
        return fixes.split(gaps)
    gaps = steps > 0
    gaps[gaps] = far_outside(steps[gaps], share=1 / 3)
    if not gaps.any():
        return fixes
    i, usual = int(steps.argmax()), steps[~gaps].max()
    said = (
        f"{fixes.where(i)}: a gap of {steps[i]:g} comes before this row{and_more(gaps, 'rows')}, and no other step is "
        f"over {usual:g}"
    )
    advice = f"set problem.max_gap={2 * usual:.3g} to begin a new track after such gaps"
    longest = np.bincount((gaps | ~fixes.stepped).cumsum(), steps * ~gaps).max()
    in_bursts = gaps.sum() >= 5 * len(fixes.labels)  # as from a tag that sleeps between its bursts of fixes
    between_lives = (gaps & np.r_[False, fixes.stepped[:-1]] & np.r_[fixes.stepped[1:], False]).any()
    if steps[i] > 2 * longest and between_lives and not in_bursts:
        raise InputError(
            f"{said}, so one id may cover two lives; {advice}, or {_SEVERAL_IDS}, or set "
            f"problem.max_gap={2 * steps[i]:.3g} if it is one life"
        )
    notes.append(f"Warning: {said}; check the time, or {advice}.")
    return fixes


def until_stranded(fixes: Fixes, stranded: bool | None, notes: list[str], dead: np.ndarray | None = None) -> Fixes:
    """End each track, or each `dead` one, at its last move, if the dead repeat their position to the file's end."""
    on_map = [i for i, column in enumerate(fixes.place) if compass(fixes.sheet.names[column])]
    x = fixes.x[:, on_map] if len(on_map) == 2 else fixes.x
    still = fixes.stepped & np.r_[False, (x[1:] == x[:-1]).all(axis=1)]
    if stranded is False or not still[fixes.last].any():
        return fixes
    moves = (~still).cumsum()
    frozen = still & (moves == moves[fixes.last][fixes.track])
    if dead is not None:
        still, frozen = still & (dead[fixes.track] | ~frozen), frozen & dead[fixes.track]
    if not (ends := frozen[fixes.last]).any():
        return fixes
    said = f"{fixes.where(int(frozen.argmax()))}: the position repeats to the track's end{and_more(ends, 'tracks')}"
    if stranded is None:
        # Rounded positions, and walks on a lattice, rest in mid-life too. Waiting to be released is no such rest.
        underway = moves > moves[~fixes.stepped][fixes.track]
        rests = (still & ~frozen & underway).sum() / max((~frozen & underway).sum(), 1)
        repeats = np.bincount(fixes.track, frozen & underway)
        by_chance = len(fixes.labels) * rests / max(1 - rests, 1e-9)
        if repeats.sum() < 2 + 3 * by_chance + 3 * by_chance**0.5:
            return fixes
        if _end_together(fixes)[ends].mean() < 0.9:
            if (repeats > 2).mean() >= 0.05:  # the odd storm does stall as it fades
                notes.append(f"Warning: {said}; set problem.stranded=true if a track dies at its last move.")
            return fixes
    notes.append(f"{said}, so it dies at its last move; problem.stranded=false keeps those rows.")
    return fixes.take(~frozen)


def _end_together(fixes: Fixes) -> np.ndarray:
    """The tracks that run to the file's last time, or that share the longest life."""
    ends = fixes.times[fixes.last]
    lives = ends - fixes.times[~fixes.stepped]
    longest = lives == lives.max()
    return (ends == ends.max()) | (longest & (longest.sum() > 1))
