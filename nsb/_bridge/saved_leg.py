"""One leg of a bridge in a file."""

from dataclasses import asdict
from typing import Any

from nsb._networks.custom import Make, kind
from nsb._networks.gaussians import Gaussians
from nsb._networks.network import Shape
from nsb._problem.prior import Prior
from nsb._process.chain import FittedLeg
from nsb._process.clock import Clock
from nsb._process.density import Density
from nsb._process.dynamics import Dynamics, Units
from nsb._process.potentials import Fates, Potentials, from_format_1


def pack_leg(leg: FittedLeg) -> dict[str, Any]:
    potentials, density = leg.potentials, leg.density
    tree: dict[str, Any] = {
        "end": leg.end,
        "alive": leg.alive,
        "units": asdict(leg.units),
        "fates": asdict(potentials.fates),
        "potentials": {"shape": asdict(potentials.phi.shape), "state": potentials.state_dict()},
        "density": None,
    }
    if name := kind(potentials.phi):
        tree["potentials"]["network"] = name
    if density is not None:
        shape = asdict(density.network.shape)
        tree["density"] = {"shape": shape, "components": density.mixture.size, "state": density.state_dict()}
    return tree


def unpack_leg(tree: dict[str, Any], prior: Prior, network: Make | None) -> FittedLeg:
    units, shape, state = Units(**tree["units"]), Shape(**tree["potentials"]["shape"]), tree["potentials"]["state"]
    potentials = Potentials(Dynamics(prior, units), Clock(), Fates(**tree["fates"]), shape, network)
    potentials.requires_grad_(False).load_state_dict(state if "levels" in state else from_format_1(state))
    density = None
    if (stored := tree["density"]) is not None:
        shape = Shape(**stored["shape"])
        density = Density(Gaussians(stored["components"], shape.dim), shape).requires_grad_(False)
        density.load_state_dict(stored["state"])
    return FittedLeg(potentials, density, tree.get("end", units.horizon), tree.get("alive", 1.0))
