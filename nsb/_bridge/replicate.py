"""What a bridge that was fitted to resampled data has of its own."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

from torch import Tensor

from nsb._bridge.report import Report
from nsb._bridge.saved_leg import pack_leg, unpack_leg
from nsb._networks.custom import Make
from nsb._problem.marginals import Points
from nsb._problem.prior import Prior
from nsb._process.chain import FittedLeg

_UNCHECKED = "A replicate has no verdict of its own. Read that of its bridge."


class Replicate(NamedTuple):
    legs: tuple[FittedLeg, ...]
    weights: Tensor | None  # of the main bridge's starts, or None if they are not resampled
    killed_mass: float | None
    rounds: int

    def starts(self, main: Points) -> Points:
        if self.weights is None or len(self.weights) != len(main.rows):  # as where the starts are draws of a law
            return main
        weights = self.weights.double()
        return replace(main, weights=weights / weights.sum())

    @property
    def report(self) -> Report:
        return Report(converged=False, reasons=[_UNCHECKED], rounds=self.rounds, target_killed_mass=self.killed_mass)

    def pack(self) -> dict[str, Any]:
        return self._asdict() | {"legs": [pack_leg(leg) for leg in self.legs]}

    @classmethod
    def unpack(cls, tree: dict[str, Any], prior: Prior, network: Make | None) -> Self:
        legs = tuple(unpack_leg(leg, prior, network) for leg in tree["legs"])
        return cls(legs, tree["weights"], tree["killed_mass"], tree["rounds"])
