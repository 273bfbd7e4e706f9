"""Lives that came into view late or left it early, independently of the process. The readers use this: it has no torch.

With C(t) the chance of being in view, each death that was seen stands for 1 / C(t) of them. Those weights give Q, and
their sum up to t, over the number of lives, is one less the Kaplan–Meier survival.
"""

from typing import NamedTuple, Self

import numpy as np

from nsb._problem.clock import Clock
from nsb._problem.mass import ROUNDING
from nsb._util.errors import InputError
from nsb._util.weights import sizes_of, worth

_UNSEEN = 0.01  # the share of the horizon that may pass with nobody in view
_FEW_IN_VIEW = 20
_LEAST_IN_VIEW = 0.1  # at the default horizon, so that no death stands for more than ten


class Cohort(NamedTuple):
    """What the lives that were seen say of all of them."""

    weights: np.ndarray  # of the deaths
    mass: float  # of all the deaths, those after the horizon included
    error: float  # Greenwood's standard error of the killed mass at the horizon
    notes: tuple[str, ...]


class _LifeTable(NamedTuple):
    moments: np.ndarray  # at each, the deaths come first, then the losses, and then the entries
    dying: np.ndarray
    left: np.ndarray  # in view just after those deaths
    after: np.ndarray  # in view just after the moment
    chances: np.ndarray  # C at time 0, and just after each moment


class Lives(NamedTuple):
    times: np.ndarray  # (n,), when each life dies or leaves view
    dead: np.ndarray  # (n,)
    weights: np.ndarray  # (n,)
    entry: np.ndarray  # (n,), when it comes into view
    pooled: np.ndarray | None = None  # (n,), the `sizes`, if some rows pool lives that had rows of their own or none

    @property
    def sizes(self) -> np.ndarray:
        """How many lives each row stands for."""
        return sizes_of(self.weights) if self.pooled is None else self.pooled

    @property
    def unit(self) -> float:
        """The weight that is worth one life."""
        return float(self.weights.sum() / worth(self.weights, self.sizes))

    @classmethod
    def of(cls, died: list[np.ndarray | None], lost: list[np.ndarray | None], pooled: np.ndarray | None) -> Self:
        """From the times, weights and entries of the deaths, and the same of the censored lives."""
        sizes = [0 if part[0] is None else len(part[0]) for part in (died, lost)]
        times, weights, entry = (
            np.concatenate([np.full(n, usual) if each is None else each for each, n in zip(pair, sizes, strict=True)])
            for usual, *pair in zip((0.0, 1.0, 0.0), died, lost, strict=True)
        )
        return cls(times, np.arange(len(times)) < sizes[0], weights, entry, pooled)

    def death_weights(self) -> np.ndarray:
        """The weight of each death, over C just before it."""
        table, times = self._table(), self.times[self.dead]
        extinct = table.moments[(table.left == 0) & (table.dying > 0)].min(initial=np.inf)
        return self.weights[self.dead] / table.chances[np.searchsorted(table.moments, times)] * (times <= extinct)

    def survival(self, t: float) -> float:
        return max(0.0, 1 - float(self.death_weights() @ (self.times[self.dead] <= t * ROUNDING) / self.weights.sum()))

    def staying(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times, and the chance that a life which lasts is in view just after each."""
        table = self._table()
        return table.moments, table.chances[1:] * ((table.after > 0) | (table.left == 0))

    def horizon(self, latest: float, called: str) -> tuple[float, str]:
        """The default horizon and a sentence about it: `latest`, unless too few of the living are in view by then."""
        moments, chances = self.staying()
        thin = moments[(chances < _LEAST_IN_VIEW) & (moments >= self.entry.max())].min(initial=latest)
        if 0 < thin < latest:
            latest, called = float(thin), f"the last time at which {_LEAST_IN_VIEW:.0%} of the living are in view"
        return latest, f"No horizon is given, so it is {called}."

    def completed(self, starts: float, horizon: float, clock: Clock, key: str) -> tuple["Lives", list[str]]:
        """With the starts that have no row as survivors, unless the rows list the survivors or enter late."""
        rest, lost = starts - self.weights.sum(), self.times[~self.dead].max(initial=-1)
        if rest <= 1e-6 * starts or self.entry.any():
            return self, []
        counts = f"there are {starts:,.10g} starts but {self.weights.sum():,.10g} dead or censored lives"
        advice = "if the others survived, add them as censored at the horizon"
        if lost * ROUNDING >= horizon:
            return self, [f"Warning: {counts}, which alone give the killed mass; {advice}."]
        notes = [f"{rest:,.10g} starts are neither dead nor censored, so they count as survivors in view."]
        if lost == self.times.max(initial=0):  # as in a table that ends with its survivors
            doubt = (
                f"{counts}, and the last of those leaves view at {clock.name(lost)}, before the horizon; {advice}, and "
                f"if nothing is known of them, set {key} to {clock.name(lost)}, where the killed mass is "
                f"{1 - self.survival(lost):.4g} ± {self.estimate(lost, clock, key).error:.2g}"
            )
            if horizon - lost < (lost - self.times[self.times < lost].max(initial=0)) / 10:
                raise InputError(doubt)
            notes.append(f"Warning: {doubt}.")
        rows = zip(self._replace(pooled=self.sizes), (horizon, False, rest, 0, rest / self.unit), strict=True)
        return Lives(*(np.r_[old, new] for old, new in rows)), notes

    def estimate(self, horizon: float, clock: Clock, key: str) -> Cohort:
        """Kaplan–Meier's. `key` is the user's name for the horizon."""
        if not (lives := self.weights.sum()):
            raise InputError("censored deaths need a life of positive weight, dead or censored, but got none")
        weighted, survival, last = self.death_weights(), self.survival(horizon), self.times[self.weights > 0].max()
        mass, (moments, dying, left, after, chances) = weighted.sum() / lives, self._table()
        unit = self.unit
        dying, left, after = dying / unit, left / unit, after / unit
        timely, early = moments <= horizon * ROUNDING, moments < min(self.entry.max(), horizon)
        error = survival * float(np.sqrt(np.sum(dying / np.where(left > 0, left * (left + dying), np.inf) * timely)))
        figure, lost = f"{1 - survival:.4g} ± {error:.2g}", self.weights @ (~self.dead & (self.times < horizon))
        if last < (1 - _UNSEEN) * horizon and mass < 1 - 1e-9:
            raise InputError(
                "the censored times and the horizon leave the deaths undetermined: nobody is in view after "
                f"{clock.name(last)}, when the killed mass is {figure}, but the horizon is {clock.name(horizon)}; set "
                f"{key} to at most {clock.name(last)}"
            )
        if (extinct := moments[early & (left == 0) & (dying > 0)]).size:
            raise InputError(
                f"every life in view has died by {clock.name(extinct[0])}, yet others enter later, so the killed mass "
                "is undetermined; let the time begin later, when more are in view"
            )
        notes = [
            f"{lost / unit:,.0f} of {lives / unit:,.0f} lives are censored before the horizon. By Kaplan–Meier the "
            f"killed mass is {figure}."
        ]
        few = (after < _FEW_IN_VIEW) & (chances[1:] < 0.5) & (moments < (1 - _UNSEEN) * horizon) & (left > 0)
        if (thin := np.flatnonzero(few & ~early)).size:
            safe = clock.name(moments[thin[0]])
            notes.append(
                f"Warning: only {after[thin[0]]:.3g} lives are in view after {safe}, so the killed mass, {figure}, "
                f"hangs on a handful; a safe {key} is {safe}."
            )
        if (few & early & (dying > 0)).any():
            notes.append(f"Warning: some die while few have entered, so the killed mass, {figure}, hangs on a handful.")
        waits = np.diff(moments.clip(max=horizon), prepend=0) * np.r_[self.entry.min() > 0, (after == 0)[:-1]]
        if waits.sum() > _UNSEEN * horizon:
            until = clock.name(moments[waits.argmax()])
            notes.append(f"Warning: nobody is in view for a time before {until}, and no deaths are assumed in it.")
        return Cohort(weighted, 1.0 if mass > 1 - 1e-9 else float(mass), error, tuple(notes))

    def _table(self) -> _LifeTable:
        late, total = self.entry > 0, self.weights.sum()
        moments, index = np.unique(np.r_[self.times, self.entry[late]], return_inverse=True)
        ends, entries = np.split(index, [len(self.times)])
        dying, leaving = (np.bincount(ends, self.weights * each, len(moments)) for each in (self.dead, ~self.dead))
        entering = np.bincount(entries, self.weights[late], len(moments))
        after = np.r_[(dying + leaving - entering)[:0:-1].cumsum()[::-1], 0]
        after, left = (each * (each > 1e-12 * total) for each in (after, after + leaving - entering))
        # Across a time with nobody in view, the two stand-ins for 0 cancel.
        steps = np.where(after > 0, after, 1) / np.where(left > 0, left, 1)
        first = (self.weights[~late].sum() or 1) / total
        return _LifeTable(moments, dying, left, after, np.r_[first, steps].cumprod())
