"""Lives that are followed until they die or leave view, and what they say up to a horizon."""

from typing import NamedTuple

import numpy as np

from nsb._problem.censoring import Cohort, in_view
from nsb._problem.mass import ROUNDING, Timely
from nsb._util.errors import InputError

_LEAST_IN_VIEW = 0.1  # at the default horizon, so that no death stands for more than ten


class Censored(NamedTuple):
    """The lives that are not seen to die by the horizon, and the killed mass that follows."""

    times: np.ndarray
    weights: np.ndarray
    killed_mass: float


class FollowUp(NamedTuple):
    times: np.ndarray  # (n,), when each life dies or leaves view
    dead: np.ndarray  # (n,)
    weights: np.ndarray  # (n,)

    def survival(self, t: float) -> float:
        """Kaplan–Meier's."""
        dead, lost = self.dead, ~self.dead
        weights = in_view(self.times[dead], self.weights[dead], self.times[lost], self.weights[lost])
        return max(0.0, 1 - float(weights[self.times[dead] <= t * ROUNDING].sum() / self.weights.sum()))

    def staying(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times, and the chance that a life which lasts is still in view just after each."""
        moments, index = np.unique(self.times, return_inverse=True)
        leaving = np.bincount(index, self.weights * ~self.dead)
        later = np.r_[np.bincount(index, self.weights)[:0:-1].cumsum()[::-1], 0]
        return moments, np.cumprod(1 - leaving / np.maximum(later + leaving, 1e-300))

    def horizon(self, latest: float, called: str) -> tuple[float, str]:
        """The default horizon and a sentence about it: `latest`, unless too few of the living are in view by then."""
        moments, chances = self.staying()
        thin = chances < _LEAST_IN_VIEW
        if not thin.any() or not 0 < moments[thin.argmax()] < latest:
            return latest, f"No horizon is given, so it is {called}."
        return float(moments[thin.argmax()]), (
            f"No horizon is given, so it is the last time at which {_LEAST_IN_VIEW:.0%} of the living are in view."
        )

    def censored(self, died: Timely, horizon: float, file: str) -> Censored:
        """Those who die after the horizon are in view up to it."""
        times, weights = self.times[~self.dead].clip(max=horizon), self.weights[~self.dead]
        if outlasting := (1 - died.share) * self.weights[self.dead].sum():
            times, weights = np.r_[times, horizon], np.r_[weights, round(outlasting, 6) or outlasting]
        try:
            return Censored(times, weights, Cohort.of(died.times, died.weights, times, weights, 0, horizon).mass)
        except InputError as error:
            raise InputError(f"{file}: {error}".replace("set it to", "set problem.horizon to")) from None


def refuse_stated_mass(killed_mass: float | None) -> None:
    if killed_mass is not None:
        raise InputError(
            f"problem.event and problem.killed_mass={killed_mass:g} both give the killed mass, which follows from the "
            "deaths and the censored lives; leave out problem.killed_mass"
        )
