"""How a round weighs the two estimates of log φ: matching on backward paths, and Feynman–Kac on forward ones."""

from dataclasses import dataclass
from statistics import fmean
from typing import Self

from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.knobs import K

_WINDOW = 5  # rounds
_EVEN_LAG = 1.0  # the lag at which the two estimates weigh the same
_TOLERATED_LAG = 0.4  # beyond this, Λ has to wait for φ
_LEAST_MATCHING = 0.02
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
    def of(cls, scaled: ScaledProblem, history: list[dict[str, float]]) -> Self:
        lag = fmean(each["lag"] for each in history[-_WINDOW:]) if history else _EVEN_LAG
        distrust = lag**2 / (lag**2 + K.get("even", _EVEN_LAG) ** 2)
        # A classifier sharpens fine detail only slowly, so curved ends always keep some matching.
        least = _LEAST_MATCHING
        if scaled.curved_ends:
            least = K.get("ls", 0.5) if any(each is scaled.survivors for each in scaled.curved_ends) else K.get("ld", 0.1)
        matching = max(distrust, least)
        return cls(distrust, 1.0 if matching > 1 - _NEGLIGIBLE else matching)

    @property
    def feynman_kac(self) -> float:
        return 1 - self.matching

    @property
    def batch_shares(self) -> tuple[float, float]:
        """Of the nodes in an update, for matching and for Feynman–Kac."""
        share = self.matching**0.5 / (self.matching**0.5 + self.feynman_kac**0.5)
        return share, 1 - share

    @property
    def backward_living(self) -> float:
        """The share of the classifier's living that come from the backward paths."""
        return self.distrust if self.distrust > _NEGLIGIBLE else 0.0

    def death_pace(self, lag: float) -> float:
        """On forward paths Λ must not run ahead of φ, or the two chase each other. Backward paths do not mind."""
        return max(min(_TOLERATED_LAG / max(lag, 1e-12), 1.0) ** 2, self.distrust)
