"""All that a round changes."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from nsb._fitting.keeper import Keeper
from nsb._fitting.schedule import Schedule
from nsb._networks.density_ratio import make_optimiser


@dataclass
class State:
    """Random streams follow from the seed and the round, so they need no state."""

    legs: Any  # a ModuleList of the potentials of each
    anchors: list[Tensor]  # for each leg, the first weights of its network for G
    keeper: Keeper
    schedule: Schedule
    history: list[dict[str, float]] = field(default_factory=list)
    stored_optimiser: dict[str, Any] | None = None  # from a checkpoint
    inherited: list[dict[str, float]] = field(default_factory=list)  # the history of a run that these rounds continue
    _optimiser: torch.optim.Optimizer | None = None

    @property
    def rounds_done(self) -> int:
        return len(self.history)

    def optimiser(self, learning_rate: float) -> torch.optim.Optimizer:
        """It is made at its first use, when the weights are on their device."""
        if self._optimiser is None:
            trained = [each for each in self.legs.parameters() if each.requires_grad]
            self._optimiser = make_optimiser(trained, learning_rate)
            if self.stored_optimiser:
                self._optimiser.load_state_dict(self.stored_optimiser)
        self._optimiser.param_groups[0]["lr"] = learning_rate
        return self._optimiser

    def optimiser_state(self) -> dict[str, Any] | None:
        return self._optimiser.state_dict() if self._optimiser else self.stored_optimiser

    def to(self, device: torch.device) -> None:
        self.legs.to(device)
        self.keeper.to(device)
