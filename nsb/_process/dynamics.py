"""Internal units, in which time runs from 0 to 1 and places have spread about 1, and the prior in those units."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nsb._problem.prior import LinearDrift, Prior
from nsb._util.devices import float64_device
from nsb._util.random import normal

_DIFFERENCE = 0.02


@dataclass(frozen=True)
class Units:
    """The user's x is shift + scale * x, in double precision, and the user's t is begin + horizon * t."""

    shift: Tensor
    scale: Tensor
    horizon: float
    begin: float = 0.0

    def moment(self, t: Tensor) -> Tensor:
        return (t - self.begin) / self.horizon

    def inward(self, x: Tensor) -> Tensor:
        return ((x - self.shift.to(x.device)) / self.scale.to(x.device)).float()

    def outward(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.shift.to(x.device), x.double(), self.scale.to(x.device))


@dataclass(frozen=True)
class Noise:
    """The matrix σ at n points: (d,) or (n, d) if `diagonal`, else (d, d) or (n, d, d)."""

    sigma: Tensor
    diagonal: bool

    def times(self, v: Tensor) -> Tensor:
        if self.diagonal:
            return v * self.sigma
        return v @ self.sigma.T if self.sigma.ndim == 2 else (self.sigma * v[:, None, :]).sum(2)

    def transposed_times(self, v: Tensor) -> Tensor:
        if self.diagonal:
            return v * self.sigma
        return v @ self.sigma if self.sigma.ndim == 2 else (self.sigma * v[:, :, None]).sum(1)

    def solve(self, v: Tensor) -> Tensor:
        if self.diagonal:
            return v / self.sigma
        return v @ self.sigma.inverse().T if self.sigma.ndim == 2 else torch.linalg.solve(self.sigma, v)

    def transposed_solve(self, v: Tensor) -> Tensor:
        return self.solve(v) if self.diagonal else Noise(self.sigma.mT, False).solve(v)

    def log_det(self) -> Tensor:
        return self.sigma.abs().log().sum(-1) if self.diagonal else torch.linalg.slogdet(self.sigma).logabsdet

    def variances(self) -> Tensor:
        """The diagonal of σσᵀ."""
        return self.sigma.square() if self.diagonal else self.sigma.square().sum(-1)

    def __getitem__(self, rows: slice) -> "Noise":
        shared = self.sigma.ndim == (1 if self.diagonal else 2)
        return self if shared else Noise(self.sigma[rows], self.diagonal)


class Dynamics:
    """The prior in internal units. Throughout, t has shape () or (n,), and x has shape (n, d).

    Constant and linear coefficients are converted once. Functions are called in the user's units, by way of the CPU
    if the device has no float64.
    """

    def __init__(self, prior: Prior, units: Units) -> None:
        self.prior, self.units = prior, units
        origin = torch.zeros(1, dtype=torch.float64), units.shift[None]
        self._noise = None if callable(prior.sigma) else self._scaled_noise(prior.sigma_at(*origin)[0], batched=False)
        self._matrix = self._offset = None
        if isinstance(prior.drift, LinearDrift):
            self._matrix = (prior.drift.matrix * units.scale / units.scale[:, None] * units.horizon).float()
        if self._matrix is not None or not callable(prior.drift):
            self._offset = (prior.drift_at(*origin)[0] * units.horizon / units.scale).float()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        if self._offset is None:
            rate = self.units.horizon / self.units.scale
            drift = self.prior.drift_at(*self._outward(t, x))
            return _like(x, drift * rate.to(drift.device))
        offset = self._offset.to(x)
        return offset.expand_as(x) if self._matrix is None else torch.addmm(offset, x, self._matrix.to(x).T)

    def noise(self, t: Tensor, x: Tensor) -> Noise:
        if self._noise is None:
            noise = self._scaled_noise(self.prior.sigma_at(*self._outward(t, x)), batched=True)
        else:
            noise = self._noise
        return Noise(noise.sigma.to(x), noise.diagonal)

    def killing(self, t: Tensor, x: Tensor) -> Tensor:
        if callable(self.prior.killing):
            return _like(x, self.prior.killing_at(*self._outward(t, x)) * self.units.horizon)
        return x.new_full((len(x),), self.prior.killing * self.units.horizon)

    def killing_grad(self, t: Tensor, x: Tensor) -> Tensor | None:
        """The gradient of V, or None if V does not depend on x."""
        return gradient(lambda x: self.killing(t, x), x) if callable(self.prior.killing) else None

    def divergence(self, t: Tensor, x: Tensor) -> Tensor | float:
        """An unbiased estimate of ∇·σσᵀ, by a central difference along random signs."""
        if self._noise is not None:
            return 0.0
        signs = normal(*x.shape, like=x).sign()
        ahead, behind = (self.noise(t, x + side * _DIFFERENCE * signs) for side in (1, -1))
        change = ahead.times(ahead.transposed_times(signs)) - behind.times(behind.transposed_times(signs))
        return change / (2 * _DIFFERENCE)

    def pull_back(self, t: Tensor, x: Tensor, dt: float | Tensor, increment: Tensor, v: Tensor) -> Tensor:
        """Carry a gradient v back through the Euler step x + b dt + σ increment."""
        pulled = v if self._matrix is None else v + dt * (v @ self._matrix.to(v))
        if self._offset is not None and self._noise is not None:
            return pulled

        def moved(x: Tensor) -> Tensor:
            step = self.noise(t, x).times(increment)
            return (step if self._offset is not None else step + dt * self.drift(t, x)) * v

        rest = gradient(moved, x)
        return pulled if rest is None else pulled + rest

    def _outward(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        device = float64_device(x.device)
        t = self.units.begin + self.units.horizon * t.to(device).double()
        return t.expand(len(x)), self.units.outward(x.to(device))

    def _scaled_noise(self, sigma: Tensor, batched: bool) -> Noise:
        diagonal = sigma.ndim == 1 + batched
        factor = (self.units.horizon**0.5 / self.units.scale).to(sigma.device)
        return Noise((sigma * (factor if diagonal else factor[:, None])).float(), diagonal)


def _like(x: Tensor, values: Tensor) -> Tensor:
    return values.to(x.dtype).to(x.device)  # in two moves, so that no gradient is float64 on the device either


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor | None:
    """The gradient of the sum of function(x), or None if autograd sees no dependence on x."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        total = function(x).sum()
        return torch.autograd.grad(total, x, allow_unused=True)[0] if total.requires_grad else None
