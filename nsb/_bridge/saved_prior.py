"""A prior in a file: its constants, and a few of its values by which its functions are recognised."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from nsb._problem.learned import KINDS
from nsb._problem.prior import LinearDrift, Prior
from nsb._process.dynamics import Noise, Units
from nsb._util.random import private_randomness

PARTS = ("sigma", "killing", "drift")
_PROBES = 16
_TOLERANCE = 1e-4  # allows for single precision on another processor


class WarpedPrior(Prior):
    """The prior of a warped mixture. Its functions are nsb's own, so its arguments are enough to save it."""

    def __init__(self, **arguments: Any) -> None:
        from nsb._exact.mixture import Mixture

        super().__init__(**parts(Mixture(**arguments).prior))
        self.arguments = arguments


def parts(prior: Prior) -> dict[str, Any]:
    return {name: getattr(prior, name) for name in PARTS}


def pack_prior(prior: Prior) -> dict[str, Any]:
    """Whatever of the prior is not a Python function."""
    if isinstance(prior, WarpedPrior):
        return {"mixture": prior.arguments}
    stored = {name: value for name, value in parts(prior).items() if not callable(value)}
    if type(prior.drift) is LinearDrift:
        stored["linear"] = {"matrix": prior.drift.matrix, "offset": prior.drift.offset}
    if learned := {name: asdict(part) for name, part in parts(prior).items() if type(part) is KINDS.get(name)}:
        stored["learned"] = learned
    return stored


def unpack_parts(stored: dict[str, Any]) -> dict[str, Any]:
    linear = {"drift": LinearDrift(**stored["linear"])} if "linear" in stored else {}
    learned = {name: KINDS[name](**tensors) for name, tensors in stored.get("learned", {}).items()}
    return {name: stored[name] for name in PARTS if name in stored} | linear | learned


def probe(prior: Prior, units: Units, starts: Tensor) -> dict[str, Tensor]:
    """The prior's values at some starts, and at points scattered over the region that the paths visit."""
    with private_randomness():
        scattered = units.outward(torch.randn(_PROBES, len(units.shift), dtype=torch.float64))
        x = torch.cat([starts[torch.randint(len(starts), (_PROBES,))], scattered])
        t = units.horizon * torch.rand(len(x), dtype=torch.float64)
    return {"t": t, "x": x} | {name: _values(prior, name, t, x) for name in PARTS}


def differences(prior: Prior, probes: dict[str, Tensor]) -> list[str]:
    """A phrase for each part of the prior that does not give the probed values."""
    found = []
    for name in PARTS:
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
    with private_randomness():
        values = getattr(prior, f"{name}_at")(t.clone(), x.clone())
    if name != "sigma":
        return values
    # One product stands for the whole matrix, however it is written.
    return Noise(values, diagonal=values.ndim == 2).times(torch.linspace(1, 2, x.shape[1]).to(x).expand_as(x))
