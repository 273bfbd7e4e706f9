"""The share that is alive at each snapshot, from what the user states and from what the deaths say.

The readers use this, so it has no torch.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from nsb._problem.clock import Clock
from nsb._util.errors import InputError

_SAME = 1e-6
_SLACK = 0.01  # beyond three standard errors, between a stated share and that of the deaths
COUNTS = "counts"  # for `alive`, which is then taken from the numbers of rows
_STEEP = 1.5  # times an earlier snapshot's rows
_GROWTH = "a population that grows needs a prior with births"


class Shares(NamedTuple):
    """What is stated, by time since the start. `key` is the user's name for it."""

    stated: dict[float, float]
    clock: Clock
    key: str

    @classmethod
    def of(cls, counts: dict[float, float], clock: Clock, key: str, births: bool = False) -> "Shares":
        """Each count is taken over that at time 0, which is 1 by default. They may rise only if there are `births`."""
        earlier, whole = 0.0, counts.get(0.0, 1.0)
        if whole <= 0:
            raise InputError(f"{key} must be positive at the start, {clock.name(0)}, but got {whole:g}")
        for t, count in sorted(counts.items()):
            if count < 0:
                raise InputError(f"{key} must not be negative, but got {count:g} at {clock.name(t)}")
            if count > (before := counts.get(earlier, whole)) + _SAME * whole and not births:
                raise InputError(
                    f"{key} rises from {before:g} at {clock.name(earlier)} to {count:g} at {clock.name(t)}; {_GROWTH}"
                )
            earlier = t
        most = math.inf if births else 1.0
        return cls({t: min(count / whole, most) for t, count in sorted(counts.items()) if t}, clock, key)

    @property
    def rises(self) -> bool:
        return any(later > earlier + _SAME for earlier, later in pairwise([1.0, *self.stated.values()]))

    def with_deaths(self, counted: dict[float, float], mass: float, rows: float) -> dict[float, float]:
        """`counted` holds the shares that `rows` timed deaths, of this killed `mass`, leave alive."""
        for t, share in self.stated.items():
            dead = (1 - counted[t]) / (mass or 1)
            if abs(share - counted[t]) > _SLACK + 3 * mass * math.sqrt(max(dead * (1 - dead), 0) / rows):
                raise InputError(
                    f"{self.key} and the deaths contradict each other: at time {self.clock.name(t)} it says {share:g}, "
                    f"but the deaths, with a killed mass of {mass:.4g}, leave {counted[t]:.4g}; state their true mass, "
                    f"or leave {self.key} out"
                )
        return counted

    def without_deaths(self, snapshots: Sequence[float], horizon: float, mass: float) -> dict[float, float]:
        """The shares where no times of death give them."""
        clash, name = f"{self.key} and the killed mass contradict each other", self.clock.name
        for t, share in self.stated.items():
            if t == horizon and abs(share + mass - 1) > 1e-4:
                raise InputError(f"{clash}: {share:g} live at the horizon, but {mass:g} die")
            if share < 1 - mass - 1e-4:
                raise InputError(
                    f"{clash}: the share would rise from {share:g} at time {name(t)} to {1 - mass:g} at the horizon; "
                    f"{_GROWTH}"
                )
            if t != horizon and t not in snapshots:
                raise InputError(
                    f"{self.key} has the time {name(t)}, which is neither a snapshot's nor the horizon {name(horizon)}"
                )
        if mass:
            self.require(snapshots)
        return {t: max(self.stated.get(t, 1.0), 1 - mass) for t in snapshots}

    def require(self, times: Sequence[float]) -> None:
        if wanted := ", ".join(f"{self.clock.name(t)}: share" for t in times if t not in self.stated):
            raise InputError(
                f"the snapshots leave the problem undetermined: some may die, and neither times of death nor "
                f"{self.key} say how many live at each; give {self.key}={{{wanted}}}, or killing=0 if nobody dies"
            )


def growth_warning(rows: dict[float, float], clock: Clock, key: str) -> list[str]:
    """If the numbers of rows, by time, rise by far more than chance."""
    pairs = [(early, late) for early in rows for late in rows if early < late]
    early, late = max(pairs, key=lambda pair: rows[pair[1]] / rows[pair[0]])
    if rows[late] < _STEEP * rows[early] or rows[late] - rows[early] < 4 * math.sqrt(rows[late] + rows[early]):
        return []
    return [
        f"Warning: the rows rise from {rows[early]:,.0f} at {clock.name(early)} to {rows[late]:,.0f} at "
        f"{clock.name(late)}, but the run assumes no growth, so particles must move to where the rows increase. If "
        f"the rows count the population, give {key}={COUNTS}, with a prior that is auto or has births."
    ]
