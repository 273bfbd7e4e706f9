"""When the recording of a file of tracks ends, and which way its time runs. Both are one for the whole file."""

from dataclasses import replace
from typing import Any

import numpy as np

from nsb._data.tracks.fixes import Fixes
from nsb._spelling.dates import one_date, written
from nsb._spelling.labels import plain_number
from nsb._util.errors import InputError

_EVEN = 1e-3  # the share by which even steps may differ
_CLOCKED = 0.7  # the share of even steps that shows a clock


def forward(fixes: Fixes, backward: bool | None, notes: list[str]) -> Fixes:
    """Reverse the clock of a backward run. Its rows look like those of a table that has the newest first."""
    if backward:
        notes.append("The run is backward in time: each track starts at its latest row, and its time counts back.")
        return replace(fixes, times=fixes.times.max() - fixes.times)
    steps, ends = np.diff(fixes.times)[fixes.stepped[1:]].astype(float), fixes.times[fixes.last]
    if backward is None and (steps < 0).any() and not (steps > 0).any():
        said = (
            f"{fixes.where(int(fixes.stepped.argmax()))}: the time runs backward in every track; set "
            "problem.backward=true if the run was backward, or problem.backward=false if the newest rows come first"
        )
        if fixes.sheet.attributes or (ends != ends[0]).any():
            raise InputError(said)
        notes.append(f"Warning: {said}. All the tracks go back to one time, so they are taken to start there.")
    return fixes


def end_of_recording(fixes: Fixes, stated: Any, date_format: str | None) -> tuple[Any, str | None]:
    """The time from which a track is censored, and a question if that is in doubt.

    A simulator writes a particle that it deletes once more, between two outputs, and perhaps after the last.
    """
    if stated is not None:
        first, last = fixes.times.min(), fixes.times.max()
        end = plain_number(str(stated)) if isinstance(last, float) else one_date(str(stated), date_format)
        if np.array(end).dtype.kind != last.dtype.kind or not first < end <= last:
            span = f"{written(first)} to {written(last)}"
            raise InputError(f"problem.end must be a time of {fixes.sheet.file}, from {span}, but got {stated!r}")
        return end, None
    ends, steps = fixes.times[fixes.last], np.diff(fixes.times, prepend=fixes.times[0]) * fixes.stepped
    last, usual = ends.max(), np.median(steps[fixes.stepped]) if fixes.stepped.any() else steps[0]
    regular = ends[(steps[fixes.last] >= (1 - _EVEN) * usual) & (ends > last - usual)]
    if not len(regular) or (end := regular.max()) == last:
        return last, None
    there, later = (ends == end).sum(), (ends > end).sum()
    if there > later:
        return end, None
    if (ends == last).sum() >= 5 * there:
        return last, None
    return last, (
        f"{fixes.sheet.file}: {there:,} tracks end at the regular output of {written(end)} and {later:,} just after, "
        f"by {written(last)}; set problem.end to the end of the recording, from which a track has survived"
    )


def reaching_the_end(fixes: Fixes, end: Any) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the tracks that last as long as the recording, and of the others that may.

    A track that is written at even steps from its own release has lasted if its next record would be too late.
    """
    ends = fixes.times[fixes.last]
    lasting = ends >= end
    if not fixes.stepped.any():
        return lasting, np.zeros_like(lasting)
    steps = np.diff(fixes.times, prepend=fixes.times[0]).astype(float) * fixes.stepped
    usual = np.median(steps[fixes.stepped])
    clocked = _equal(steps[fixes.stepped], usual).mean() >= _CLOCKED
    has_steps = fixes.stepped[fixes.last]
    own = np.where(has_steps, steps[fixes.last], usual)
    steady = (clocked & _equal(own, usual)) | (has_steps & (own > 0) & _equal(own, steps[fixes.last - 1]))
    left = (ends.max() - ends).astype(float)
    at_the_end = ends == end
    if clocked and at_the_end.any() and not steady[at_the_end].any():  # all the living were written once more
        return lasting, np.zeros_like(lasting)
    lasting |= steady & (left < (1 - _EVEN) * own)
    followed = np.bincount(fixes.track) > 2
    near = left < usual
    piled = near.sum() > (~near & (left < 3 * usual)).sum()  # twice as many as in each of the two steps before
    return lasting, ~lasting & followed & near & (piled and not clocked)


def _equal(steps: np.ndarray, other: Any) -> np.ndarray:
    return abs(steps - other) <= _EVEN * other
