"""How far a model is from an exact bridge, over whole paths."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from nsb._problem.prior import Prior

# A single-precision rate below this has underflowed, which is not a claim that death is impossible.
_SMALLEST_RATE = torch.finfo(torch.float32).tiny
# An exact bridge this close to its prior is the prior, and a ratio to its KL would measure only rounding.
_NEGLIGIBLE_KL = 1e-9
_MODEL_ROWS = 4096
_SIGMA_ENTRIES = 2**24


class Model(Protocol):
    """A change of drift and of killing rate, in the user's units, at t of shape (n,) and x of shape (n, d)."""

    def control(self, t: Tensor, x: Tensor) -> Tensor: ...

    def killing_rate(self, t: Tensor, x: Tensor) -> Tensor: ...


class Score(NamedTuple):
    """Errors as fractions: 0 is exact, the prior scores 1, and they are NaN if the exact bridge is the prior."""

    path_error: float
    drift_error: float
    divergence: float
    """KL(exact || model) in nats: the numerator of the path error."""


@dataclass(frozen=True)
class Reference:
    """An exact bridge at nodes whose weighted sum is the integral over its living, P(t, x) dt dx.

    With u the control and r the killing rate, Girsanov's theorem gives

        KL(exact || model) = sum of weight * (|sigma^-1 (u - u*)|^2 / 2 + r* log(r* / r) - r* + r).
    """

    t: Tensor
    x: Tensor
    weight: Tensor
    control: Tensor
    killing_rate: Tensor
    prior: Prior

    @classmethod
    def of(cls, exact: Model, prior: Prior, t: Tensor, x: Tensor, weight: Tensor) -> "Reference":
        return cls(t, x, weight, exact.control(t, x), exact.killing_rate(t, x), prior)

    @cached_property
    def drift_kl(self) -> float:
        """The part of `kl` that is due to the control."""
        return self._drift_term(torch.zeros_like(self.control))

    @cached_property
    def kl(self) -> float:
        """KL(exact || prior) on these nodes."""
        return self.drift_kl + self._killing_term(self.prior.killing_at(self.t, self.x))

    def score(self, model: Model) -> Score:
        batches = list(zip(self.t.split(_MODEL_ROWS), self.x.split(_MODEL_ROWS), strict=True))
        control = torch.cat([model.control(t, x).detach() for t, x in batches]).to(self.x)
        killing_rate = torch.cat([model.killing_rate(t, x).detach() for t, x in batches]).to(self.x)
        drift = self._drift_term(control)
        divergence = drift + self._killing_term(killing_rate)
        return Score(_ratio(divergence, self.kl), _ratio(drift, self.drift_kl), divergence)

    def _drift_term(self, control: Tensor) -> float:
        rows = max(1, _SIGMA_ENTRIES // self.x.shape[1] ** 2)
        columns = (self.t, self.x, self.weight, control - self.control)
        total = 0.0
        for t, x, weight, gap in zip(*(column.split(rows) for column in columns), strict=True):
            sigma = self.prior.sigma_at(t, x)
            whitened = (
                gap / sigma.where(sigma != 0, 1)
                if sigma.ndim == 2
                else torch.linalg.solve(sigma, gap[..., None])[..., 0]
            )
            total += float(weight @ whitened.square().sum(1)) / 2
        return total

    def _killing_term(self, rate: Tensor) -> float:
        exact = self.killing_rate
        log_ratio = exact.clamp(min=_SMALLEST_RATE).log() - rate.clamp(min=_SMALLEST_RATE).log()
        return float(self.weight @ (exact * log_ratio - exact + rate))


def _ratio(divergence: float, kl: float) -> float:
    return divergence / kl if kl > _NEGLIGIBLE_KL else math.nan
