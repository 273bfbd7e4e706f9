"""Coordinates in which a noise that varies with the place is even: Lamperti's transform."""

import torch
from torch import Tensor, nn

_KNOTS = 129
_TAILS = 3.0  # deviations of a Gaussian, whose quantiles the knots are


class Chart(nn.Module):
    """uᵢ = ∫ dxᵢ / σᵢ(xᵢ) up to a factor, for a diagonal σ. It is linear between its knots, and beyond them."""

    knots: Tensor  # of x, of shape (d, k)
    values: Tensor  # of u there

    def __init__(self, knots: Tensor, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("knots", knots.contiguous())
        self.register_buffer("values", values.contiguous())

    @classmethod
    def of(cls, x: Tensor, sigma: Tensor) -> "Chart":
        """From the diagonal of σ at the points x, both of shape (n, d). The u of those points have the spread of x."""
        ordered, order = x.T.double().sort(1)
        ordered = ordered + 1e-4 * torch.linspace(-1, 1, len(x))  # which parts tied values
        slopes = 1 / sigma.T.double().abs().gather(1, order)
        u = nn.functional.pad(torch.cumulative_trapezoid(slopes, ordered), (1, 0))
        u = (u - u.mean(1, keepdim=True)) * (ordered.std(1) / u.std(1))[:, None]
        ranks = torch.special.ndtr(torch.linspace(-_TAILS, _TAILS, _KNOTS)) * (len(x) - 1)
        ranks = torch.cat([torch.tensor([0, len(x) - 1]), ranks.round().long()]).unique()
        return cls(ordered[:, ranks].float(), u[:, ranks].float())

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u and du/dx, for x of shape (..., d)."""
        return _interpolate(self.knots, self.values, x)

    def inverse(self, u: Tensor) -> Tensor:
        return _interpolate(self.values, self.knots, u)[0]

    def drift(self, x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        """That of u, by Itô's formula u′b + ½ u″σ². The curvature is read over a fraction of the noise."""
        reach = sigma.abs() / 8
        curvature = (self(x + reach)[1] - self(x - reach)[1]) / (2 * reach)
        return self(x)[1] * drift + curvature * sigma.square() / 2


def _interpolate(knots: Tensor, values: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the slope of each coordinate's own broken line."""
    columns = x.reshape(-1, len(knots)).T.contiguous()
    left = (torch.searchsorted(knots, columns.detach()) - 1).clamp(0, knots.shape[1] - 2)
    slope = (values.diff() / knots.diff().clamp_min(1e-12)).gather(1, left)
    found = values.gather(1, left) + slope * (columns - knots.gather(1, left))
    return found.T.reshape(x.shape), slope.T.reshape(x.shape)
