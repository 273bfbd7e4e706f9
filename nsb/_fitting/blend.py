"""How a round weighs the two estimates of log φ: matching on backward paths, and Feynman–Kac on forward ones."""

from dataclasses import dataclass
from statistics import fmean
from typing import Self

from nsb._samples.scaled_problem import ScaledProblem

LEADING = 0.3  # with more weight on matching than this, Feynman–Kac no longer sets the values of log φ
_WINDOW = 5  # rounds
# The lags at which the two estimates weigh the same. Deaths bear more, since their network can wait for φ.
_EVEN_WITH_SURVIVORS, _EVEN_WITHOUT = 1.0, 3.0
_TOLERATED_LAG = 0.4  # beyond this, Λ has to wait for φ
# A classifier sharpens fine detail only slowly, so curved ends always keep this much matching.
_CURVED_SURVIVORS, _CURVED_DEATHS = 1.0, 0.1
_NEGLIGIBLE = 0.1


@dataclass(frozen=True)
class Blend:
    """The lag is the variance of the Feynman–Kac targets about log φ(0, ·).

    Girsanov weights are precise while it is small and useless once it is large, whereas the noise of matching does not
    depend on it. So the weight moves from one to the other as it grows.
    """

    distrust: float  # of the Girsanov weights, from 0 to 1
    matching: float

    @classmethod
    def of(cls, scaled: ScaledProblem, lags: list[float]) -> Self:
        lag = fmean(lags[-_WINDOW:]) if lags else float(scaled.fates.survivors)
        even = _EVEN_WITH_SURVIVORS if scaled.fates.survivors else _EVEN_WITHOUT
        distrust = _rounded(lag**2 / (lag**2 + even**2))
        # No backward path can begin at half a datum, and in the plane the classifier does better alone.
        deaths = _CURVED_DEATHS if scaled.fates.complete and len(scaled.noise) > 2 else 0.0
        floors = [_CURVED_SURVIVORS if each is scaled.survivors else deaths for each in scaled.curved_ends]
        return cls(distrust, max([distrust, *floors]))

    @property
    def feynman_kac(self) -> float:
        return 1 - self.matching

    @property
    def forward_paths(self) -> float:
        """As a share of the setting `paths`, like `backward_paths`."""
        return 1 - 0.6 * self.matching

    @property
    def backward_paths(self) -> float:
        return 1.5 * self.matching**0.75

    @property
    def batch_shares(self) -> tuple[float, float]:
        """Of the nodes in an update, for matching and for Feynman–Kac."""
        share = self.matching**0.5 / (self.matching**0.5 + self.feynman_kac**0.5)
        return share, 1 - share

    def death_pace(self, lag: float) -> float:
        """On forward paths Λ must not run ahead of φ, or the two chase each other. Backward paths do not mind."""
        return max(min(_TOLERATED_LAG / max(lag, 1e-12), 1.0) ** 2, self.distrust)


def lag_keys(legs: int) -> list[str]:
    """The names of each leg's lag among a round's metrics."""
    return ["lag"] if legs == 1 else [f"lag_{k + 1}" for k in range(legs)]


def _rounded(weight: float) -> float:
    """A slight share is not worth its simulation."""
    return 0.0 if weight < _NEGLIGIBLE else 1.0 if weight > 1 - _NEGLIGIBLE else weight
