"""Lives that are followed until they die or leave view, as a dataset holds them: up to a horizon."""

from typing import Any

import numpy as np

from nsb._problem.censoring import Lives
from nsb._problem.clock import Clock
from nsb._problem.mass import ROUNDING, Timely
from nsb._util.errors import InputError


def censored(lives: Lives, died: Timely, horizon: float, clock: Clock, file: str, notes: list[str]) -> dict[str, Any]:
    """The killed mass, and the other fields of a Dataset. Those who die later are in view to the horizon."""
    lost, entry, lost_entry = ~lives.dead, None, None
    if lives.entry.any():
        timely = lives.dead & (lives.times <= horizon * ROUNDING)
        lost = ~timely & (lives.entry < horizon)
        entry, lost_entry = lives.entry[timely & (lives.weights > 0)], lives.entry[lost]
    times, weights = lives.times[lost].clip(max=horizon), lives.weights[lost]
    counted = (lives.sizes == lives.weights).all()
    sizes = np.r_[died.weights if counted and died.weights is not None else np.ones(len(died.times)), lives.sizes[lost]]
    if entry is None and (outlasting := (1 - died.share) * lives.weights[lives.dead].sum()):
        times, weights = np.r_[times, horizon], np.r_[weights, round(outlasting, 6) or outlasting]
        sizes = np.r_[sizes, weights[-1] / lives.unit]
    try:
        seen = Lives.of([died.times, died.weights, entry], [times, weights, lost_entry], sizes)
        cohort = seen.estimate(horizon, clock, "problem.horizon")
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    notes += cohort.notes
    fields = {"censored": times, "censored_weights": weights, "death_entry": entry, "censored_entry": lost_entry}
    return fields | {"killed_mass": cohort.mass, "life_sizes": sizes}


def refuse_stated_mass(killed_mass: float | None, key: str) -> None:
    if killed_mass is not None:
        raise InputError(
            f"problem.{key} and problem.killed_mass={killed_mass:g} both give the killed mass, which follows from the "
            "deaths and the censored lives; leave out problem.killed_mass"
        )
