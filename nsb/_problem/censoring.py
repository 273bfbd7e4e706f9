"""Lives that left view before they ended, independently of the process. The file readers use this, so it has no torch.

With C(t) the Kaplan–Meier chance of being still in view, each death that was seen stands for 1 / C(t) of them. Those
weights give Q, and their sum up to t, over the number of lives, is one less the Kaplan–Meier survival.
"""

from typing import NamedTuple

import numpy as np

from nsb._util.errors import InputError

_UNSEEN = 0.01  # the share of the horizon that may pass with nobody in view
_FEW_IN_VIEW = 20


def in_view(
    times: np.ndarray, weights: np.ndarray | None, censored: np.ndarray, censored_weights: np.ndarray | None
) -> np.ndarray:
    """The weight of each death, over C just before it. A life that is lost at the time of a death was there for it."""
    weights, lost = or_ones(weights, times), or_ones(censored_weights, censored)
    moments, index = np.unique(censored, return_inverse=True)
    leaving = np.bincount(index, lost, len(moments))
    staying = _later(times, weights, moments) + _later(censored, lost, moments)
    chances = np.r_[1.0, np.cumprod(staying / np.maximum(staying + leaving, 1e-300) + (leaving + staying == 0))]
    return weights / np.maximum(chances[np.searchsorted(moments, times)], 1e-300)


class Cohort(NamedTuple):
    """What the lives that were seen say of all of them."""

    weights: np.ndarray  # of the deaths
    mass: float  # of all the deaths, those after the horizon included
    error: float  # Greenwood's standard error of the killed mass at the horizon
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        times: np.ndarray,
        weights: np.ndarray | None,
        censored: np.ndarray,
        censored_weights: np.ndarray | None,
        starts: float,
        horizon: float,
    ) -> "Cohort":
        """If no censored time reaches the horizon, the `starts` that are neither dead nor lost survived in view."""
        weights, lost, notes = or_ones(weights, times), or_ones(censored_weights, censored), []
        rest = starts - weights.sum() - lost.sum()
        if rest > 1e-6 * starts and not (censored >= horizon * (1 - 1e-6)).any():
            notes.append(f"{rest:,.10g} starts are neither dead nor censored, so they count as survivors in view.")
            censored, lost = np.r_[censored, np.inf], np.r_[lost, rest]
        lives = weights.sum() + lost.sum()
        if not lives:
            raise InputError("censored deaths need a life of positive weight, dead or censored, but got none")
        weighted = in_view(times, weights, censored, lost)
        mass, timely = min(weighted.sum() / lives, 1.0), times <= horizon
        last = max(times[weights > 0].max(initial=0), censored[lost > 0].max(initial=0))
        if last < (1 - _UNSEEN) * horizon and mass < 1 - 1e-9:
            raise InputError(
                f"the censored times and the horizon leave the deaths undetermined: nobody is in view after {last:g}, "
                f"when {1 - mass:.1%} still live, but the horizon is {horizon:g}; set it to at most {last:g}"
            )
        moments, index = np.unique(times[timely], return_inverse=True)
        dying = np.bincount(index, weights[timely], len(moments))
        left = _later(times, weights, moments) + _later(censored, lost, np.nextafter(moments, -1))
        survival = max(1 - weighted[timely].sum() / lives, 0.0)
        error = survival * float(np.sqrt((dying[left > 0] / (left * (left + dying))[left > 0]).sum()))
        notes.append(
            f"{lost[censored < horizon].sum():,.10g} of {lives:,.10g} lives are censored before the horizon. "
            f"By Kaplan–Meier the killed mass is {1 - survival:.4g} ± {error:.2g}."
        )
        late = np.array([0.9 * horizon])
        watched = float((_later(times, weights, late) + _later(censored, lost, late))[0])
        if watched < min(_FEW_IN_VIEW, survival * lives / 2):
            notes.append(
                f"Warning: only {watched:.3g} lives are in view after {late[0]:.4g}, so the late deaths are barely "
                "known; consider a shorter horizon."
            )
        return cls(weighted, 1.0 if mass > 1 - 1e-9 else float(mass), error, tuple(notes))


def or_ones(weights: np.ndarray | None, like: np.ndarray) -> np.ndarray:
    return np.ones(len(like)) if weights is None else weights


def _later(times: np.ndarray, weights: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The weight of the times that come strictly after each moment."""
    order = times.argsort()
    return np.r_[weights[order][::-1].cumsum()[::-1], 0.0][np.searchsorted(times[order], moments, side="right")]
