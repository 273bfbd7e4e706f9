"""Iterative proportional fitting as a LightningModule: each training step is one round."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict, replace
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._fitting.blend import Blend
from nsb._fitting.ends import aim_networks, backward_fractions, draw_ends, thin_networks
from nsb._fitting.finish import finished, unfinished
from nsb._fitting.lambda_step import death_losses, reversal_losses
from nsb._fitting.offsets import fate_masses, level_errors, level_gain, match_masses
from nsb._fitting.phi_step import phi_losses
from nsb._fitting.schedule import Schedule
from nsb._fitting.settings import Settings, check_seed
from nsb._fitting.size import check_size
from nsb._networks.custom import Make, checked_network
from nsb._networks.density_ratio import make_optimiser
from nsb._networks.network import Shape
from nsb._problem.problem import Problem
from nsb._process.backward import BackwardPaths, BackwardProcess, moments
from nsb._process.clock import Clock
from nsb._process.ensemble import Ensemble, Targets, feynman_kac, simulate
from nsb._process.potentials import Fates, Potentials, from_format_1
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.errors import TrainingError
from nsb._util.random import stream

_LARGEST_GRADIENT = 10.0
_DAMPING = 0.3  # of the update of c, which one batch of paths measures only roughly
_LEAK = 0.2
_WORK_OF_A_THREAD = 2**24  # multiplications in one layer
_REVERSAL_UPDATES = 4


class Solver(LightningModule):
    """Holds the potentials and all else that a round changes. `snapshot` and `restore` carry that state whole."""

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        begin: Callable[[str], None] = lambda stage: None,
        network: Make | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        chosen, self.seed, self.columns = Settings.check(settings), check_seed(seed), problem.columns
        check_size(problem, chosen)
        self.make = None if network is None else checked_network(network, problem.dim)
        with stream(self.seed, "task"):
            self.scaled = scaled = ScaledProblem.of(problem, begin)
            begin("the networks")
            self.settings = Settings.of(scaled, **chosen)
            shape = self.settings.shape(scaled)
            self.potentials = Potentials(scaled.dynamics, scaled.clock, scaled.fates, shape, self.make)
            aim_networks(self.potentials, scaled)
        self.backward_process = _backward_process(scaled, self.potentials.phi.shape, self.seed)
        self.stated = set(chosen)
        self._optimisers: list[torch.optim.Optimizer] = []
        self.schedule = Schedule.of(self.settings, fixed=chosen.keys())
        self.history: list[dict[str, float]] = []
        self._optimiser_states: list[dict[str, Any]] | None = None
        self._last_good = deepcopy(self.potentials.state_dict())

    @property
    def rounds_done(self) -> int:
        return len(self.history)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        rate, curved = self.settings.learning_rate, bool(self.potentials.phi.shape.frequency)
        optimisers = [make_optimiser(each.parameters(), rate, steady=curved) for each in self._networks()]
        for optimiser, state in zip(optimisers, self._optimiser_states or [], strict=False):
            optimiser.load_state_dict(state)
        self._optimisers = optimisers
        return optimisers

    def _networks(self) -> list[torch.nn.Module]:
        networks = self.potentials.phi, self.potentials.death, self.backward_process.network
        return [each for each in networks if each is not None]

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
        """One round of proportional fitting. docs/method.md follows it step by step."""
        potentials, scaled, settings = self.potentials, self.scaled, self.settings
        blend, batch = Blend.of(scaled, self.history), self._own(settings.batch)
        pace = self.schedule.pace(self.rounds_done)
        rate = pace * settings.learning_rate

        forward = self._forward_paths(blend)
        targets = feynman_kac(potentials, forward)
        masses, level_error, metrics = self._measure(forward, targets)
        backward = self._backward_paths(forward, blend) if blend.matching else None

        fs1 = phi_losses(potentials, scaled.survivors, forward, targets, backward, blend, settings.updates, batch)
        fs2 = death_losses(potentials, scaled.deaths, forward, backward, blend, settings.source_updates, batch)
        metrics["phi_loss"] = self._descend(potentials.phi, fs1, rate, "the loss of log φ")
        if potentials.death is not None:
            gentle = rate * blend.death_pace(metrics["lag"])
            metrics["lambda_hat_loss"] = self._descend(potentials.death, fs2, gentle, "the loss of log Λ̂")
        if backward is not None:
            reversal = reversal_losses(self.backward_process, forward, _REVERSAL_UPDATES, batch // 3 + 1)
            self._descend(self.backward_process.network, reversal, rate, "the loss of log φ̂")

        thin_networks(potentials, scaled, rate * settings.updates)
        match_masses(potentials, masses, _DAMPING * pace, _LEAK)
        potentials.levels += level_gain(potentials, blend.matching, self.rounds_done) * level_error
        return metrics | {"matching": blend.matching, "learning_rate": rate, "steps": self.schedule.steps}

    def _forward_paths(self, blend: Blend) -> Ensemble:
        starts = self.scaled.starts.draw(self._own(self.settings.paths * blend.forward_paths)).x.to(self.device)
        with_grad = self.scaled.smooth and blend.feynman_kac > 0
        return simulate(self.potentials, starts, self.potentials.grid(self.schedule.steps), with_grad)

    def _measure(self, forward: Ensemble, targets: Targets) -> tuple[Tensor, Tensor, dict[str, float]]:
        """The masses and the level's errors, on which all ranks agree. If they are finite, this state is good."""
        lag = (targets.values[0] - forward.log_phi[0]).var(correction=0)
        found = fate_masses(self.potentials, forward), level_errors(self.potentials, forward), lag, forward.kl().mean()
        masses, level_error, lag, kl = (self._agreed(each) for each in found)
        self._require_finite(masses.sum() + level_error.sum() + lag + kl, "the simulated paths")
        self._last_good = deepcopy(self.potentials.state_dict())
        return masses, level_error, {"killed_mass": 1 - float(masses[-1]), "kl": float(kl), "lag": float(lag)}

    def _backward_paths(self, forward: Ensemble, blend: Blend) -> BackwardPaths:
        count = self._own(self.settings.paths * blend.backward_paths)
        ends, observed = draw_ends(self.scaled, forward, count)
        fractions = backward_fractions(self.potentials, self.settings.steps)
        paths = self.backward_process.simulate(ends, observed, fractions)
        reached = self._agreed(moments(paths.x[0]))
        self._require_finite(reached, "the backward paths")
        return self.backward_process.land(paths, reached)

    def _own(self, count: float) -> int:
        """This rank's part of a number of rows."""
        return max(math.ceil(count / self.trainer.world_size), 2)

    def _descend(self, network: torch.nn.Module, losses: Iterator[Tensor], rate: float, name: str) -> float:
        optimiser, seen = self.trainer.optimizers[self._networks().index(network)], []
        (group,) = optimiser.param_groups
        group["lr"] = rate
        for loss in losses:
            self.manual_backward(loss)
            # Ranks share their gradients, so all of them see a non-finite loss here.
            norm = torch.nn.utils.clip_grad_norm_(group["params"], _LARGEST_GRADIENT)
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
            return finished(self.draft(), self.potentials, self.scaled, self.settings)

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain containers. Random streams follow from the seed and the round, so they need no state."""
        return {
            "shape": asdict(self.potentials.phi.shape),
            "fates": asdict(self.potentials.fates),
            "potentials": self.potentials.state_dict(),
            "backward_process": self.backward_process.state_dict(),
            "optimisers": [each.state_dict() for each in self._optimisers] or self._optimiser_states,
            "schedule": self.schedule.state(),
            "history": self.history,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Call before training starts. The networks become the stored ones, whatever today's defaults would be."""
        self.settings = replace(self.settings, **state.get("settings", {}))
        if "shape" not in state:
            state = self._from_format_1(state)
        with stream(self.seed, "restore"):
            fates, shape = Fates(**state["fates"]), Shape(**state["shape"])
            self.potentials = Potentials(self.scaled.dynamics, Clock(), fates, shape, self.make)
            self.backward_process = _backward_process(self.scaled, self.potentials.phi.shape, self.seed)
        self.potentials.load_state_dict(state["potentials"])
        self.backward_process.load_state_dict(state.get("backward_process", self.backward_process.state_dict()))
        self._last_good, self._optimiser_states = state["potentials"], state["optimisers"]
        self.schedule, self.history = Schedule(**state["schedule"]), list(state["history"])

    def _from_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        """It has no backward process. Its second optimiser is kept unless it also served a network for survivors."""
        fates = replace(self.scaled.fates, end_variance=1.0, noise_variance=0.0, levelled_hazard=0.0)
        return state | {
            "shape": asdict(self.settings.plain_shape(len(self.columns))),
            "fates": asdict(fates),
            "potentials": from_format_1(state["potentials"]),
            "optimisers": (state["optimisers"] or [])[: 1 if self.scaled.fates.survivors else 2],
        }


def _backward_process(scaled: ScaledProblem, shape: Shape, seed: int) -> BackwardProcess:
    """φ̂ is smooth wherever the ends are sharp, so a small network serves."""
    small = replace(shape, width=min(shape.width, 64), depth=2, experts=4, frequency=0.0)
    with stream(seed, "backward process"):
        return BackwardProcess(scaled.dynamics, small, scaled.starts.draw(2**15).x)
