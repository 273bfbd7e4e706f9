"""A user's own architecture, in the place of `Network`."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from nsb._networks.network import Network, Shape, Sharp, compress
from nsb._util.errors import InputError
from nsb._util.random import private_randomness

Make = Callable[[int], nn.Module]

_PROBES = 16
_OPENING = 20.0  # the gate is wide open after a few updates
_TOLERANCE = 1e-2  # allows for the shortened products of a GPU


class Custom(nn.Module):
    """`Network`'s soft maximum, with the one output of make(dim) standing for every expert.

    The output passes a gate that begins shut, so that training begins at the closed form. The state holds a few outputs
    beside the weights, so that another function with weights of the same shapes is refused.
    """

    expected: Tensor | None  # the outputs of the state that is being loaded

    def __init__(self, make: Make, shape: Shape) -> None:
        super().__init__()
        self.shape, self.module = shape, _made(make, shape.dim)
        self.gate = nn.Parameter(torch.zeros((), dtype=torch.float32))
        self.register_load_state_dict_pre_hook(_check_weights)
        self.register_load_state_dict_post_hook(_check_outputs)

    def forward(self, s: Tensor, x: Tensor, scale: Tensor | float = 1.0, shift: Tensor | float = 0.0) -> Tensor:
        output = _call(self.module, s.expand(len(x)).contiguous(), compress(x)).reshape(1, len(x))
        gain = (_OPENING * self.gate).tanh() * scale
        return (gain * output.expand(self.shape.summed, -1) + shift).logsumexp(0)

    def train(self, mode: bool = True) -> Self:
        """A potential is a fixed function of one row, which dropout and batch statistics would not be."""
        return super().train(False)

    def get_extra_state(self) -> Tensor:
        with torch.no_grad():
            return _outputs(self.module, *_probes(self.shape.dim, next(self.module.parameters()).device))

    def set_extra_state(self, state: Tensor) -> None:
        self.expected = state


def make_network(shape: Shape, make: Make | None) -> Network | Custom:
    if make is not None:
        return Custom(make, shape)
    return Sharp(shape) if shape.denoisers else Network(shape)


def kind(network: nn.Module) -> str | None:
    """The name of the user's class, or None for nsb's own network."""
    return type(network.module).__name__ if isinstance(network, Custom) else None


def checked_network(make: Any, dim: int) -> Make:
    """Refuse at once what would fail in training, or only when the saved bridge is loaded."""
    with private_randomness():
        first, second = _made(make, dim), _made(make, dim)
    if {id(each) for each in first.parameters()} & {id(each) for each in second.parameters() if each.requires_grad}:
        raise InputError("network(dim) must make a new module at each call, since each potential needs its own weights")
    t, x = _probes(dim, torch.device("cpu"))
    output = _outputs(first, t, x.requires_grad_())
    _check_derivatives(output, x)
    if not _alike(_outputs(first, t[:3], x[:3]), output[:3]):
        raise InputError("the network's output for a row must depend on that row alone, and must not be random")
    try:
        deepcopy(first)
        second.load_state_dict(first.state_dict())
    except Exception as error:  # a user's module may raise anything
        raise InputError(f"the network cannot be copied ({type(error).__name__}: {error})") from error
    if not _alike(_outputs(second, t, x), output):
        raise InputError(
            "the network could not be loaded again, since its state_dict does not fix its output; "
            "keep random constants with register_buffer"
        )
    return make


def _check_derivatives(output: Tensor, x: Tensor) -> None:
    """The control is the gradient in x."""
    try:
        torch.autograd.grad(output.sum(), x)
    except RuntimeError as error:
        raise InputError(f"the network's output must be differentiable in x, but is not ({error})") from error


def _made(make: Any, dim: int) -> nn.Module:
    if isinstance(make, nn.Module) or not callable(make):
        got = f"an instance of {type(make).__name__}"
        raise InputError(f"network must be a class or function that makes a module from the dimension, but got {got}")
    try:
        module = make(dim)
    except Exception as error:
        raise InputError(f"network({dim}) raised {type(error).__name__}: {error}") from error
    if not isinstance(module, nn.Module):
        raise InputError(f"network({dim}) must return a torch.nn.Module, but gave {type(module).__name__}")
    module = module.cpu().float().eval()
    with torch.no_grad():
        output = _outputs(module, *_probes(dim, torch.device("cpu")))  # which also gives lazy layers their weights
    if not output.isfinite().all():
        raise InputError("the network's output must be finite for t in [0, 1] and x near 0, but it is not")
    if not any(each.requires_grad for each in module.parameters()):
        raise InputError("the network must have parameters to train, but it has none")
    return module


def _probes(dim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Scattered by a formula, since a generator's draws may change between versions of torch."""
    n = _PROBES + (dim == _PROBES)  # with as many rows as columns, a wrong broadcast would pass
    x = 2 * torch.arange(n * dim, dtype=torch.float64).square().sin().view(n, dim)
    return torch.linspace(0, 1, n).float().to(device), x.float().to(device)


def _call(module: nn.Module, t: Tensor, x: Tensor) -> Any:
    with sdpa_kernel(SDPBackend.MATH):  # the fused kernels of attention have no second derivative
        return module(t, x)


def _outputs(module: nn.Module, t: Tensor, x: Tensor) -> Tensor:
    given = f"t of shape {tuple(t.shape)} and x of shape {tuple(x.shape)}"
    try:
        output = _call(module, t, x)
    except Exception as error:
        raise InputError(f"the network's forward(t, x) raised {type(error).__name__} for {given}: {error}") from error
    if not isinstance(output, Tensor) or output.shape not in ((len(x),), (len(x), 1)):
        got = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise InputError(f"the network's forward(t, x) must return shape (n,), but gave {got} for {given}")
    return output.flatten()


def _alike(found: Tensor, wanted: Tensor) -> bool:
    found, wanted = found.detach().cpu(), wanted.detach().cpu()
    return torch.allclose(found, wanted, rtol=0, atol=_TOLERANCE * float(wanted.abs().max()) + 1e-6)


def _check_weights(network: Custom, state: dict[str, Any], prefix: str, *_: Any) -> None:
    network.expected = None
    if not any(name.startswith(prefix) for name in state):  # torch runs the hooks even when it has nothing to load
        return
    prefix += "module."
    then = {name.removeprefix(prefix): each for name, each in state.items() if name.startswith(prefix)}
    now = network.module.state_dict()
    for name in sorted(then.keys() | now.keys()):
        was, found = (
            f"of shape {tuple(getattr(each[name], 'shape', ()))}" if name in each else "absent" for each in (then, now)
        )
        if was != found:
            raise InputError(f"this is not the network that was trained: its {name} was {was} and is now {found}")


def _check_outputs(network: Custom, _: Any) -> None:
    if network.expected is not None and not _alike(network.get_extra_state(), network.expected):
        raise InputError("this is not the network that was trained: it gives other values with the same weights")
