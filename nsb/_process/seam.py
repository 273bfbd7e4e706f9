"""What joins two legs at a snapshot that has only some coordinates y, and leaves the others z free.

There φ(s⁻, y, z) = g(y) φ(s⁺, y, z). So the earlier leg must know how the later one's φ depends on z, and the later one
begins with the earlier one's arrivals.
"""

from dataclasses import replace

from torch import Tensor, nn

from nsb._networks.network import Network, Shape


class Seam(nn.Module):
    """A term h(t, x) of the earlier leg's log φ. At the snapshot it is log φ(s⁺, y, z) − m(y).

    Any m would do, since g takes it up. The mean over the arrivals at y leaves g with nothing to undo.
    """

    seen: Tensor

    def __init__(self, shape: Shape, seen: Tensor) -> None:
        super().__init__()
        plain = Shape.of(shape.dim, shape.width, shape.depth, experts=1)
        self.network = Network(replace(plain, heads=1, spreads=shape.spreads))
        self.register_buffer("seen", seen.clone(), persistent=False)

    def forward(self, readings: Tensor, x: Tensor) -> Tensor:
        return self.network.outputs(readings, x)[0]

    def errors(self, x: Tensor, log_onward: Tensor) -> tuple[Tensor, Tensor]:
        """Those of h and of m at the arrivals x, where the later leg has the value `log_onward` of log φ."""
        end = x.new_ones(1)
        unexplained = log_onward - log_onward.mean() - self.network.outputs(end, x * self.seen)[1]
        return unexplained.detach() - self(end, x), unexplained
