"""problem.calendar: tracks that begin at their own times, and not all at the age 0."""

from dataclasses import replace
from typing import Any

import numpy as np

from nsb._data.whole_tracks import Tracks
from nsb._problem.mass import ROUNDING
from nsb._util.errors import InputError


def on_calendar(tracks: Tracks, births: np.ndarray) -> Tracks:
    """With each track's times moved on by its birth."""
    events = None if tracks.event_times is None else tracks.event_times + births
    return replace(tracks, times=tracks.times + births.repeat(tracks.sizes), event_times=events)


def releases(used: Tracks, horizon: float, file: str) -> dict[str, Any]:
    """The fields of a Dataset. It keeps no whole tracks, since all that is done with those counts ages."""
    births = used.times[used.bounds[:-1]]
    if (late := births > horizon * ROUNDING).any():
        raise InputError(f"{file}: {late.sum():,} tracks begin after the horizon; raise it, or take them out")
    if (lost := ~used.dead & (used.lives * ROUNDING < horizon)).any():
        raise InputError(
            f"{file}: {lost.sum():,} tracks leave view before the horizon, but censoring needs ages; "
            "leave out problem.calendar, or lower problem.horizon"
        )
    dying = used.dead & (used.lives <= horizon * ROUNDING)
    return {"start_times": births, "killed_mass": float(dying.mean())}
