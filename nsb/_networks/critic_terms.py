"""The terms of the critic in two_sample.py. Each takes whitened rows z, and begins at 0."""

import math
from copy import deepcopy

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from nsb._networks.gaussians import Gaussians, affordable
from nsb._util.draws import Draws

_COMPARED = 256  # rows at a time, with all the anchors
_ROWS_EACH = 600  # for each component that a mixture may have
_ITERATIONS = 10
_SUREST = 10.0  # nats


class Moments(nn.Module):
    """The few features that see a shift, or one change of scale in all places."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(1, dim + 3))

    def forward(self, z: Tensor) -> Tensor:
        places = z.shape[1] - 1
        radius = (z[:, 1:].square().sum(1) - places) / math.sqrt(2 * places)
        return torch.column_stack([z, radius, z[:, 0].square(), torch.ones_like(radius)]) @ self.weights[0]


class Spreads(nn.Module):
    """Squares along the eigenvectors of the difference of the two covariances, where that stands out from chance."""

    axes: Tensor

    def __init__(self, real: Tensor, drawn: Tensor) -> None:
        super().__init__()
        values, vectors = torch.linalg.eigh((real.T.cov() - drawn.T.cov()).cpu())
        chance = 2 * math.sqrt(len(values) * (1 / len(real) + 1 / len(drawn)))  # the edge of Wigner's semicircle
        self.register_buffer("axes", vectors[:, values.abs() >= min(chance, float(values.abs().max()))])
        self.weights = nn.Parameter(torch.zeros(1, self.axes.shape[1] + 1))

    def forward(self, z: Tensor) -> Tensor:
        return torch.column_stack([(z @ self.axes).square() - 1, torch.ones_like(z[:, 0])]) @ self.weights[0]


class Modes(nn.Module):
    """The log ratio of a Gaussian mixture for each side. That of the drawn rows begins as a copy of the other.

    Whitening flattens clusters, so they are sought in the coordinates from before the `whitener`.
    """

    colouring: Tensor

    def __init__(self, real: Tensor, drawn: Tensor, whitener: Tensor, largest: int) -> None:
        super().__init__()
        self.register_buffer("colouring", whitener.inverse().T)
        rows, held = min(affordable(real.shape[1]), _ROWS_EACH * largest), len(real) // 4
        self.real = Gaussians.choose(self._points(real[held:][:rows]), self._points(real[:held][:rows]), largest)
        self.drawn = deepcopy(self.real).improve(self._points(drawn[:rows]), _ITERATIONS * (self.real.size > 1))
        self.line = _Line()

    def log_ratio(self, z: Tensor) -> Tensor:
        points = self._points(z)
        return (self.real.log_prob(points) - self.drawn.log_prob(points)).clamp(-_SUREST, _SUREST)

    def _points(self, z: Tensor) -> Draws:
        return Draws(z[:, 0], z @ self.colouring[:, 1:])

    def forward(self, z: Tensor) -> Tensor:
        return self.line(self.log_ratio(z))


class _Line(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(1, 2))

    def forward(self, values: Tensor) -> Tensor:
        return self.weights[0, 0] * values + self.weights[0, 1]


class Networks(nn.Module):
    """A sum of perceptrons, each on its own view of z. `views` has the shape (count, dim, inputs), and is learned too.

    The first layer is of sines with frequencies from 1 to `sharpness`, so that thin features are there from the start.
    """

    views: Tensor
    frequencies: Tensor

    def __init__(self, views: Tensor, width: int, sharpness: float) -> None:
        super().__init__()
        count, dim, inputs = views.shape
        self.register_buffer("views", views.transpose(0, 1).flatten(1).clone())
        self.turn = nn.Parameter(torch.zeros_like(self.views), requires_grad=inputs < dim)
        self.register_buffer("frequencies", sharpness ** torch.linspace(0, 1, width)[:, None])
        self.first = nn.Parameter(torch.randn(count, width, inputs) / math.sqrt(inputs))
        self.first.data[:, :, 0] /= 3  # laws change more slowly in time than in place
        self.phases = nn.Parameter(2 * math.pi * torch.rand(count * width))
        self.second = nn.Parameter(torch.randn(count, width, width) / math.sqrt(width))
        self.biases = nn.Parameter(torch.zeros(count * width))
        self.weights = nn.Parameter(torch.zeros(count * width))

    def forward(self, z: Tensor) -> Tensor:
        count, width, inputs = self.first.shape
        views = self.views + self.turn / 10  # at the full rate, the noise of the updates would lose the plane
        seen = (views.T @ z.T).view(count, inputs, -1)
        hidden = torch.baddbmm(self.phases.view(count, width, 1), self.frequencies * self.first, seen).sin()
        hidden = silu(torch.baddbmm(self.biases.view(count, width, 1), self.second, hidden))
        return self.weights @ hidden.flatten(0, 1)


class Copies(nn.Module):
    """A function of the distance to the nearest of some training rows, the anchors.

    A memorising model's draws lie nearer to them than fresh raw rows do. An anchor's distance to the nearest *other*
    anchor has the law of a fresh row's, so the function can be learned without held-out rows.
    """

    anchors: Tensor
    own_gaps: Tensor

    def __init__(self, anchors: Tensor) -> None:
        super().__init__()
        self.register_buffer("anchors", anchors.clone())
        self.register_buffer("own_gaps", self.gaps(anchors, own=True))
        self.curve = _Ramps(self.own_gaps)

    def gaps(self, z: Tensor, own: bool = False) -> Tensor:
        """The log distance to the nearest anchor. If `own`, z are the anchors, and each is blind to itself."""
        norms, found = self.anchors.square().sum(1), []
        for start in range(0, len(z), _COMPARED):
            chunk = z[start : start + _COMPARED]
            squares = torch.addmm(norms, chunk, self.anchors.T, alpha=-2)
            if own:
                squares.diagonal(start).fill_(math.inf)
            found.append(squares.amin(1) + chunk.square().sum(1))
        # The floor is above the rounding error of the expanded square.
        return torch.cat(found).clamp_min(1e-6 * z.shape[1]).log() / 2

    def forward(self, z: Tensor) -> Tensor:
        return self.curve(self.gaps(z))


class _Ramps(nn.Module):
    """A sum of smooth steps, at the lower quantiles of some values."""

    knots: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("knots", values.quantile(values.new_tensor([0, 0.001, 0.01, 0.1, 0.5])))
        self.width = float(values.std()) / 4 + 1e-3
        self.weights = nn.Parameter(values.new_zeros(1, len(self.knots) + 1))

    def forward(self, values: Tensor) -> Tensor:
        steps = ((self.knots - values[:, None]) / self.width).sigmoid()
        return torch.column_stack([steps, torch.ones_like(values)]) @ self.weights[0]
