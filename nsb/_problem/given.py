"""Reading the arguments of a problem, each in the many forms that it may take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from nsb._problem.censoring import Lives
from nsb._problem.clock import Clock
from nsb._problem.marginals import Deaths, Law, Points, as_law
from nsb._problem.mass import Headcount
from nsb._problem.shares import COUNTS, Shares
from nsb._problem.validation import checked_draws
from nsb._util.arrays import as_number, as_share, as_table, as_weights
from nsb._util.errors import InputError


@dataclass(frozen=True)
class Given:
    """One marginal as it was given. For a law, `rows` are trial draws. For deaths, they are the places."""

    name: str
    rows: Tensor
    names: tuple[str, ...] | None = None
    weights: Tensor | None = None
    law: Law | None = None

    @property
    def headcount(self) -> Headcount:
        return Headcount.of(self.name, len(self.rows), as_numpy(self.weights))

    @property
    def counts(self) -> np.ndarray:
        """The weights of the rows that its marginal keeps."""
        if self.weights is None:
            return np.ones(0 if self.law else len(self.rows))
        return self.weights[self.weights > 0].numpy()

    def marginal(self) -> Points | Law:
        return self.law or Points.of(self.rows, self.weights)


class Census(NamedTuple):
    """The particles behind a problem's rows, as far as resampling them needs."""

    starts: np.ndarray  # the weights as they were given, and none for a law
    survivors: np.ndarray
    deaths: Deaths | None
    counted: bool  # whether the killed mass comes from the rows
    living_counted: bool = False  # whether `alive` does
    lives: Lives | None = None  # of a cohort, whose dead are the rows of `deaths`
    lasting: np.ndarray | None = None  # if the lives are the starts' own: which of them are the survivors


def as_numpy(tensor: Tensor | None) -> np.ndarray | None:
    return None if tensor is None else tensor.numpy()


def checked_columns(columns: Sequence[str] | None) -> tuple[str, ...] | None:
    if columns is None:
        return None
    names = (columns,) if isinstance(columns, str) else tuple(map(str, columns))
    if len(set(names)) < len(names):
        raise InputError(f"columns must be distinct, but got {list(names)}")
    return names


def read(value: Any, weights: Any, name: str, columns: Sequence[str] | None) -> Given:
    if law := as_law(value):
        if weights is not None:
            raise InputError(f"the {name} are a law, which takes no weights")
        return Given(name, checked_draws(law, name), law=law)
    rows, names = as_table(value, name, columns)
    given = Given(name, rows, names, as_weights(weights, f"the weights of the {name}", len(rows)))
    if not given.headcount.total:
        raise InputError(f"{name} must have a row of positive weight, but got {len(rows)} rows of total weight 0")
    return given


def lives_of(deaths: Deaths) -> Lives:
    died, lost = (deaths.times, deaths.weights, deaths.entry), (deaths.censored, deaths.censored_weights)
    return Lives.of([*map(as_numpy, died)], [*map(as_numpy, (*lost, deaths.censored_entry))], deaths.sizes)


def by_time(given: Any, name: str, horizon: float, clock: Clock, near: Sequence[float] = ()) -> dict[float, Any]:
    """The entries in order of time. One within rounding of the horizon, or of a time `near`, becomes that."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        other = f', or "{COUNTS}"' * (name == "alive")
        raise InputError(f"{name} must be a dictionary with times as its keys{other}, but got {type(given).__name__}")
    found: dict[float, Any] = {}
    for key, value in given.items():
        t = as_number(clock.since_start(key, f"each time of {name}"), f"each time of {name}")
        t = next((each for each in (0.0, horizon, *near, *found) if abs(each - t) <= 1e-6 * horizon), t)
        if not 0 <= t <= horizon:
            raise InputError(f"the times of {name} must lie between 0 and the horizon {horizon:g}, but got {t:g}")
        if t in found:
            raise InputError(f"{name} has the time {clock.name(t)} twice")
        found[t] = value
    return dict(sorted(found.items()))


def stated_shares(alive: Any, horizon: float, clock: Clock, snapshots: Sequence[float], births: bool) -> Shares:
    given = by_time(alive, "alive", horizon, clock, snapshots)
    shares = {t: as_number(share, f"alive at {clock.name(t)}") for t, share in given.items()}
    if abs(shares.pop(0.0, 1.0) - 1) > 1e-6:
        raise InputError(f"alive holds shares of the starts, so it is 1 at time 0, but got {given[0.0]!r}")
    return Shares.of(shares, clock, "alive", births)


def counted_shares(starts: Given, living: dict[float, Given]) -> dict[float, float]:
    """The rows at each time, over those of the starts."""
    if not living or any(each.law for each in (starts, *living.values())):
        raise InputError(f'alive="{COUNTS}" needs rows of the starts, and of snapshots or survivors, which no law has')
    return {t: each.headcount.total / starts.headcount.total for t, each in living.items()}


def inner_snapshots(snapshots: Any, survivors: Any, horizon: float, clock: Clock) -> tuple[dict[float, Any], Any]:
    """A snapshot at the horizon is the survivors."""
    inner = by_time(snapshots, "snapshots", horizon, clock)
    if 0 in inner:
        raise InputError("the starts and the snapshot at time 0 both give the living then; leave that snapshot out")
    if horizon in inner and survivors is not None:
        raise InputError("the survivors and the snapshot at the horizon both give the living then")
    return inner, inner.pop(horizon, survivors)


def stated_mass(deaths: Deaths | None, killed_mass: float | None, births: bool) -> float | None:
    """With `births`, more may die than start."""
    mass = deaths.mass if deaths is not None else None
    if killed_mass is None:
        return mass
    if not births or (killed_mass := as_number(killed_mass, "killed_mass")) < 0:
        killed_mass = as_share(killed_mass, "killed_mass")
    if mass is not None and abs(mass - killed_mass) > 1e-6:
        raise InputError(f"the killed mass is stated twice, as mass={mass:g} and killed_mass={killed_mass:g}")
    return killed_mass


def ratio(part: Given, starts: Given, births: bool = False) -> float:
    if not part.headcount.total:
        return 0.0
    if part.law or starts.law:
        raise InputError(
            f"the killed mass cannot be counted from {part.name} and starts given a law; state killed_mass"
        )
    return part.headcount.share_of(starts.headcount, births)
