"""A bridge's control and killing rate as a module of plain operations, which torch can export and transform.

The fields take a gradient by autograd, and sort their rows by time. So they are traced on one row, which records the
gradient's own operations, and that trace is then traced again over a batch of any size.
"""

import warnings
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx

from nsb._bridge import fields
from nsb._process.chain import FittedLeg
from nsb._util.errors import InputError

_Rows = Callable[[Tensor, Tensor], tuple[Tensor, ...]]


class Controller(nn.Module):
    """t is a number or has shape (n,), and x has shape (n, d) or (d,). The results have the precision of x."""

    def __init__(self, legs: Sequence[FittedLeg]) -> None:
        super().__init__()
        with torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
            legs = [replace(leg, potentials=deepcopy(leg.potentials).cpu().requires_grad_(False)) for leg in legs]
            dynamics = legs[0].potentials.dynamics
            x = dynamics.units.outward(dynamics.scattered)
            t = legs[-1].end * torch.linspace(0.05, 0.95, len(x), dtype=torch.float64)
            for name, function in _functions(legs[0]).items():
                _batched(name, function, t, x)
            self.rows = _batched("the bridge's networks", partial(_fields, legs), t, x)

    def forward(self, t: Tensor | float, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = x.double().reshape(-1, x.shape[-1])
        times = t.double().reshape(-1) if isinstance(t, Tensor) else t
        control, rate = self.rows(times + torch.zeros_like(rows[:, 0]), rows)
        return control.reshape(x.shape).to(x.dtype), rate.reshape(x.shape[:-1]).to(x.dtype)


def exported(controller: nn.Module, dim: int) -> torch.export.ExportedProgram:
    """For single precision, with t of shape (n,) and any n."""
    n = torch.export.Dim("n")
    return torch.export.export(controller, (torch.zeros(3), torch.zeros(3, dim)), dynamic_shapes=({0: n}, {0: n}))


def _fields(legs: Sequence[FittedLeg], t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    """Every leg is evaluated, since a trace cannot branch."""
    found: tuple[Tensor, ...] = ()
    for leg in legs:
        within = t.clamp(leg.units.begin, leg.end)
        own = fields.control(leg, within, x), fields.killing_rate(leg, within, x)
        found = tuple(map(partial(torch.where, t >= leg.units.begin), own, found)) if found else own
    return found


def _functions(leg: FittedLeg) -> dict[str, _Rows]:
    """Those of the prior that the two fields call, by their names in a message."""
    prior = leg.potentials.dynamics.prior
    found: dict[str, _Rows] = {}
    if callable(prior.sigma):
        found["the prior's sigma(t, x)"] = lambda t, x: (prior.sigma_at(t, x),)
    if callable(prior.killing):
        found["the prior's killing(t, x)"] = lambda t, x: (prior.killing_at(t, x),)
    if prior.walls.absorbing:
        found["the prior's walls"] = prior.walls.absorbing.faces
    return found


def _batched(name: str, function: _Rows, t: Tensor, x: Tensor) -> GraphModule:
    """A trace of the function of one row, for any number of rows. It must give the function's own values at these."""
    with torch.enable_grad():
        wanted = [torch.cat(each).detach() for each in zip(*map(function, t.split(1), x.split(1)), strict=True)]
        try:
            row = _without_detaching(make_fx(lambda t, x: tuple(function(t, x)))(t[:1].clone(), x[:1].clone()))
            batched = torch.vmap(lambda t, x: tuple(each[0] for each in row(t[None], x[None])))
            some = slice(7 if x.shape[1] != 7 else 5)  # sizes that are equal would be taken for one
            graph = make_fx(lambda t, x: batched(t, x), tracing_mode="symbolic", _allow_non_fake_inputs=True)(
                t[some].clone(), x[some].clone()
            )
            found = _without_detaching(graph)(t, x)
        except Exception as error:  # a user's function may raise anything
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise InputError(f"{name} cannot be exported, since torch cannot trace it ({cause})") from error
    for own, right in zip(found, wanted, strict=True):
        if not torch.allclose(own, right, 1e-2, 1e-3 * float(right.nan_to_num().abs().max()), equal_nan=True):
            raise InputError(f"{name} cannot be exported, since it computes outside torch, as in NumPy")
    return graph


def _without_detaching(module: GraphModule) -> GraphModule:
    """Autograd detaches the values that it saves, which would cut a later derivative short."""
    for node in list(module.graph.nodes):
        if node.target is torch.ops.aten.detach.default:
            node.replace_all_uses_with(node.args[0])
            module.graph.erase_node(node)
    module.recompile()
    return module
