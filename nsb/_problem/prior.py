"""The prior: dX = b dt + σ dW, killed at rate V and split at rate B, within walls."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from nsb._geometry.grid_drift import GridDrift, drift_of
from nsb._geometry.wall import in_columns
from nsb._geometry.walls import Walls
from nsb._problem.clock import Clock
from nsb._problem.learned import learned_among
from nsb._spelling.labels import SECONDS
from nsb._util.arrays import as_number, as_tensor, require
from nsb._util.devices import Float64
from nsb._util.errors import InputError

Coefficient = Callable[[Tensor, Tensor], Any]


class LinearDrift:
    """The drift b(t, x) = matrix @ x + offset. Unlike a Python function, it is saved with a bridge.

    Args:
        matrix: Shape (d, d), or a number in one dimension.
        offset: A number, or shape (d,).

    >>> turning = nsb.LinearDrift([[0, -1], [1, 0]], offset=[0.5, 0])
    >>> turning(torch.zeros(1), torch.tensor([[1.0, 2.0]])).tolist()
    [[-1.5, 1.0]]
    """

    def __init__(self, matrix: Any, offset: Any = 0.0) -> None:
        self.matrix = as_tensor(matrix, "the drift's matrix")
        if self.matrix.numel() == 1:
            self.matrix = self.matrix.reshape(1, 1)
        if self.matrix.ndim != 2 or self.matrix.shape[0] != self.matrix.shape[1]:
            raise InputError(f"the drift's matrix must have shape (d, d), but got {tuple(self.matrix.shape)}")
        d = len(self.matrix)
        offset = as_tensor(offset, "the drift's offset")
        if offset.shape not in ((), (d,)):
            raise InputError(f"the drift's offset must be a number or have shape ({d},), but got {tuple(offset.shape)}")
        self.offset: Tensor = offset.expand(d).clone()

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return x @ self.matrix.to(x).T + self.offset.to(x)

    def __repr__(self) -> str:
        return f"LinearDrift(matrix={self.matrix.tolist()}, offset={self.offset.tolist()})"


class Prior:
    """The diffusion dX = drift dt + sigma dW, killed at the rate `killing`.

    Each of these is a constant or a function f(t, x) of tensors, with t of shape (n,) and x of shape (n, d).
    It may return a tensor or a NumPy array.

    Args:
        sigma: A number, (d,) or (d, m). A function returns (n, d) or (n, d, m). The noise's covariance is σσᵀ dt. It
            may be singular, and the control then acts only where there is noise.
        killing: A number from 0, in deaths for each unit of time. A function returns (n,).
        drift: None, a number, (d,), a `LinearDrift` or a `GridDrift`. A function returns (n, d).
        walls: A list of `Wall`. Particles live where all their distances are positive.
        births: The rate at which a particle splits in two: a number from 0. A function returns (n,).
        cost: A running cost in nats for each unit of time, which the bridge minimises beside its KL. As `births`.

    >>> prior = nsb.Prior(sigma=0.25, killing=0.3, drift=lambda t, x: -x)
    >>> t, x = torch.zeros(1), torch.tensor([[1.0, 2.0]])
    >>> prior.drift_at(t, x).tolist(), prior.sigma_at(t, x).tolist()
    ([[-1.0, -2.0]], [[0.25, 0.25]])
    """

    from_tracks: ClassVar["staticmethod[..., Prior]"]  # attached by nsb._posing

    def __init__(
        self, sigma: Any, killing: Any = 0.0, drift: Any = None, walls: Any = None, births: Any = 0.0, cost: Any = 0.0
    ) -> None:
        self.sigma: Tensor | Coefficient = sigma if callable(sigma) else _constant_sigma(sigma)
        self.killing: float | Coefficient = killing if callable(killing) else _constant_rate(killing, "killing")
        self.births: float | Coefficient = births if callable(births) else _constant_rate(births, "births")
        self.cost: float | Coefficient = cost if callable(cost) else _constant_rate(cost, "cost")
        self.drift: Tensor | Coefficient | None = drift if drift is None or callable(drift) else _constant_drift(drift)
        self.walls = Walls.of(walls)
        self._functions: dict[str, Float64] = {}

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the coordinates, if the prior was learned from tracks."""
        part = learned_among(self.drift, self.killing)
        return None if part is None else tuple(part.columns)

    def drift_at(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift b, of shape (n, d)."""
        if self.drift is None:
            return torch.zeros_like(x)
        if isinstance(self.drift, Tensor):
            return self.drift.to(x).expand_as(x)
        return self._evaluate("drift", _shape_drift, t, x)

    def killing_at(self, t: Tensor, x: Tensor) -> Tensor:
        """The killing rate V, of shape (n,)."""
        return self._rate_at("killing", t, x)

    def births_at(self, t: Tensor, x: Tensor) -> Tensor:
        """The rate B of splitting, of shape (n,)."""
        return self._rate_at("births", t, x)

    def cost_at(self, t: Tensor, x: Tensor) -> Tensor:
        """The running cost c, of shape (n,)."""
        return self._rate_at("cost", t, x)

    def sigma_at(self, t: Tensor, x: Tensor) -> Tensor:
        """The noise σ: its diagonal of shape (n, d), or a square matrix of shape (n, d, d) with the same σσᵀ."""
        if isinstance(self.sigma, Tensor):
            sigma = self.sigma.to(x)
            return _squared(sigma).expand(len(x), -1, -1) if sigma.ndim == 2 else sigma.expand_as(x)
        return self._evaluate("sigma", _shape_sigma, t, x)

    def _rate_at(self, name: str, t: Tensor, x: Tensor) -> Tensor:
        if not callable(rate := getattr(self, name)):
            return x.new_full((len(x),), rate)
        return self._evaluate(name, partial(_shape_rate, name), t, x)

    def _evaluate(self, name: str, shape: Callable[[Tensor, int, int], Tensor], t: Tensor, x: Tensor) -> Tensor:
        n, d = x.shape
        if n == d > 1:  # one more row tells a result for each row from a constant (d,) or (d, d)
            return self._evaluate(name, shape, torch.cat([t, t[:1]]), torch.cat([x, x[:1]]))[:n]
        function = getattr(self, name)
        if name not in self._functions or self._functions[name].function is not function:
            self._functions[name] = Float64(function)
        return shape(self._functions[name](t, x), n, d)

    def __repr__(self) -> str:
        walls = f", walls={list(self.walls)}" if self.walls else ""
        rates = "".join(f", {name}={rate!r}" for name in ("births", "cost") if (rate := getattr(self, name)) != 0)
        return f"Prior(sigma={self.sigma!r}, killing={self.killing!r}, drift={self.drift!r}{walls}{rates})"


def is_immortal(prior: Prior) -> bool:
    return prior.killing == 0 and not prior.walls.absorbing


def posed_on(prior: Prior, columns: Sequence[str], clock: Clock) -> Prior:
    """The prior, with its walls and its currents told a problem's columns and clock."""
    if not prior.walls and not isinstance(prior.drift, GridDrift):
        return prior
    posed = copy(prior)
    posed.walls = type(prior.walls)(in_columns(each, columns) for each in prior.walls)
    if isinstance(prior.drift, GridDrift):
        date = None
        if clock.date and clock.unit:
            date = np.datetime64(clock.date, "s") + np.timedelta64(round(clock.origin * SECONDS[clock.unit]), "s")
        posed.drift = drift_of(prior.drift.currents.posed(columns, clock.unit, date))
    return posed


def is_regular(matrices: Tensor) -> Tensor:
    """Whether each matrix of shape (..., d, d) is invertible, whatever the units of its rows."""
    scaled = matrices / matrices.abs().amax(-1, keepdim=True).clamp_min(1e-300)
    values = torch.linalg.svdvals(scaled)
    return values[..., -1] > 1e-7 * values[..., 0]  # a singular matrix rounded to float32 stays below this


def _constant_sigma(value: Any) -> Tensor:
    sigma = as_tensor(value, "sigma")
    if sigma.ndim > 2 or not sigma.numel():
        raise InputError(f"sigma must be a number or have shape (d,) or (d, m), but got {tuple(sigma.shape)}")
    if sigma.numel() == 1:
        require(sigma > 0, sigma, "sigma must be positive")
    elif sigma.ndim == 1:
        require(sigma >= 0, sigma, "sigma must be positive, or 0 in a coordinate with no noise")
    if not sigma.any():
        raise InputError("sigma must be positive in some coordinate, since the control acts only where there is noise")
    return sigma


def _squared(sigma: Tensor) -> Tensor:
    """From shape (..., d, m) to (..., d, d), with the same σσᵀ."""
    d, m = sigma.shape[-2:]
    if m > d:
        return torch.linalg.qr(sigma.mT).R.mT
    return sigma if m == d else torch.nn.functional.pad(sigma, (0, d - m))


def _constant_rate(value: Any, name: str) -> float:
    rate = as_number(value, name)
    if rate < 0:
        raise InputError(f"{name} is a rate and must not be negative, but got {rate:g}")
    return rate


def _constant_drift(value: Any) -> Tensor:
    drift = as_tensor(value, "drift")
    if drift.ndim > 1:
        raise InputError(
            f"a constant drift must be a number or have shape (d,), but got {tuple(drift.shape)}; "
            "for a matrix, use nsb.LinearDrift"
        )
    return drift


def _shape_drift(result: Tensor, n: int, d: int) -> Tensor:
    if d == 1 and result.shape == (n,):
        return result[:, None]
    if result.shape in ((n, d), (), (1,), (d,), (1, d), (n, 1)):
        return result.expand(n, d)
    raise _wrong_shape("drift", "(n, d)", result, n, d)


def _shape_rate(name: str, result: Tensor, n: int, d: int) -> Tensor:
    if result.shape in ((n,), (n, 1), (), (1,)):
        return result.reshape(-1).expand(n)
    raise _wrong_shape(name, "(n,)", result, n, d)


def _shape_sigma(result: Tensor, n: int, d: int) -> Tensor:
    if result.shape in ((n, d, d), (1, d, d), (d, d)):
        return result.expand(n, d, d) if d > 1 else result.reshape(-1, 1).expand(n, 1)
    if result.shape == (n,):
        return result[:, None].expand(n, d)
    if result.shape in ((n, d), (), (1,), (d,), (1, d), (n, 1)):
        return result.expand(n, d)
    if result.shape[:-1] in ((n, d), (1, d), (d,)) and result.shape != (n, n):
        return _shape_sigma(_squared(result), n, d)
    raise _wrong_shape("sigma", "(n, d) or (n, d, m)", result, n, d)


def _wrong_shape(name: str, expected: str, result: Tensor, n: int, d: int) -> InputError:
    hint = "; t has shape (n,), so write t[:, None] beside x" if result.shape == (n, n) else ""
    return InputError(
        f"{name}(t, x) must return shape {expected}, but gave {tuple(result.shape)} for n = {n}, d = {d}{hint}"
    )
