"""A time course: the living at several times, and perhaps their deaths."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nsb._data.auto_prior import auto_sigma, told_sigma
from nsb._data.dataset import Dataset, known_columns
from nsb._data.snapshots.families import even_noise
from nsb._util.errors import InputError

if TYPE_CHECKING:
    from nsb._problem.prior import Prior
    from nsb._problem.problem import Problem

_BESIDE_GROWTH = 0.5**0.5


class Withheld(NamedTuple):
    """The snapshot of problem.holdout_time."""

    time: float
    rows: np.ndarray
    alive: float | None


class Rates(NamedTuple):
    """The prior's growth rate at each of some places: the column problem.growth."""

    places: np.ndarray
    values: np.ndarray
    expected: dict[float, float]  # the population that they give at each snapshot


@dataclass(frozen=True, eq=False, kw_only=True)
class Course(Dataset):
    """Its times count from the first snapshot, which is the starts. A snapshot at the horizon is also the survivors."""

    snapshots: dict[float, np.ndarray]  # those after the first, in order
    mass_is_stated: bool = False  # by a key or by a table of deaths, and not by the living
    living_counted: bool = False  # whether `alive` comes from the numbers of rows
    rates: Rates | None = None
    withheld: Withheld | None = None

    @property
    def seen(self) -> dict[float, np.ndarray]:
        """A coordinate that a snapshot lacks has the values of the one before."""
        seen = {0.0: (before := self.starts)}
        for t, rows in self.snapshots.items():
            lacking = np.isnan(rows[0])
            seen[t] = before = np.where(lacking, np.resize(before, rows.shape), rows) if lacking.any() else rows
        return seen

    @property
    def is_whole(self) -> bool:
        return not any(np.isnan(rows[0]).any() for rows in self.snapshots.values())

    def problem(self, prior: "Prior", **more: Any) -> "Problem":
        if prior.births != 0:
            more = more if self.mass_is_stated else more | {"killed_mass": None}
        elif prior.killing != 0 and not self.mass_is_known:
            raise InputError(
                "the snapshots leave the problem undetermined: the prior kills, but nothing says how many die; give "
                "problem.alive or problem.deaths, or prior.killing=0 if nobody dies"
            )
        known = {t: known_columns(rows) for t, rows in self.snapshots.items()}
        more["snapshots"] = {t: rows for t, (rows, _) in known.items()}
        more["snapshot_coordinates"] = {t: seen for t, (_, seen) in known.items() if seen} or None
        problem = super().problem(prior, survivors=None, alive=self.alive, **more)
        problem.census = problem.census._replace(living_counted=self.living_counted)
        return problem


def course_sigma(course: Course, drift: Any = None) -> tuple[list[float], str]:
    """The σ of a table's ends, pooled over consecutive snapshots.

    Each is centred first. A bridge moves a population as a whole at any σ, and noise large enough to do so by itself
    would blur the times in between. With births it begins lower, since growth and not noise should then change the
    shares of distant groups.
    """
    if not course.snapshots:
        return auto_sigma(course, drift)
    spread = np.zeros(len(course.columns))
    shifted = [rows - rows[0] for rows in course.seen.values()]  # keeps a constant column exactly constant
    for before, after in pairwise(rows - rows.mean(axis=0) for rows in shifted):
        pair = Dataset(columns=course.columns, horizon=1, killed_mass=0, starts=before, survivors=after)
        spread += np.square(auto_sigma(pair)[0])
    why = "the noise that covers each change in variance between snapshots, and at least half of their spread"
    variance = spread / max(course.snapshots)
    if course.births:
        variance = even_noise(course.seen, course.alive, _BESIDE_GROWTH * np.sqrt(variance)) ** 2
        why += "; with births it begins lower, and is raised until no few families make up the growth"
    return told_sigma(variance, course, why)
