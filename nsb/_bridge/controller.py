"""A bridge's control and killing rate as a module of plain operations, which torch can export and transform."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.fx import GraphModule

from nsb._bridge import fields
from nsb._process.chain import FittedLeg
from nsb._util.errors import InputError
from nsb._util.tracing import Rows, traced

_MOST_ROWS = 2**40  # torch 2.6 exports only with some bound


class Controller(nn.Module):
    """t is a number or has shape (n,), and x has shape (n, d) or (d,). The results have the precision of x."""

    def __init__(self, legs: Sequence[FittedLeg]) -> None:
        super().__init__()
        with torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
            legs = [replace(leg, potentials=deepcopy(leg.potentials).cpu().requires_grad_(False)) for leg in legs]
            dynamics = legs[0].potentials.dynamics
            dim = len(dynamics.units.shift)
            x = dynamics.units.outward(dynamics.scattered[torch.arange(dim + 9) % 8])
            t = legs[-1].end * torch.linspace(0.05, 0.95, len(x), dtype=torch.float64)
            for name, function in _functions(legs[0]).items():
                _checked_trace(name, function, t, x)
            self.rows = _checked_trace("the bridge's networks", partial(_fields, legs), t, x)

    def forward(self, t: Tensor | float, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = x.double().reshape(-1, x.shape[-1])
        times = t.double().reshape(-1) if isinstance(t, Tensor) else t
        control, rate = self.rows(times + torch.zeros_like(rows[:, 0]), rows)
        return control.reshape(x.shape).to(x.dtype), rate.reshape(x.shape[:-1]).to(x.dtype)


def exported(controller: nn.Module, dim: int) -> torch.export.ExportedProgram:
    """For single precision, with t of shape (n,) and any n."""
    n = torch.export.Dim("n", max=_MOST_ROWS)
    return torch.export.export(controller, (torch.zeros(3), torch.zeros(3, dim)), dynamic_shapes=({0: n}, {0: n}))


def _fields(legs: Sequence[FittedLeg], t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    """Every leg is evaluated, since a trace cannot branch."""
    found: tuple[Tensor, ...] = ()
    for leg in legs:
        within = t.clamp(leg.units.begin, leg.end)
        own = fields.control(leg, within, x), fields.killing_rate(leg, within, x)
        found = tuple(map(partial(_chosen, t >= leg.units.begin), own, found)) if found else own
    return found


def _chosen(later: Tensor, own: Tensor, earlier: Tensor) -> Tensor:
    return torch.where(later if own.ndim == 1 else later[:, None], own, earlier)


def _functions(leg: FittedLeg) -> dict[str, Rows]:
    """Those of the prior that the two fields call, by their names in a message."""
    prior = leg.potentials.dynamics.prior
    found: dict[str, Rows] = {}
    if callable(prior.sigma):
        found["the prior's sigma(t, x)"] = lambda t, x: (prior.sigma_at(t, x),)
    if callable(prior.killing):
        found["the prior's killing(t, x)"] = lambda t, x: (prior.killing_at(t, x),)
    if prior.walls.absorbing:
        found["the prior's walls"] = prior.walls.absorbing.faces
    return found


def _checked_trace(name: str, function: Rows, t: Tensor, x: Tensor) -> GraphModule:
    """It is taken on some of the rows, and must then give the function's own values on all, in another order."""
    with torch.enable_grad():
        wanted = function(t.flip(0), x.flip(0))
        try:
            graph = traced(function, t[:-6], x[:-6])
            found = graph(t.flip(0), x.flip(0))
        except Exception as error:  # a user's function may raise anything
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise InputError(f"{name} cannot be exported, since torch cannot trace it ({cause})") from error
    for own, right in zip(found, wanted, strict=True):
        slack = 1e-3 * float(right.nan_to_num().abs().max())
        if own.shape != right.shape or not torch.allclose(own, right, 1e-2, slack, equal_nan=True):
            raise InputError(f"{name} cannot be exported, since it computes outside torch, as in NumPy")
    return graph
