"""Internal units, in which time runs from 0 to 1 and places have spread about 1, and the prior in those units."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nsb._geometry.walls import Obstacles
from nsb._problem.prior import LinearDrift, Prior, is_regular
from nsb._util.devices import float64_device

_BARRIER = 100.0  # the cost within an obstacle
_BERTH, _EDGE = 0.15, 0.04  # the distance at which it is half of that, and the width of its logistic rise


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

    def into(self, other: "Units", x: Tensor) -> Tensor:
        """Places in these units, in the other's."""
        return other.inward(self.outward(x))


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

    def across(self, normals: Tensor) -> Tensor:
        """σᵀn, for normals of shape (n, faces, d)."""
        return normals * self.sigma[..., None, :] if self.diagonal else normals @ self.sigma

    def live(self) -> Tensor:
        """1 for each channel of the noise that moves anything, and else 0."""
        return (self.sigma != 0 if self.diagonal else (self.sigma != 0).any(-2)).to(self.sigma)

    def solve(self, v: Tensor) -> Tensor:
        if self.diagonal:
            return v / self.sigma
        return v @ self.sigma.inverse().T if self.sigma.ndim == 2 else torch.linalg.solve(self.sigma, v)

    def log_det(self) -> Tensor:
        return self.sigma.abs().log().sum(-1) if self.diagonal else torch.linalg.slogdet(self.sigma).logabsdet

    def covariance(self) -> Tensor:
        """σσᵀ, as a mean over the points."""
        if self.diagonal:
            return torch.atleast_2d(self.sigma).square().mean(0).diag()
        sigma = self.sigma.expand(1, -1, -1) if self.sigma.ndim == 2 else self.sigma
        return torch.einsum("nij,nkj->ik", sigma, sigma) / len(sigma)


class Dynamics:
    """The prior in internal units. Throughout, t has shape () or (n,), and x has shape (n, d).

    Constant and linear coefficients are converted once. Functions are called in the user's units, by way of the CPU
    if the device has no float64.
    """

    def __init__(self, prior: Prior, units: Units) -> None:
        self.prior, self.units = prior, units
        self._copies: dict[tuple[int, torch.device], Tensor] = {}
        origin = torch.zeros(1, dtype=torch.float64), units.shift[None]
        self._noise = None if callable(prior.sigma) else self._scaled_noise(prior.sigma_at(*origin)[0], batched=False)
        self._matrix = self._offset = None
        if isinstance(prior.drift, LinearDrift):
            self._matrix = (prior.drift.matrix * units.scale / units.scale[:, None] * units.horizon).float()
        if self._matrix is not None or not callable(prior.drift):
            self._offset = (prior.drift_at(*origin)[0] * units.horizon / units.scale).float()

    def __deepcopy__(self, memo: dict[int, object]) -> "Dynamics":
        """Copies of the potentials share their prior, since users' functions may not copy."""
        return self

    @property
    def has_closed_form(self) -> bool:
        """Whether σ and V are constant, the drift is a constant plus a multiple of x, and nothing else acts."""
        if self.prior.walls or self.prior.births != 0 or self.prior.cost != 0 or self.is_singular:
            return False
        matrix = self._matrix
        isotropic = matrix is None or torch.allclose(matrix, matrix[0, 0] * torch.eye(len(matrix)).to(matrix))
        return self._noise is not None and self._offset is not None and isotropic and not callable(self.prior.killing)

    @cached_property
    def scattered(self) -> Tensor:
        """A few fixed points among the data."""
        return torch.arange(8.0 * len(self.units.shift)).square().sin().view(8, -1)

    @cached_property
    def is_singular(self) -> bool:
        """Whether some direction has no noise."""
        with torch.no_grad():
            sigma = self.prior.sigma_at(*self.outward(torch.tensor(0.5), self.scattered))
        if sigma.ndim == 2:
            return bool((sigma == 0).all(0).any())
        return bool(sigma.isfinite().all() and not is_regular(sigma).any())

    @property
    def has_cost(self) -> bool:
        return self.prior.cost != 0 or isinstance(self.prior.walls, Obstacles)

    @property
    def has_varying_drift(self) -> bool:
        return self._offset is None or self._matrix is not None

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        if self._offset is None:
            drift = self.prior.drift_at(*self.outward(t, x))
            return _like(x, drift * self.units.horizon / self._on(drift, self.units.scale))
        offset = self._on(x, self._offset).to(x)
        return (
            offset.expand_as(x) if self._matrix is None else torch.addmm(offset, x, self._on(x, self._matrix).to(x).T)
        )

    def noise(self, t: Tensor, x: Tensor) -> Noise:
        if self._noise is not None:
            return Noise(self._on(x, self._noise.sigma).to(x), self._noise.diagonal)
        noise = self._scaled_noise(self.prior.sigma_at(*self.outward(t, x)), batched=True)
        return Noise(noise.sigma.to(x), noise.diagonal)

    def killing(self, t: Tensor, x: Tensor) -> Tensor:
        return self._rate("killing", t, x)

    def births(self, t: Tensor, x: Tensor) -> Tensor:
        return self._rate("births", t, x)

    def cost(self, t: Tensor, x: Tensor) -> Tensor:
        """The prior's own, and that which stands for its obstacles."""
        cost = self._rate("cost", t, x)
        if not isinstance(self.prior.walls, Obstacles):
            return cost
        distance, normal = self.prior.walls.faces(*self.outward(t, x))
        spread = (normal * self._on(normal, self.units.scale)).norm(dim=2).clamp_min(1e-300)
        return cost + _like(x, _BARRIER * ((_BERTH - (distance / spread).amin(1)) / _EDGE).sigmoid())

    def _rate(self, name: str, t: Tensor, x: Tensor) -> Tensor:
        if callable(rate := getattr(self.prior, name)):
            return _like(x, getattr(self.prior, f"{name}_at")(*self.outward(t, x)) * self.units.horizon)
        return x.new_full((len(x),), rate * self.units.horizon)

    def outward(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """In the user's units, with a time for each row."""
        device = float64_device(x.device)
        t = self.units.begin + self.units.horizon * t.to(device).double()
        return t.expand(len(x)), torch.addcmul(
            self._on(t, self.units.shift), x.to(device), self._on(t, self.units.scale)
        )

    def _on(self, like: Tensor, constant: Tensor) -> Tensor:
        """One of the prior's constants, which is sent to each device only once."""
        if (key := (id(constant), like.device)) not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = constant.to(like.device)
        return self._copies[key]

    def _scaled_noise(self, sigma: Tensor, batched: bool) -> Noise:
        diagonal = sigma.ndim == 1 + batched
        factor = self.units.horizon**0.5 / self._on(sigma, self.units.scale)
        return Noise((sigma * (factor if diagonal else factor[:, None])).float(), diagonal)


def _like(x: Tensor, values: Tensor) -> Tensor:
    return values.to(x.dtype).to(x.device)  # in two moves, so that no gradient is float64 on the device either
