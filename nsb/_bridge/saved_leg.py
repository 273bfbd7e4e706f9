"""One leg of a bridge in a file."""

from dataclasses import asdict, fields
from typing import Any

from nsb._bridge.released import ReleasedPotentials
from nsb._bridge.released_network import ReleasedNetwork, ReleasedShape
from nsb._closed_form.chart import Chart
from nsb._closed_form.experts import Experts
from nsb._closed_form.spin import Spin
from nsb._networks.custom import Make, kind
from nsb._networks.gaussians import Gaussians
from nsb._networks.network import Network, Shape
from nsb._problem.prior import Prior
from nsb._process.chain import FittedLeg
from nsb._process.density import Density
from nsb._process.dynamics import Dynamics, Units
from nsb._process.potentials import Potentials
from nsb._process.start import Fates, Start
from nsb._process.timetable import Timetable

_FROM_FORMAT_4 = "start.timetable.middle", "start.profile", ".reach"


def pack_potentials(potentials: Potentials) -> dict[str, Any]:
    tree: dict[str, Any] = {"shape": asdict(potentials.phi.shape), "state": potentials.state_dict()}
    if not isinstance(potentials, ReleasedPotentials):
        tree["experts"] = [potentials.start.deaths.layout, potentials.start.survivors.layout]
        tree["nodes"] = potentials.start.nodes
    if name := kind(potentials.phi):
        tree["network"] = name
    return {"fates": asdict(potentials.fates), "potentials": tree}


def unpack_potentials(tree: dict[str, Any], dynamics: Dynamics, network: Make | None) -> Potentials:
    stored = tree["potentials"]
    if "experts" not in stored:
        return ReleasedPotentials(dynamics, tree["fates"], stored, network)
    shape = _shape(stored["shape"])
    fates = Fates(**tree["fates"])
    deaths = _blank_experts(Experts(shape.dim, stored["experts"][0], fates.timed), stored["state"], "start.deaths")
    survivors = _blank_experts(Experts(shape.dim, stored["experts"][1], False), stored["state"], "start.survivors")
    start = Start(Timetable(), fates, deaths, survivors).requires_grad_(False)
    potentials = Potentials(dynamics, start, shape, network)
    # What format 3 lacks stays as it is in a new start.
    start.set_nodes(stored.get("nodes", start.nodes))
    blank = {name: each for name, each in start.state_dict(prefix="start.").items() if name.endswith(_FROM_FORMAT_4)}
    potentials.load_state_dict(blank | stored["state"])
    return potentials


def pack_leg(leg: FittedLeg) -> dict[str, Any]:
    tree = {"end": leg.end, "alive": leg.alive, "effort": leg.effort, "units": asdict(leg.units), "density": None}
    if (density := leg.density) is not None:
        shape = asdict(density.network.shape)
        tree["density"] = {"shape": shape, "components": density.mixture.size, "state": density.state_dict()}
    return tree | pack_potentials(leg.potentials)


def _blank_experts(experts: Experts, state: dict[str, Any], prefix: str) -> Experts:
    """With room for the chart and the spin that the state has."""
    if f"{prefix}.chart.knots" in state:
        experts.chart = Chart(state[f"{prefix}.chart.knots"], state[f"{prefix}.chart.values"])
    if f"{prefix}.spin.factors" in state:
        experts.spin = Spin(state[f"{prefix}.spin.factors"], state[f"{prefix}.spin.speeds"])
    return experts


def _shape(stored: dict[str, Any]) -> Shape:
    """Format 3 also has the keys of `ReleasedShape`, at values that change nothing."""
    return Shape(**{each.name: stored[each.name] for each in fields(Shape) if each.name in stored})


def _unpack_density(stored: dict[str, Any]) -> Density:
    shape = ReleasedShape(**stored["shape"])
    network = Network(_shape(stored["shape"])) if shape.is_plain else ReleasedNetwork(shape)
    density = Density(Gaussians(stored["components"], shape.dim), network).requires_grad_(False)
    density.load_state_dict({"network.view": network.view} | stored["state"])  # which formats 1 and 2 lack
    return density


def unpack_leg(tree: dict[str, Any], prior: Prior, network: Make | None) -> FittedLeg:
    units, density = Units(**tree["units"]), None
    potentials = unpack_potentials(tree, Dynamics(prior, units), network).requires_grad_(False)
    if (stored := tree["density"]) is not None:
        density = _unpack_density(stored)
    return FittedLeg(
        potentials, density, tree.get("end", units.horizon), tree.get("alive", 1.0), tree.get("effort", 1.0)
    )
