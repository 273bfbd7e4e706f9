"""The rates of birth and death for users who know neither, from the numbers that are alive."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nsb._data.dataset import Dataset
from nsb._data.snapshots.course import Course, Rates
from nsb._problem.cell_rates import CellRate
from nsb._util.errors import InputError

_LEAST_BIRTHS = 0.01  # times the horizon, so that a group may grow while the whole does not
_FLOOR = 0.1  # of the mean rate of the cells, so that any of them may split


class Chosen(NamedTuple):
    births: Any
    killing: Any
    note: str


def auto_rates(dataset: Dataset, births: Any = "auto", killing: Any = "auto") -> Chosen:
    """Those of the two that are "auto". B − V is the mean growth, and B + V is no more than the counts need.

    So V is 0 if they never fall. A bridge that is free to kill spares particles a long way by that, and replaces them.
    """
    if not dataset.alive and not dataset.mass_is_known:
        raise InputError("with births, the rates cannot be auto until problem.alive says how many live, as by counts")
    if not dataset.alive and isinstance(births, str):
        raise InputError("births=auto needs the numbers that are alive: problem.alive, or survivors")
    if isinstance(dataset, Course) and dataset.rates is not None:
        return _by_cell(dataset, dataset.rates, births, killing)
    up, down = _needed(dataset, {0.0: 1.0} | dataset.alive)
    if not isinstance(births, str):
        killing = down if callable(births) or dataset.mass_is_known else max(births - up + down, down)
        return Chosen(births, killing, f"killing=auto chose {killing:.3g} per unit of time, beside the births.")
    if isinstance(killing, str):
        births, killing = up, down
    else:
        births = up if callable(killing) else max(up - down + killing, _LEAST_BIRTHS / dataset.horizon)
    if callable(killing):
        return Chosen(births, killing, f"births=auto chose {births:.3g} per unit of time, as the counts rise.")
    return Chosen(
        births,
        killing,
        f"births=auto chose B = {births:.3g} beside V = {killing:.3g} per unit of time. B − V follows the counts. "
        f"B + V = {births + killing:.3g} is the least that they allow. Snapshots cannot tell growth from motion, and a "
        "larger sum explains more by births and deaths.",
    )


def _needed(dataset: Dataset, alive: dict[float, float]) -> tuple[float, float]:
    """B and V. The deaths give V if their number is known. Otherwise it is the mean rate at which the living fall."""
    times, counts = list(alive), np.array(list(alive.values())).clip(min=1e-6)
    span = times[-1] or dataset.horizon
    changes = np.diff(np.log(counts)) / span
    up, down = float(changes.clip(min=0).sum()), float((-changes).clip(min=0).sum())
    if dataset.mass_is_known:
        lived = sum((late - early) * math.sqrt(alive[early] * alive[late]) for early, late in pairwise(times))
        killing = dataset.killed_mass / (dataset.horizon * (lived / span or 1))
        up, down = up - down + killing, killing
    return max(up, _LEAST_BIRTHS / dataset.horizon), down


def _by_cell(course: Course, rates: Rates, births: Any, killing: Any) -> Chosen:
    """The positive part of the rates is B and the negative part V, with constants for what they leave unexplained."""
    if not (isinstance(births, str) and isinstance(killing, str)):
        raise InputError("problem.growth gives the prior its births and its killing, so neither may be stated too")
    unexplained = {t: share / rates.expected[t] for t, share in course.alive.items() if t in rates.expected}
    up, down = _needed(course, {0.0: 1.0} | unexplained)
    splitting, dying = rates.values.clip(min=0) + up, (-rates.values).clip(min=0) + down
    births = CellRate.of(rates.places, splitting + _FLOOR * abs(rates.values).mean())
    kills = dying.any() and (course.killed_mass or not course.mass_is_known)
    killing = CellRate.of(rates.places, dying) if kills else 0.0
    return Chosen(births, killing, f"births and killing follow problem.growth: {births} and {killing}.")
