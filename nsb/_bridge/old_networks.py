"""The networks of formats 1 and 2, which had three more options."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nsb._networks.custom import Custom, Make
from nsb._networks.network import Network, Shape


@dataclass(frozen=True)
class OldShape(Shape):
    gain: float = 1.0  # of the output
    frequency: float = 0.0  # if positive, the first layer's units are sines
    stretch: Sequence[float] | None = None  # of each coordinate of x, on its way in

    @property
    def is_plain(self) -> bool:
        return self.gain == 1 and not self.frequency and self.stretch is None


class OldNetwork(Network):
    stretch: Tensor

    def __init__(self, shape: OldShape) -> None:
        super().__init__(shape)
        self.gain = shape.gain
        self.first_activation = torch.sin if shape.frequency else torch.nn.functional.silu
        stretch = torch.tensor(shape.stretch or [1.0] * shape.dim, dtype=torch.float32)
        self.register_buffer("stretch", stretch, persistent=False)

    def outputs(self, s: Tensor, x: Tensor) -> Tensor:
        return self.gain * super().outputs(s, x)

    def bounded(self, x: Tensor) -> Tensor:
        return super().bounded(x) * self.stretch

    def first_layer(self, time: Tensor, x: Tensor) -> Tensor:
        return self.first_activation(self.projections(time, x))


class OldCustom(Custom):
    def __init__(self, make: Make, shape: OldShape) -> None:
        super().__init__(make, shape)
        self.gain = shape.gain

    def forward(self, s: Tensor, x: Tensor, scale: Tensor | float = 1.0, shift: Tensor | float = 0.0) -> Tensor:
        return super().forward(s, x, self.gain * scale, shift)
