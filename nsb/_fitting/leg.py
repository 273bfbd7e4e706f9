"""The networks that are trained for each leg of a problem."""

from copy import deepcopy
from dataclasses import asdict, replace
from typing import Any

from torch import nn

from nsb._fitting.ends import aim_networks
from nsb._fitting.settings import Settings
from nsb._networks.custom import Make
from nsb._networks.network import Shape
from nsb._process.backward import BackwardProcess
from nsb._process.clock import Clock
from nsb._process.potentials import Fates, Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.random import stream


class TrainedLeg(nn.Module):
    def __init__(self, scaled: ScaledProblem, potentials: Potentials, seed: int) -> None:
        super().__init__()
        self.scaled, self.potentials = scaled, potentials
        # φ̂ is smooth wherever the ends are sharp, so a small network serves.
        shape = potentials.phi.shape
        small = replace(shape, width=min(shape.width, 64), depth=2, experts=4, frequency=0.0)
        with stream(seed, "backward process"):
            self.backward_process = BackwardProcess(scaled.dynamics, small, scaled.starts.draw(2**15).x)
        self.mark_good()

    @property
    def networks(self) -> list[nn.Module]:
        networks = self.potentials.phi, self.potentials.death, self.backward_process.network
        return [each for each in networks if each is not None]

    def mark_good(self) -> None:
        self.last_good = deepcopy(self.potentials.state_dict())

    def snapshot(self) -> dict[str, Any]:
        return {
            "shape": asdict(self.potentials.phi.shape),
            "fates": asdict(self.potentials.fates),
            "potentials": self.potentials.state_dict(),
            "backward_process": self.backward_process.state_dict(),
        }


def new_legs(problem: list[ScaledProblem], settings: Settings, make: Make | None, seed: int) -> nn.ModuleList:
    shapes, legs = [settings.shape(each) for each in problem], []
    if any(each.fates.missing == "times" for each in problem):  # legs that share a network share its shape
        shapes = [max(shapes, key=lambda shape: (shape.frequency, shape.gain))] * len(shapes)
    for scaled, shape in zip(problem, shapes, strict=True):
        fates = replace(scaled.fates, span=scaled.clock.span(settings.steps))
        potentials = Potentials(scaled.dynamics, scaled.clock, fates, shape, make)
        aim_networks(potentials, scaled)
        legs.append(TrainedLeg(scaled, potentials, seed))
    return _tied(legs)


def stored_legs(
    problem: list[ScaledProblem], states: list[dict[str, Any]], make: Make | None, seed: int
) -> nn.ModuleList:
    legs = []
    for scaled, state in zip(problem, states, strict=True):
        potentials = Potentials(scaled.dynamics, Clock(), Fates(**state["fates"]), Shape(**state["shape"]), make)
        potentials.load_state_dict(state["potentials"])
        legs.append(leg := TrainedLeg(scaled, potentials, seed))
        leg.backward_process.load_state_dict(leg.backward_process.state_dict() | state.get("backward_process", {}))
    return _tied(legs)


def _tied(legs: list[TrainedLeg]) -> nn.ModuleList:
    """With places of death but no times, Λ is one function of the place in every leg, up to a factor."""
    tied = [leg for leg in legs if leg.potentials.fates.missing == "times"]
    for leg in tied[1:]:
        leg.potentials.death = tied[0].potentials.death
        leg.mark_good()
    return nn.ModuleList(legs)
