"""A function's value and its gradient in x, by autograd."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Field(NamedTuple):
    value: Tensor
    grad: Tensor  # with one more axis, for the coordinates


def field(function: Callable[[Tensor], Tensor], x: Tensor) -> Field:
    """The value, and its gradient. That is 0 if autograd sees no dependence on x."""
    value, (grad,) = _differentiated(function, x)
    return Field(value, grad)


def composed(function: Callable[[Tensor, Tensor], Tensor], x: Tensor, inner: Field) -> Field:
    """The field of function(x, inner.value), by the chain rule, for an `inner` value of shape (n, k)."""
    value, (grad, shares) = _differentiated(function, x, inner.value)
    return Field(value, grad + (shares[..., None] * inner.grad).sum(1))


def _differentiated(function: Callable[..., Tensor], *inputs: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The results are differentiable again if the caller is recording a graph."""
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        # Copies keep the derivatives partial, and autograd accepts them even from inference mode.
        inputs = tuple(each.clone().requires_grad_() for each in inputs)
        value = function(*inputs)
        if not value.requires_grad:
            return value, tuple(map(torch.zeros_like, inputs))
        grads = torch.autograd.grad(value.sum(), inputs, create_graph=recording, materialize_grads=True)
    return value if recording else value.detach(), grads
