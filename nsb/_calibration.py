"""The last adjustment of the killing rate, on far more paths than a round has."""

import torch
from torch import Tensor

from nsb._ensemble import Ensemble, death_masses
from nsb._potentials import Potentials

_LARGEST = 0.5  # a larger change would hide a failed training from the check of the killed mass
_SLACK = 2e-3  # masses below this are too few to steer by


class Calibration:
    """Collects hazards, then scales the killing rate in each stretch of time until it kills the right mass.

    The control is left alone, so the paths stay valid and need no second simulation.
    """

    def __init__(self, potentials: Potentials) -> None:
        self.potentials = potentials
        self.hazards: list[tuple[Tensor, Tensor]] = []

    def add(self, paths: Ensemble) -> None:
        self.hazards.append((self.potentials.hats(paths.times), paths.hazard))

    def apply(self) -> None:
        potentials, change = self.potentials, torch.zeros_like(self.potentials.correction)
        for _ in range(12):
            masses = [death_masses(hazard * (hats @ change).exp()[:, None]) @ hats for hats, hazard in self.hazards]
            found, wanted = torch.stack(masses).mean(0), potentials.wanted_masses()
            if not potentials.fates.deaths:
                found, wanted = found.sum()[None], wanted.sum()[None]
            change = (change + (_hazards(wanted) / _hazards(found)).log()).clamp(-_LARGEST, _LARGEST)
        potentials.correction += change


def _hazards(masses: Tensor) -> Tensor:
    """The hazard of each stretch, to which scaling the rate is nearly proportional however few are left."""
    left = (1 - masses.cumsum(0)).clamp_min(0) + _SLACK
    return ((masses + _SLACK * masses.sum().clamp_min(1e-20) / len(masses)) / left).log1p()
