"""One leg of a bridge in a file."""

from dataclasses import asdict
from typing import Any

from nsb._bridge.released import ReleasedPotentials
from nsb._networks.custom import Make, kind
from nsb._networks.gaussians import Gaussians
from nsb._networks.network import Shape
from nsb._problem.prior import Prior
from nsb._process.chain import FittedLeg
from nsb._process.density import Density
from nsb._process.dynamics import Dynamics, Units
from nsb._process.potentials import Potentials
from nsb._process.start import Fates, Start
from nsb._process.timetable import Timetable


def pack_potentials(potentials: Potentials) -> dict[str, Any]:
    tree: dict[str, Any] = {"shape": asdict(potentials.phi.shape), "state": potentials.state_dict()}
    if not isinstance(potentials, ReleasedPotentials):
        tree["experts"] = [potentials.start.deaths.layout, potentials.start.survivors.layout]
    if name := kind(potentials.phi):
        tree["network"] = name
    return {"fates": asdict(potentials.fates), "potentials": tree}


def unpack_potentials(tree: dict[str, Any], dynamics: Dynamics, network: Make | None) -> Potentials:
    stored, shape = tree["potentials"], Shape(**tree["potentials"]["shape"])
    if "experts" not in stored:
        return ReleasedPotentials(dynamics, tree["fates"], shape, stored["state"], network)
    start = Start(Timetable(), Fates(**tree["fates"]), shape.dim, *stored["experts"]).requires_grad_(False)
    potentials = Potentials(dynamics, start, shape, network)
    potentials.load_state_dict(stored["state"])
    return potentials


def pack_leg(leg: FittedLeg) -> dict[str, Any]:
    tree = {"end": leg.end, "alive": leg.alive, "effort": leg.effort, "units": asdict(leg.units), "density": None}
    if (density := leg.density) is not None:
        shape = asdict(density.network.shape)
        tree["density"] = {"shape": shape, "components": density.mixture.size, "state": density.state_dict()}
    return tree | pack_potentials(leg.potentials)


def unpack_leg(tree: dict[str, Any], prior: Prior, network: Make | None) -> FittedLeg:
    units, density = Units(**tree["units"]), None
    potentials = unpack_potentials(tree, Dynamics(prior, units), network).requires_grad_(False)
    if (stored := tree["density"]) is not None:
        shape = Shape(**stored["shape"])
        density = Density(Gaussians(stored["components"], shape.dim), shape).requires_grad_(False)
        density.load_state_dict({"network.view": density.network.view} | stored["state"])  # which formats 1 and 2 lack
    return FittedLeg(
        potentials, density, tree.get("end", units.horizon), tree.get("alive", 1.0), tree.get("effort", 1.0)
    )
