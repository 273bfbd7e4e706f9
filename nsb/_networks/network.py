"""The network: a soft maximum of experts, each a quadratic form in x plus a perceptron's output."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from nsb._util.tracing import TRACING

DEGREES = 12  # Chebyshev polynomials of the time that the perceptron sees
MODULATED = 4  # the first few of them also modulate the quadratic forms
REACH = 7.0  # inputs are compressed beyond this many deviations
_SIDELONG = 0.2  # the gain of the directions that are not attended to
_ATTENDED = 0.5  # the least gain of those that are


@dataclass(frozen=True)
class Shape:
    dim: int
    width: int
    depth: int
    experts: int
    frames: int
    turning: int = 0  # polynomials of the time whose products with x the perceptron sees too
    heads: int = 0  # outputs after the experts, for G
    denoisers: int = 0  # further outputs. With any, the network is a `Sharp` one
    reach: float = REACH  # of the data, for such a network
    bands: int = 0  # more experts, for the deaths on a wall
    wall_heads: int = 0  # more heads, for Λ there
    spreads: Sequence[float] = ()  # by which it divides the coordinates, if the paths spread much wider than the data
    multiplier_spreads: bool = True  # whether a network for Λ divides by them too, as in files that lack this key

    @classmethod
    def of(cls, dim: int, width: int, depth: int, experts: int) -> "Shape":
        return cls(dim, width, depth, experts, frames=max(dim, 8), turning=1)

    @property
    def summed(self) -> int:
        """The outputs that enter the soft maximum."""
        return self.experts + self.bands

    def for_multiplier(self) -> "Shape":
        """That of a network for Λ, where this is φ's."""
        spreads = self.spreads if self.multiplier_spreads else ()
        return replace(self, experts=self.experts // 2, heads=0, bands=0, wall_heads=0, spreads=spreads)


class Network(nn.Module):
    """f(s, x) = log Σₖ exp(scaleₖ eₖ + shiftₖ), with eₖ = Σⱼ aₖⱼ(s) (rⱼ·x)² + bₖ(s)·x + MLPₖ(s, x, sx, |x|²).

    Log densities and log potentials are near to soft maxima of quadratics, which a plain perceptron can only
    represent with several units for each dimension and branch. The directions r are learned and shared by the experts.
    The products sx let a unit turn with time, as a shape does under a drift. Every eₖ begins at 0, or nearly.
    """

    spreads: Tensor | None
    view: Tensor  # through which the perceptron sees x and |x|²

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        d, width, frames = shape.dim, shape.width, shape.frames
        outputs = shape.summed + shape.heads + shape.wall_heads + shape.denoisers
        # Biases are columns of these matrices, since the optimiser's cost grows with the number of tensors.
        self.frame = nn.Parameter(nn.init.orthogonal_(torch.empty(frames, d)) * math.sqrt(frames / d))
        forms = torch.zeros(MODULATED * outputs, d + frames)
        forms[:outputs, :d] = torch.randn(outputs, d) * (1e-3 / math.sqrt(d))  # equal experts stay equal
        self.forms = nn.Parameter(forms)
        spread = torch.cat([torch.full((d + 1,), (d + 1) ** -0.5), 1 / torch.arange(1, DEGREES + 1)])
        first = torch.randn(width, d + 1 + DEGREES) * spread
        self.first = nn.Parameter(nn.functional.pad(first, (0, shape.turning * (d + 1))))
        self.last = nn.Parameter(torch.zeros(outputs, width + DEGREES))
        self.hidden = nn.ParameterList(
            torch.randn(width, width + 1) * math.sqrt(2 / width) for _ in range(shape.depth - 1)
        )
        self.register_buffer("view", torch.eye(d + 1))
        self.register_buffer("spreads", torch.tensor(shape.spreads) if shape.spreads else None, persistent=False)
        self.float()

    @torch.no_grad()
    def attend(self, directions: Tensor) -> None:
        """Before training, turn the perceptron to these columns. It would learn mostly noise from the other ones."""
        axes, sizes, _ = torch.linalg.svd(directions)
        gains = nn.functional.pad(sizes, (0, len(axes) - len(sizes))).clamp(_SIDELONG, 1)
        self.view = torch.block_diag((axes * gains).T, gains.min())
        self.first[:, : len(self.view)] *= len(self.view) ** 0.5 / self.view.norm()

    @property
    def attends(self) -> bool:
        """Whether it leaves any direction aside."""
        return bool(self.view.norm(dim=1).min() < _ATTENDED)

    def sidelong(self) -> Tensor:
        """The sum of the squared weights with which the perceptron sees the directions that are not attended to."""
        gains, inputs = self.view.norm(dim=1), len(self.view)
        columns = torch.cat([self.first[:, :inputs], self.first[:, inputs + DEGREES :]], 1)
        return columns.square().sum(0) @ (gains.square() * (gains < _ATTENDED)).repeat(1 + self.shape.turning)

    def forward(self, s: Tensor, x: Tensor, scale: Tensor | float = 1.0, shift: Tensor | float = 0.0) -> Tensor:
        """s in [0, 1] has shape (n,) or (1,), x has shape (n, d), and scale and shift broadcast to (experts, n)."""
        return (scale * self.outputs(s, x)[: self.shape.summed] + shift).logsumexp(0)

    def outputs(self, s: Tensor, x: Tensor) -> Tensor:
        """The experts eₖ, then the heads and then the denoisers, of shape (outputs, n)."""
        x = self.bounded(x if self.spreads is None else x / self.spreads)
        time = chebyshev(s).expand(-1, len(x))
        hidden = self.first_layer(time, x.T)
        for layer in self.hidden:
            hidden = self.activation(torch.addmm(layer[:, -1:], layer[:, :-1], hidden))
        squares = ((self.frame @ x.T).square() - 1) / math.sqrt(self.shape.frames)
        forms = (self.forms @ torch.cat([x.T, squares])).unflatten(0, (MODULATED, -1))
        return self.last @ torch.cat([hidden, time]) + (forms * time[:MODULATED, None]).sum(0)

    def bounded(self, x: Tensor) -> Tensor:
        return compress(x)

    def activation(self, a: Tensor) -> Tensor:
        return nn.functional.silu(a)

    def first_layer(self, time: Tensor, x: Tensor) -> Tensor:
        return self.activation(self.projections(time, x))

    def projections(self, time: Tensor, x: Tensor) -> Tensor:
        """What the first layer's units get, from shapes (DEGREES, n) and (d, n)."""
        d = self.shape.dim
        radius = (x.square().sum(0, keepdim=True) - d) / (2 * math.sqrt(d))
        seen = self.view @ torch.cat([x, radius])
        products = [seen * each for each in time[1 : 1 + self.shape.turning]]
        return self.first @ torch.cat([seen, time, *products])


class Sharp(Network):
    """For thin shapes, which it learns several times sooner. On smooth ones it is the less precise.

    Its units are √(1 + a²) − 1, which is a square near 0 and |a| beyond. So one unit can be a ridge, or the crease
    between two modes. Such a network is steep, and would lure paths to wherever it rises far from the data. It is
    therefore flat beyond their reach.
    """

    @torch.no_grad()
    def divide(self, blocks: list[Tensor]) -> None:
        """Before training, deal the first layer's units out to these blocks of orthonormal columns."""
        self.attend(torch.cat(blocks, 1))
        d = self.shape.dim
        for k, block in enumerate(blocks):
            units = self.first[k :: len(blocks), :d]
            wanted = torch.randn(len(units), block.shape[1]) @ block.T / math.sqrt(block.shape[1])
            units.copy_(torch.linalg.solve(self.view[:d, :d], wanted, left=False))

    def bounded(self, x: Tensor) -> Tensor:
        inside = x.clamp(-self.shape.reach, self.shape.reach)
        return inside + (x - inside).tanh()

    def activation(self, a: Tensor) -> Tensor:
        return torch.hypot(a, a.new_ones(())) - 1


class Head(nn.Module):
    """A network's extra output, as a function of its own. It has no weights but those of that trunk."""

    def __init__(self, trunk: Network, number: int = 0) -> None:
        super().__init__()
        self.outputs = trunk.outputs  # a method, so that the trunk is not stored twice
        self.index = trunk.shape.summed + number
        self.shape = replace(trunk.shape.for_multiplier(), experts=1)

    def forward(self, s: Tensor, x: Tensor) -> Tensor:
        return self.outputs(s, x)[self.index]


def chebyshev(s: Tensor) -> Tensor:
    """The polynomials on [0, 1], of shape (DEGREES, n)."""
    return torch.outer(
        torch.arange(DEGREES, device=s.device, dtype=s.dtype), torch.acos((2 * s - 1).clamp(-1, 1))
    ).cos()


def compress(x: Tensor) -> Tensor:
    """x, growing only logarithmically far from the data."""
    may_look = x.is_cpu and not TRACING.get()  # a GPU would stall
    if not x.numel() or (may_look and max(map(abs, torch.aminmax(x.detach()))) <= REACH):
        return x
    inside = x.clamp(-REACH, REACH)
    return inside + (x - inside).abs().log1p() * x.sign()
