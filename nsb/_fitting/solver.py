"""Iterative proportional fitting as a LightningModule: each training step is one round."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._fitting.finish import finished, unfinished
from nsb._fitting.half_steps import SourceFit, fate_masses, match_masses, phi_losses
from nsb._fitting.schedule import Schedule
from nsb._fitting.settings import Settings, check_seed
from nsb._fitting.size import check_size
from nsb._networks.density_ratio import make_optimiser
from nsb._problem.problem import Problem
from nsb._process.ensemble import feynman_kac, simulate
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.errors import TrainingError
from nsb._util.random import stream

_LARGEST_GRADIENT = 10.0
_DAMPING = 0.3  # of the update of c, which one batch of paths measures only roughly
_LEAK = 0.2
_WORK_OF_A_THREAD = 2**24  # multiplications in one layer
_TOLERATED_LAG = 0.4  # the mean square by which log φ(0, ·) may miss its targets before Λ has to wait for it


class Solver(LightningModule):
    """Holds the potentials and all else that a round changes. `snapshot` and `restore` carry that state whole."""

    def __init__(
        self, problem: Problem, seed: int = 0, begin: Callable[[str], None] = lambda stage: None, **settings: Any
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        chosen, self.seed, self.columns = Settings.check(settings), check_seed(seed), problem.columns
        check_size(problem, chosen)
        with stream(self.seed, "task"):
            self.scaled = scaled = ScaledProblem.of(problem, begin)
            begin("the networks")
            self.settings = Settings.of(scaled, **chosen)
            self.potentials = Potentials(scaled.dynamics, scaled.clock, scaled.fates, self.settings.shape(problem.dim))
        self.schedule = Schedule.of(self.settings, fixed=chosen.keys())
        self.history: list[dict[str, float]] = []
        self._optimiser_states: list[dict[str, Any]] | None = None
        self._last_good = deepcopy(self.potentials.state_dict())

    @property
    def rounds_done(self) -> int:
        return len(self.history)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        sources = [each for each in (self.potentials.death, self.potentials.survival) if each is not None]
        groups = [list(self.potentials.phi.parameters()), [p for each in sources for p in each.parameters()]]
        optimisers = [make_optimiser(group, self.settings.learning_rate) for group in groups if group]
        for optimiser, state in zip(optimisers, self._optimiser_states or [], strict=False):
            optimiser.load_state_dict(state)
        return optimisers

    def train_dataloader(self) -> Iterator[int]:
        while self.rounds_done < self.schedule.rounds:
            yield self.rounds_done

    def training_step(self, *_: Any) -> None:
        if self.rounds_done >= self.schedule.rounds:  # Lightning reads one batch ahead
            return
        with stream(self.seed, "round", self.rounds_done, self.global_rank), self._few_threads():
            metrics = self._round()
        self.history.append({"round": self.rounds_done + 1, **metrics})
        self.schedule.review(self.history)

    def _round(self) -> dict[str, float]:
        potentials, settings, pace = self.potentials, self.settings, self.schedule.pace(self.rounds_done)
        count, batch = (math.ceil(n / self.trainer.world_size) for n in (settings.paths, settings.batch))
        starts = self.scaled.starts.draw(count).x.to(self.device)
        paths = simulate(potentials, starts, potentials.grid(self.schedule.steps), self.scaled.smooth)
        values, grads = feynman_kac(potentials, paths)
        lag = (values[0] - paths.log_phi[0]).square().mean()
        masses = self._agreed(torch.cat([fate_masses(potentials, paths), lag[None], paths.kl().mean()[None]]))
        self._require_finite(masses, "the simulated paths")
        self._last_good = deepcopy(potentials.state_dict())
        masses, (lag, kl) = masses[:-2], masses[-2:].tolist()

        sources = SourceFit(potentials, self.scaled, paths, settings.source_updates, batch)
        metrics = {"killed_mass": 1 - float(masses[-1]), "kl": kl, "lag": lag}
        losses = phi_losses(potentials, paths, values, grads, settings.updates, batch)
        metrics["phi_loss"] = self._descend(0, losses, pace, "the loss of log φ")
        if len(self.trainer.optimizers) > 1:
            # Λ must not run ahead of φ, or the two chase each other: it slows while φ lags behind its targets.
            gate = min(1.0, _TOLERATED_LAG / max(lag, 1e-12)) ** 2
            metrics["lambda_hat_loss"] = self._descend(1, sources.losses(), pace * gate, "the loss of log Λ̂")
        match_masses(potentials, masses, _DAMPING * pace, _LEAK)
        return metrics | {"learning_rate": pace * settings.learning_rate, "steps": self.schedule.steps}

    def _descend(self, which: int, losses: Iterator[Tensor], pace: float, name: str) -> float:
        optimiser, seen = self.trainer.optimizers[which], []
        (group,) = optimiser.param_groups
        group["lr"] = pace * self.settings.learning_rate
        for loss in losses:
            self.manual_backward(loss)
            # Ranks share their gradients, so all of them see a non-finite loss here.
            norm = torch.nn.utils.clip_grad_norm_(group["params"], _LARGEST_GRADIENT, foreach=True)
            self._require_finite(norm, name)
            optimiser.step()
            optimiser.zero_grad()
            seen.append(loss.detach())
        mean = self._agreed(torch.stack(seen).mean())
        self._require_finite(mean, name)
        return float(mean)

    @contextmanager
    def _few_threads(self) -> Iterator[None]:
        """Use no more threads than the layers can occupy: on small ones they only wait for each other."""
        allowed, layer = torch.get_num_threads(), self.settings.batch * (len(self.columns) + self.settings.width) ** 2
        torch.set_num_threads(min(allowed, max(layer // _WORK_OF_A_THREAD, 1)))
        try:
            yield
        finally:
            torch.set_num_threads(allowed)

    def _agreed(self, values: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(values, reduce_op="mean")

    def _require_finite(self, values: Tensor, name: str) -> None:
        if values.isfinite().all():
            return
        error = TrainingError(
            f"{name} became non-finite in round {self.rounds_done + 1}. Check that the prior's functions are finite "
            f"wherever paths may go, or try learning_rate={self.settings.learning_rate / 4:.2g} or "
            f"steps={2 * self.schedule.steps}. The last good state is kept."
        )
        self.potentials.load_state_dict(self._last_good)
        error.bridge = self.draft(str(error))
        raise error

    def draft(self, reason: str = "Training has not finished.") -> Bridge:
        """The process as it is now, with no checks and no density. It shares its weights with the solver."""
        return unfinished(self.scaled, self.potentials, self.schedule.steps, self.columns, self.history, reason)

    def finish(self) -> Bridge:
        """Calibrate, check and fit the density. The solver itself is left as it is."""
        with stream(self.seed, "finish"), self._few_threads():
            return finished(self.draft(), self.scaled, self.settings)

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain containers. Random streams follow from the seed and the round, so they need no state."""
        optimisers = (
            [each.state_dict() for each in self.trainer.optimizers] if self._trainer else self._optimiser_states
        )
        return {
            "potentials": self.potentials.state_dict(),
            "optimisers": optimisers,
            "schedule": self.schedule.state(),
            "history": self.history,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Call before training starts."""
        self.potentials.load_state_dict(state["potentials"])
        self._last_good, self._optimiser_states = state["potentials"], state["optimisers"]
        self.schedule, self.history = Schedule(**state["schedule"]), list(state["history"])
