"""A prior in a file: its constants, and a few of its values by which its functions are recognised."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from nsb._geometry.currents import Currents
from nsb._geometry.grid_drift import GridDrift, drift_of, pack_currents
from nsb._geometry.wall import pack_wall, unpack_wall
from nsb._geometry.walls import Obstacles
from nsb._problem.cell_rates import CellRate
from nsb._problem.learned import KINDS
from nsb._problem.prior import LinearDrift, Prior
from nsb._process.dynamics import Noise, Units
from nsb._util.random import private_randomness

_ALWAYS = ("sigma", "killing", "drift")
PARTS = (*_ALWAYS, "births", "cost")  # each is a constant or a function
_PROBES = 16
_TOLERANCE = 1e-4  # allows for single precision on another processor


class WarpedPrior(Prior):
    """The prior of a warped mixture. Its functions are nsb's own, so its arguments are enough to save it."""

    def __init__(self, **arguments: Any) -> None:
        from nsb._exact.mixture import Mixture

        super().__init__(**parts(Mixture(**arguments).prior))
        self.arguments = arguments


def parts(prior: Prior) -> dict[str, Any]:
    """The arguments that make it."""
    optional = {name: part for name in ("walls", "births", "cost") if (part := getattr(prior, name))}
    return {name: getattr(prior, name) for name in _ALWAYS} | optional


def pack_prior(prior: Prior) -> dict[str, Any]:
    """Whatever of the prior is not a Python function."""
    if isinstance(prior, WarpedPrior):
        return {"mixture": prior.arguments}
    stored = {name: value for name, value in parts(prior).items() if not callable(value)}
    if prior.walls:
        stored["walls"] = [pack_wall(each) for each in prior.walls]
    if isinstance(prior.walls, Obstacles):
        stored["obstacles"] = True
    if type(prior.drift) is GridDrift:
        stored["currents"] = pack_currents(prior.drift)
    if type(prior.drift) is LinearDrift:
        stored["linear"] = {"matrix": prior.drift.matrix, "offset": prior.drift.offset}
    if learned := {name: asdict(part) for name, part in parts(prior).items() if type(part) is KINDS.get(name)}:
        stored["learned"] = learned
    if rates := {name: asdict(part) for name, part in parts(prior).items() if type(part) is CellRate}:
        stored["cell_rates"] = rates
    return stored


def unpack_parts(stored: dict[str, Any]) -> dict[str, Any]:
    """A wall that is a Python function has None in its place."""
    found = {name: stored[name] for name in PARTS if name in stored}
    found |= {name: CellRate(**tensors) for name, tensors in stored.get("cell_rates", {}).items()}
    if "linear" in stored:
        found["drift"] = LinearDrift(**stored["linear"])
    if "currents" in stored:
        found["drift"] = drift_of(Currents(**stored["currents"]))
    if "walls" in stored:
        found["walls"] = [each and unpack_wall(each) for each in stored["walls"]]
    return found | {name: KINDS[name](**tensors) for name, tensors in stored.get("learned", {}).items()}


def probe(prior: Prior, units: Units, starts: Tensor) -> dict[str, Tensor]:
    """The prior's values at some starts, and at points scattered over the region that the paths visit."""
    with private_randomness():
        scattered = units.outward(torch.randn(_PROBES, len(units.shift), dtype=torch.float64))
        x = torch.cat([starts[torch.randint(len(starts), (_PROBES,))], scattered])
        t = units.horizon * torch.rand(len(x), dtype=torch.float64)
    return {"t": t, "x": x} | {name: _values(prior, name, t, x) for name in parts(prior)}


def differences(prior: Prior, probes: dict[str, Tensor]) -> list[str]:
    """A phrase for each part of the prior that does not give the probed values."""
    count = probes["walls"].shape[1] // 2 if "walls" in probes else 0
    if len(prior.walls) != count:
        return [f"prior.walls had {count} and now has {len(prior.walls)}"]
    for name in ("births", "cost"):
        if (name in probes) != (getattr(prior, name) != 0):
            return [f"prior.{name} {'is now' if name in probes else 'was'} 0"]
    found = []
    for name in parts(prior):
        then = probes[name]
        try:
            now = _values(prior, name, probes["t"], probes["x"])
        except Exception as error:  # a user's function may raise anything
            found.append(f"prior.{name} fails on points of dimension {probes['x'].shape[1]} ({error})")
            continue
        size = then.nan_to_num(0, 0, 0).abs().mean(0)
        alike = ((now - then).abs() <= _TOLERANCE * (then.abs() + size)) | (now == then) | (now.isnan() & then.isnan())
        if not alike.all():
            row = int((~alike).nonzero()[0, 0])
            place = ", ".join(f"{value:.4g}" for value in probes["x"][row, :4].tolist())
            more = ", ..." if probes["x"].shape[1] > 4 else ""
            found.append(f"prior.{name} has another value at t = {probes['t'][row]:.4g}, x = [{place}{more}]")
    return found


@torch.no_grad()
def _values(prior: Prior, name: str, t: Tensor, x: Tensor) -> Tensor:
    if name == "walls":
        kinds = x.new_tensor([each.absorbing for each in prior.walls]).expand(len(x), -1)
        return torch.cat([prior.walls.distances(t.clone(), x.clone()), kinds], 1)
    with private_randomness():
        values = getattr(prior, f"{name}_at")(t.clone(), x.clone())
    if name != "sigma":
        return values
    # One product stands for the whole matrix, however it is written.
    return Noise(values, diagonal=values.ndim == 2).times(torch.linspace(1, 2, x.shape[1]).to(x).expand_as(x))
