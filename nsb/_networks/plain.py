"""A network's value and its gradient in x, by autograd. This defines what `passes.py` computes faster."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class Field(NamedTuple):
    value: Tensor
    grad: Tensor


def field(network: nn.Module, s: Tensor, x: Tensor, scale: Tensor | float = 1.0, shift: Tensor | float = 0.0) -> Field:
    """Both parts are differentiable, in the weights and in x, if the caller is recording a graph."""
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        s, x, scale, shift = (_ordinary(each) for each in (s, x, scale, shift))
        x = x if x.requires_grad else x.detach().requires_grad_()
        found = network(s, x, scale, shift)
        (grad,) = torch.autograd.grad(found.sum(), x, create_graph=recording)
    return Field(found if recording else found.detach(), grad)


class Frozen:
    """A network on a grid of times s."""

    def __init__(self, network: nn.Module, s: Tensor, scale: Tensor | float = 1.0, shift: Tensor | float = 0.0) -> None:
        self.network, self.s = network, s
        self.scale, self.shift = (each * torch.ones_like(s)[None] for each in (scale, shift))

    @torch.no_grad()
    def value(self, node: int, x: Tensor) -> Tensor:
        return self.network(*self._inputs(node, x))

    @torch.no_grad()
    def field(self, node: int, x: Tensor) -> Field:
        return field(self.network, *self._inputs(node, x))

    def _inputs(self, node: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.s[node].repeat(len(x)), x, self.scale[:, node, None], self.shift[:, node, None]


def _ordinary(given: Tensor | float) -> Tensor:
    """Autograd refuses a tensor that was made under `torch.inference_mode`, but not its copy."""
    tensor = torch.as_tensor(given)
    return tensor.clone() if tensor.is_inference() else tensor
