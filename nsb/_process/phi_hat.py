"""The forward potential φ̂, which gives Λ̂ = Vφ̂ and the living density P = φφ̂."""

import torch
from torch import Tensor, nn

from nsb._networks.fields import Field, field
from nsb._networks.gaussians import Gaussians
from nsb._networks.network import Network
from nsb._process.absorption import WalledPotentials
from nsb._process.potentials import Potentials
from nsb._process.start import NEVER
from nsb._util.draws import Draws

_LAYER = 0.01  # the time in which the noise crosses the layer where a wall thins φ̂ out


def pace(t: Tensor) -> Tensor:
    """A clock that dwells on the first moments, when a sharp ρ₀ is still being smoothed out."""
    return (t + t.clamp_min(0).sqrt()) / 2


def quadratic_terms(y: Tensor) -> Tensor:
    return torch.column_stack([torch.ones_like(y[:, 0]), y, y.square()])


def log_edge(potentials: Potentials, t: Tensor, x: Tensor) -> Tensor:
    """A factor of φ̂ beside `PhiHat`. It is 0 beyond the walls, and falls linearly to 0 at one that absorbs."""
    if (boundary := potentials.boundary) is None:
        return torch.zeros_like(t)
    found = torch.zeros_like(t)
    if isinstance(potentials, WalledPotentials):
        heights = boundary.distances(t, x) / potentials.absorption.deviations
        found = (heights / (2 * t.clamp(1e-6, _LAYER)[:, None]).sqrt()).erf().clamp_min(1e-30).log().sum(1)
    return found.where(boundary.faces(boundary.walls, t, x).distance.amin(1) >= -boundary.margin, NEVER)


class PhiHat(nn.Module):
    """Like φ, it is a start that a network corrects. With M a Gaussian mixture that fits P,

        log φ̂(t, x) = quadratic(t, x) + β(t) (log M(t, x) − log φ(t, x)) + network(t, x).

    Where the ends give P its shape, φ holds that shape, φ̂ is nearly Gaussian and β is near 0. Where the starts or a
    small noise give it, M holds it and β is near 1. Both β and the quadratic are linear in time between `knots`.
    """

    knots: Tensor
    blends: Tensor  # β at each
    forms: Tensor  # at each, the coefficients of `quadratic_terms` along the `axes`
    axes: Tensor

    def __init__(self, mixture: Gaussians, network: Network, knots: int) -> None:
        super().__init__()
        self.mixture, self.network = mixture, network
        dim = network.shape.dim
        self.register_buffer("knots", torch.linspace(0, 1, knots))
        self.register_buffer("blends", torch.ones(knots))
        self.register_buffer("forms", torch.zeros(knots, 1 + 2 * dim))
        self.register_buffer("axes", torch.eye(dim))
        self.float()

    def forward(self, t: Tensor, x: Tensor, log_phi: Tensor) -> Tensor:
        """In the precision of `log_phi`, which may be large beside their sum."""
        return self._apart_from_phi(t, x) - self._at(self.blends[:, None], t)[:, 0] * log_phi

    def grad(self, t: Tensor, x: Tensor, phi: Field) -> Tensor:
        return field(lambda x: self._apart_from_phi(t, x), x).grad - self._at(self.blends[:, None], t) * phi.grad

    def _apart_from_phi(self, t: Tensor, x: Tensor) -> Tensor:
        points = Draws(pace(t), x)
        quadratic = torch.linalg.vecdot(self._at(self.forms, t), quadratic_terms(x @ self.axes))
        blend = self._at(self.blends[:, None], t)[:, 0]
        return quadratic + blend * self.mixture.log_prob(points) + self.network(*points)

    def _at(self, table: Tensor, t: Tensor) -> Tensor:
        right = torch.searchsorted(self.knots, t.contiguous()).clamp(1, len(self.knots) - 1)
        part = (t - self.knots[right - 1]) / (self.knots[right] - self.knots[right - 1])
        return torch.lerp(table[right - 1], table[right], part.clamp(0, 1)[:, None])
