"""One leg of a bridge in a file."""

from dataclasses import asdict, fields
from typing import Any

from nsb._bridge.old_networks import OldNetwork, OldShape
from nsb._bridge.old_potentials import OldPotentials
from nsb._closed_form.chart import Chart
from nsb._closed_form.experts import Experts
from nsb._closed_form.spin import Spin
from nsb._networks.custom import Make, kind
from nsb._networks.gaussians import Gaussians
from nsb._networks.network import Network, Shape
from nsb._problem.prior import Prior
from nsb._process.absorption import Absorption, Survey, WalledPotentials
from nsb._process.branching import fates_of, start_of
from nsb._process.chain import FittedLeg
from nsb._process.dynamics import Dynamics, Units
from nsb._process.phi_hat import PhiHat
from nsb._process.potentials import Potentials
from nsb._process.timetable import Timetable

_FROM_FORMAT_4 = "start.timetable.middle", "start.profile", ".reach", ".carries"
_FOR_PHI_HAT = "knots", "blends", "forms", "axes", "network.view"  # which earlier formats lack


def pack_potentials(potentials: Potentials) -> dict[str, Any]:
    tree: dict[str, Any] = {"shape": asdict(potentials.phi.shape), "state": potentials.state_dict()}
    if not isinstance(potentials, OldPotentials):
        tree["experts"] = [potentials.start.deaths.layout, potentials.start.survivors.layout]
        tree["nodes"] = potentials.start.nodes
    if isinstance(potentials, WalledPotentials):
        tree["absorption"] = {"fates": asdict(potentials.absorption.fates), "pooled": potentials.absorption.pooled}
    if name := kind(potentials.phi):
        tree["network"] = name
    return {"fates": asdict(potentials.fates), "potentials": tree}


def unpack_potentials(tree: dict[str, Any], dynamics: Dynamics, network: Make | None) -> Potentials:
    stored = tree["potentials"]
    if "experts" not in stored:
        return OldPotentials(dynamics, tree["fates"], stored, network)
    shape = _shape(stored["shape"])
    fates = fates_of(tree["fates"])
    deaths = _blank_experts(Experts(shape.dim, stored["experts"][0], fates.timed), stored["state"], "start.deaths")
    survivors = _blank_experts(Experts(shape.dim, stored["experts"][1], False), stored["state"], "start.survivors")
    start = start_of(Timetable(), fates, deaths, survivors).requires_grad_(False)
    if on_walls := stored.get("absorption"):
        survey = Survey(*(stored["state"][f"absorption.{name}"] for name in Survey._fields))
        absorption = Absorption(fates_of(on_walls["fates"]), Timetable(), survey, on_walls["pooled"])
        potentials: Potentials = WalledPotentials(dynamics, start, shape, network, absorption)
    else:
        potentials = Potentials(dynamics, start, shape, network)
    if "log_shares" in stored["state"]:
        potentials.free_shares(stored["state"]["log_shares"])
    if "seam.network.frame" in stored["state"]:
        potentials.add_seam()
    # What format 3 lacks stays as it is in a new start.
    start.set_nodes(stored.get("nodes", start.nodes))
    blank = {name: each for name, each in start.state_dict(prefix="start.").items() if name.endswith(_FROM_FORMAT_4)}
    potentials.load_state_dict(blank | stored["state"])
    return potentials


def pack_leg(leg: FittedLeg) -> dict[str, Any]:
    tree = {"end": leg.end, "alive": leg.alive, "effort": leg.effort, "units": asdict(leg.units), "density": None}
    if (phi_hat := leg.phi_hat) is not None:
        shape = asdict(phi_hat.network.shape)
        tree["density"] = {"shape": shape, "components": phi_hat.mixture.size, "state": phi_hat.state_dict()}
    return tree | pack_potentials(leg.potentials)


def _blank_experts(experts: Experts, state: dict[str, Any], prefix: str) -> Experts:
    """With room for the chart and the spin that the state has."""
    if f"{prefix}.chart.knots" in state:
        knots, values = state[f"{prefix}.chart.knots"], state[f"{prefix}.chart.values"]
        experts.chart = Chart(knots, values, state.get(f"{prefix}.chart.frame"))
    if f"{prefix}.spin.factors" in state:
        experts.spin = Spin(state[f"{prefix}.spin.factors"], state[f"{prefix}.spin.speeds"])
    return experts


def _shape(stored: dict[str, Any]) -> Shape:
    """Format 3 also has the keys of `OldShape`, at values that change nothing."""
    return Shape(**{each.name: stored[each.name] for each in fields(Shape) if each.name in stored})


def _unpack_phi_hat(stored: dict[str, Any]) -> PhiHat:
    """Up to format 3, β is 1 and the quadratic is the logarithm of the share alive."""
    shape, state = OldShape(**stored["shape"]), dict(stored["state"])
    network = Network(_shape(stored["shape"])) if shape.is_plain else OldNetwork(shape)
    log_alive = state.pop("log_alive", None)
    knots = len(state["knots"] if log_alive is None else log_alive)
    phi_hat = PhiHat(Gaussians(stored["components"], shape.dim), network, knots).requires_grad_(False)
    if log_alive is not None:
        phi_hat.forms[:, 0] = log_alive
        state = {name: each for name, each in phi_hat.state_dict().items() if name in _FOR_PHI_HAT} | state
    phi_hat.load_state_dict(state)
    return phi_hat


def unpack_leg(tree: dict[str, Any], prior: Prior, network: Make | None) -> FittedLeg:
    units = Units(**tree["units"])
    return FittedLeg(
        potentials=unpack_potentials(tree, Dynamics(prior, units), network).requires_grad_(False),
        phi_hat=None if tree["density"] is None else _unpack_phi_hat(tree["density"]),
        end=tree.get("end", units.horizon),
        alive=tree.get("alive", 1.0),
        effort=tree.get("effort", 1.0),
    )
