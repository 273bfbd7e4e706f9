"""The part of a linear drift that rotates the white noise, and so leaves it white."""

import torch
from torch import Tensor, nn


class Spin(nn.Module):
    """The flow of dw = w S dt for a skew S, where w = x @ whitener.

    With S² = −Q Ω² Qᵀ, it is exp(S τ) = (Q cos Ωτ + S Q sin Ωτ / Ω) Qᵀ, which needs no exponential of a matrix.
    """

    factors: Tensor  # Q, SQ and Qᵀ, in the coordinates x
    speeds: Tensor  # Ω
    carries: Tensor  # 1 if it turns the shape of the deaths with it, so that their axes at t are those of exp(−S t)

    def __init__(self, factors: Tensor, speeds: Tensor, carries: bool = False) -> None:
        super().__init__()
        self.register_buffer("factors", factors)
        self.register_buffer("speeds", speeds)
        self.register_buffer("carries", torch.tensor(float(carries)).to(speeds))

    @classmethod
    def of(cls, skew: Tensor, whitener: Tensor, carries: bool = False) -> "Spin":
        squares, planes = torch.linalg.eigh(skew.T @ skew)
        factors = [whitener @ planes, whitener @ skew @ planes, planes.T @ whitener.inverse()]
        return cls(torch.stack(factors), squares.clamp_min(0).sqrt(), carries)

    def forward(self, lag: Tensor, axes: Tensor) -> Tensor:
        """Axes along which x has the coordinates that it would have along `axes` after each `lag`: (..., d, k)."""
        return self._flow(lag) @ (self.factors[2] @ axes)

    def carried(self, lag: Tensor, x: Tensor) -> Tensor:
        """Where the points x, of shape (..., d), are after their own `lag`."""
        cosine, sine = self._waves(lag[..., None])
        return (x @ self.factors[0] * cosine + x @ self.factors[1] * sine) @ self.factors[2]

    def mean_drift(self, lag: Tensor, drift: Tensor, axes: Tensor) -> Tensor:
        """The mean of drift @ exp(S τ) over τ up to each `lag`, along the `axes`: (..., 1, k)."""
        shrunk = torch.sinc(lag[..., None, None] * self.speeds / (2 * torch.pi))
        return (drift[None] @ self._flow(lag / 2) * shrunk) @ (self.factors[2] @ axes)

    def _flow(self, lag: Tensor) -> Tensor:
        cosine, sine = self._waves(lag[..., None, None])
        return self.factors[0] * cosine + self.factors[1] * sine

    def _waves(self, lag: Tensor) -> tuple[Tensor, Tensor]:
        """cos Ωτ, and sin Ωτ / Ω."""
        angles = lag * self.speeds
        return angles.cos(), lag * torch.sinc(angles / torch.pi)
