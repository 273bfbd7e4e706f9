"""Coordinates in which a noise that varies with the place is even: Lamperti's transform."""

import torch
from torch import Tensor, nn

_KNOTS = 129
_TAILS = 3.0  # deviations of a Gaussian, whose quantiles the knots are


class Chart(nn.Module):
    """uᵢ = ∫ dyᵢ / σᵢ(yᵢ) up to a factor, where σᵢ is the deviation of the noise in the coordinate i of y = x @ frame.

    It is linear between its knots, and beyond them. With no frame, y is x.
    """

    knots: Tensor  # of y, of shape (d, k)
    values: Tensor  # of u there
    frame: Tensor | None

    def __init__(self, knots: Tensor, values: Tensor, frame: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("knots", knots.contiguous())
        self.register_buffer("values", values.contiguous())
        self.register_buffer("frame", frame)

    @classmethod
    def of(cls, x: Tensor, sigma: Tensor, frame: Tensor | None = None) -> "Chart":
        """From σ at the points x: its diagonal, of shape (n, d), or all of it. Their u have the spread of their y."""
        ordered, order = (x if frame is None else x @ frame).T.double().sort(1)
        ordered = ordered + 1e-4 * torch.linspace(-1, 1, len(x))  # which parts tied values
        slopes = 1 / _deviations(sigma, frame).T.double().gather(1, order)
        u = nn.functional.pad(torch.cumulative_trapezoid(slopes, ordered), (1, 0))
        u = (u - u.mean(1, keepdim=True)) * (ordered.std(1) / u.std(1))[:, None]
        ranks = torch.special.ndtr(torch.linspace(-_TAILS, _TAILS, _KNOTS)) * (len(x) - 1)
        ranks = torch.cat([torch.tensor([0, len(x) - 1]), ranks.round().long()]).unique()
        return cls(ordered[:, ranks].float(), u[:, ranks].float(), frame)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u and du/dy, for x of shape (..., d)."""
        return _interpolate(self.knots, self.values, self._framed(x))

    def inverse(self, u: Tensor) -> Tensor:
        y = _interpolate(self.values, self.knots, u)[0]
        return y if self.frame is None else y @ self.frame.inverse()

    def in_x(self, gradient: Tensor) -> Tensor:
        """A gradient in y, of shape (..., d), as one in x."""
        return gradient if self.frame is None else gradient @ self.frame.T

    def noise(self, x: Tensor, sigma: Tensor) -> Tensor:
        """That of u, in the form of `sigma`."""
        slopes = self(x)[1]
        if sigma.ndim == 2:
            return slopes * sigma
        return slopes[..., None] * (sigma if self.frame is None else self.frame.T @ sigma)

    def drift(self, x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        """That of u, by Itô's formula u′b + ½ u″σ². The curvature is read over a fraction of the noise."""
        y, deviations = self._framed(x), _deviations(sigma, self.frame)
        below, slope, above = (_interpolate(self.knots, self.values, y + k * deviations / 8)[1] for k in (-1, 0, 1))
        curvature = (above - below) / (deviations / 4)
        return slope * self._framed(drift) + curvature * deviations.square() / 2

    def _framed(self, x: Tensor) -> Tensor:
        return x if self.frame is None else x @ self.frame


def uncorrelating_frame(sigma: Tensor) -> Tensor:
    """Unit columns along which the noise is uncorrelated at every point, if there are such. σ has the shape (n, d, d).

    They then make any two sums of the matrices σσᵀ diagonal, so two sums are enough to find them.
    """
    covariances = sigma.double() @ sigma.double().mT
    whitener = torch.linalg.cholesky(covariances.mean(0)).inverse().T
    mixed = torch.tensordot(torch.arange(len(sigma)).double().square().sin(), covariances, 1)
    frame = whitener @ torch.linalg.eigh(whitener.T @ mixed @ whitener).eigenvectors
    return (frame / frame.norm(dim=0)).float()


def _deviations(sigma: Tensor, frame: Tensor | None) -> Tensor:
    if sigma.ndim == 2:
        return sigma.abs()
    return (sigma if frame is None else frame.T @ sigma).norm(dim=2)


def _interpolate(knots: Tensor, values: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the slope of each coordinate's own broken line."""
    columns = x.reshape(-1, len(knots)).T.contiguous()
    left = (torch.searchsorted(knots, columns.detach()) - 1).clamp(0, knots.shape[1] - 2)
    slope = (values.diff() / knots.diff().clamp_min(1e-12)).gather(1, left)
    found = values.gather(1, left) + slope * (columns - knots.gather(1, left))
    return found.T.reshape(x.shape), slope.T.reshape(x.shape)
