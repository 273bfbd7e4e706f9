"""The share that is alive at each snapshot, from what the user states and from what the deaths say."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from nsb._util.arrays import as_number
from nsb._util.errors import InputError

_SAME = 1e-6  # of the horizon, for two times; and for two shares
_SLACK = 0.01  # beyond three standard errors, between a stated share and that of the deaths
_GROWTH = "populations that grow are out of scope"


def by_time(given: Any, name: str, horizon: float, near: Sequence[float] = ()) -> dict[float, Any]:
    """The entries in order of time. One within rounding of the horizon, or of a time `near`, becomes that."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dictionary with times as its keys, but got {type(given).__name__}")
    found: dict[float, Any] = {}
    for key, value in given.items():
        t = as_number(key, f"each time of {name}")
        t = next((each for each in (0.0, horizon, *near, *found) if abs(each - t) <= _SAME * horizon), t)
        if not 0 <= t <= horizon:
            raise InputError(f"the times of {name} must lie between 0 and the horizon {horizon:g}, but got {t:g}")
        if t in found:
            raise InputError(f"{name} has the time {t:g} twice")
        found[t] = value
    return dict(sorted(found.items()))


def stated_shares(alive: Any, horizon: float, snapshots: Sequence[float]) -> dict[float, float]:
    given = by_time(alive, "alive", horizon, snapshots)
    shares = {t: as_number(share, f"alive at {t:g}") for t, share in given.items()}
    if abs(shares.pop(0.0, 1.0) - 1) > _SAME:
        raise InputError(f"alive holds shares of the starts, so it is 1 at time 0, but got {given[0.0]!r}")
    earlier, before = 0.0, 1.0
    for t, share in shares.items():
        if share < 0:
            raise InputError(f"alive must not be negative, but got {share:g} at {t:g}")
        if share > before + _SAME:
            raise InputError(f"alive rises from {before:g} at time {earlier:g} to {share:g} at {t:g}; {_GROWTH}")
        earlier, before = t, share
    return {t: min(share, 1.0) for t, share in shares.items()}


def check_against_deaths(stated: dict[float, float], counted: dict[float, float], mass: float, rows: float) -> None:
    """`counted` holds the shares that `rows` timed deaths, of this killed `mass`, leave alive."""
    for t, share in stated.items():
        dead = (1 - counted[t]) / mass
        if abs(share - counted[t]) > _SLACK + 3 * mass * math.sqrt(max(dead * (1 - dead), 0) / rows):
            raise InputError(
                f"alive and the deaths contradict each other: at time {t:g} alive says {share:g}, but the deaths, "
                f"with a killed mass of {mass:.4g}, leave {counted[t]:.4g}; state their true mass, or leave alive out"
            )


def without_deaths(
    stated: dict[float, float], snapshots: Sequence[float], horizon: float, mass: float
) -> dict[float, float]:
    """The shares where no times of death give them."""
    for t, share in stated.items():
        if t == horizon and abs(share + mass - 1) > 1e-4:
            raise InputError(
                f"alive and the killed mass contradict each other: {share:g} live at the horizon, but {mass:g} die"
            )
        if share < 1 - mass - 1e-4:
            raise InputError(
                f"alive and the killed mass contradict each other: the share would rise from {share:g} at time {t:g} "
                f"to {1 - mass:g} at the horizon; {_GROWTH}"
            )
        if t != horizon and t not in snapshots:
            raise InputError(f"alive has the time {t:g}, which is neither a snapshot's nor the horizon {horizon:g}")
    if mass and (missing := [t for t in snapshots if t not in stated]):
        raise undetermined(missing)
    return {t: max(stated.get(t, 1.0), 1 - mass) for t in snapshots}


def undetermined(times: Sequence[float]) -> InputError:
    wanted = ", ".join(f"{t:g}: share" for t in times)
    return InputError(
        "the snapshots leave the problem undetermined: the prior kills, and neither times of death nor alive say how "
        f"many live at each; give alive={{{wanted}}}, or a prior with killing=0 if nobody dies"
    )
