"""The part of a linear drift that rotates the white noise, and so leaves it white."""

import torch
from torch import Tensor, nn


class Spin(nn.Module):
    """The flow of dw = w S dt for a skew S, where w = x @ whitener.

    With S² = −Q Ω² Qᵀ, it is exp(S τ) = (Q cos Ωτ + S Q sin Ωτ / Ω) Qᵀ, which needs no exponential of a matrix.
    """

    factors: Tensor  # Q, SQ and Qᵀ, in the coordinates x
    speeds: Tensor  # Ω

    def __init__(self, factors: Tensor, speeds: Tensor) -> None:
        super().__init__()
        self.register_buffer("factors", factors)
        self.register_buffer("speeds", speeds)

    @classmethod
    def of(cls, skew: Tensor, whitener: Tensor) -> "Spin":
        squares, planes = torch.linalg.eigh(skew.T @ skew)
        factors = [whitener @ planes, whitener @ skew @ planes, planes.T @ whitener.inverse()]
        return cls(torch.stack(factors), squares.clamp_min(0).sqrt())

    def forward(self, lag: Tensor, axes: Tensor) -> Tensor:
        """Axes along which x has the coordinates that it would have along `axes` after each `lag`: (..., d, k)."""
        return self._flow(lag) @ (self.factors[2] @ axes)

    def mean_drift(self, lag: Tensor, drift: Tensor, axes: Tensor) -> Tensor:
        """The mean of drift @ exp(S τ) over τ up to each `lag`, along the `axes`: (..., 1, k)."""
        shrunk = torch.sinc(lag[..., None, None] * self.speeds / (2 * torch.pi))
        return (drift[None] @ self._flow(lag / 2) * shrunk) @ (self.factors[2] @ axes)

    def _flow(self, lag: Tensor) -> Tensor:
        lag = lag[..., None, None]
        angles = lag * self.speeds
        return self.factors[0] * angles.cos() + self.factors[1] * (lag * torch.sinc(angles / torch.pi))
