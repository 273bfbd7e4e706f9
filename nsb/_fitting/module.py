"""The solver as a LightningModule: each epoch is one round."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._fitting.solver import Solver
from nsb._fitting.team import T, Team


class Rounds(LightningModule):
    """Users' callbacks get this module, and may read its `history` and call its `draft`."""

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.strict_loading = False
        self.solver = solver
        # As submodules, Lightning moves these to the device, shares their gradients and can save them.
        self.legs = solver.state.legs
        self.keeper = solver.state.keeper

    @property
    def history(self) -> list[dict[str, float]]:
        return self.solver.history

    @property
    def rounds_done(self) -> int:
        return self.solver.rounds_done

    def draft(self, reason: str = "Training has not finished.") -> Bridge:
        return self.solver.draft(reason)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """It only counts the rounds as steps, by which callbacks act. The solver has an optimiser of its own."""
        return torch.optim.SGD([torch.zeros(())])

    def train_dataloader(self) -> list[int]:
        return [0]

    def training_step(self, *_: Any) -> None:
        self.solver.step(_Ranks(self))
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop |= self.solver.is_done


class _Ranks(Team):
    def __init__(self, module: LightningModule) -> None:
        self.module = module
        self.rank = module.global_rank
        self.size = module.trainer.world_size

    def mean(self, values: Tensor) -> Tensor:
        return self.module.trainer.strategy.reduce(values, reduce_op="mean")

    def backward(self, loss: Tensor) -> None:
        self.module.manual_backward(loss)

    def agreed(self, decision: T) -> T:
        return self.module.trainer.strategy.broadcast(decision)
