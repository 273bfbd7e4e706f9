"""Iterative proportional fitting as a LightningModule: each training step is one round."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from statistics import fmean
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._fitting.blend import Blend, lag_keys
from nsb._fitting.ends import arrivals, backward_fractions, draw_ends, thin_networks
from nsb._fitting.finish import Outline, finished, unfinished
from nsb._fitting.lambda_step import death_losses, place_losses, reversal_losses
from nsb._fitting.leg import TrainedLeg, new_legs, stored_legs
from nsb._fitting.offsets import fate_masses, level_errors, level_gain, match_masses
from nsb._fitting.phi_step import phi_losses
from nsb._fitting.schedule import Schedule
from nsb._fitting.settings import Settings, check_seed
from nsb._fitting.size import check_size
from nsb._networks.custom import Make, checked_network
from nsb._networks.density_ratio import make_optimiser
from nsb._problem.problem import Problem
from nsb._process.backward import BackwardPaths, moments
from nsb._process.ensemble import Ensemble, Targets, feynman_kac, simulate
from nsb._process.potentials import from_format_1
from nsb._samples.scaled_problem import scale
from nsb._samples.sources import kept_starts
from nsb._util.errors import TrainingError
from nsb._util.random import stream

_LARGEST_GRADIENT = 10.0
_DAMPING = 0.3  # of the update of c, which one batch of paths measures only roughly
_LEAK = 0.2
_WORK_OF_A_THREAD = 2**24  # multiplications in one layer
_REVERSAL_UPDATES = 4


class _Forward(NamedTuple):
    """One leg's forward paths in a round, and what is read from them, on which all ranks agree."""

    leg: TrainedLeg
    blend: Blend
    paths: Ensemble
    targets: Targets
    masses: Tensor
    level_error: Tensor
    lag: float
    kl: float


class Solver(LightningModule):
    """Holds the legs and all else that a round changes. `snapshot` and `restore` carry that state whole."""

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
            scaled, self.starts = scale(problem, begin), kept_starts(problem.starts, problem.dim)
            begin("the networks")
            self.settings = Settings.of(scaled, **chosen)
            self.legs: Any = new_legs(scaled, self.settings, self.make, self.seed)
        self.killed_mass, self.clock = problem.killed_mass, problem.clock
        self.stated = set(chosen)
        self._optimisers: list[torch.optim.Optimizer] = []
        self.schedule = Schedule.of(self.settings, fixed=chosen.keys())
        self.history: list[dict[str, float]] = []
        self._optimiser_states: list[dict[str, Any]] | None = None

    @property
    def rounds_done(self) -> int:
        return len(self.history)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        rate = self.settings.learning_rate
        optimisers = [make_optimiser(each.parameters(), rate, curved) for each, curved in self._networks().items()]
        for optimiser, state in zip(optimisers, self._optimiser_states or [], strict=False):
            optimiser.load_state_dict(state)
        self._optimisers = optimisers
        return optimisers

    def _networks(self) -> dict[torch.nn.Module, bool]:
        """Each one once, and whether its leg's ends are curved."""
        return {each: bool(leg.potentials.phi.shape.frequency) for leg in self.legs for each in leg.networks}

    def train_dataloader(self) -> Iterator[int]:
        while self.rounds_done < self.schedule.rounds:
            yield self.rounds_done

    def training_step(self, *_: Any) -> None:
        if self.rounds_done >= self.schedule.rounds:  # Lightning reads one batch ahead
            return
        with stream(self.seed, "round", self.rounds_done, self.global_rank), self._few_threads():
            metrics = self._round()
        self.history.append({"round": self.rounds_done + 1, **metrics})
        self.schedule.review(self.history, len(self.legs))

    def _round(self) -> dict[str, float]:
        """One round of proportional fitting, in every leg. docs/method.md follows it step by step."""
        pace = self.schedule.pace(self.rounds_done)
        forwards: list[_Forward] = []
        for leg, key in zip(self.legs, lag_keys(len(self.legs)), strict=True):
            forwards.append(self._forward_paths(leg, key, forwards[-1] if forwards else None))
        for leg in self.legs:
            leg.mark_good()
        losses = [self._half_steps(forward, pace) for forward in forwards]
        if untimed := [each for each in forwards if each.leg.scaled.fates.missing == "times"]:
            losses.append(self._place_step(untimed, pace))
        return self._metrics(forwards, losses, pace)

    def _half_steps(self, forward: _Forward, pace: float) -> dict[str, float]:
        leg, blend, paths, targets = forward[:4]
        potentials, scaled, settings = leg.potentials, leg.scaled, self.settings
        batch, rate = self._own(settings.batch), pace * settings.learning_rate
        backward = self._backward_paths(leg, paths, blend) if blend.matching else None

        fs1 = phi_losses(potentials, scaled.survivors, paths, targets, backward, blend, settings.updates, batch)
        fs2 = death_losses(potentials, scaled.deaths, paths, backward, blend, settings.source_updates, batch)
        losses = {"phi_loss": self._descend(potentials.phi, fs1, rate, "the loss of log φ")}
        if potentials.death is not None and scaled.fates.complete:
            gentle = rate * blend.death_pace(forward.lag)
            losses["lambda_hat_loss"] = self._descend(potentials.death, fs2, gentle, "the loss of log Λ̂")
        if backward is not None:
            reversal = reversal_losses(leg.backward_process, paths, _REVERSAL_UPDATES, batch // 3 + 1)
            self._descend(leg.backward_process.network, reversal, rate, "the loss of log φ̂")

        thin_networks(potentials, scaled, rate * settings.updates)
        match_masses(potentials, forward.masses, _DAMPING * pace, _LEAK)
        potentials.levels += level_gain(potentials, blend.matching, self.rounds_done) * forward.level_error
        return losses

    def _place_step(self, forwards: list[_Forward], pace: float) -> dict[str, float]:
        """FS2 for places of death with no times, which all the legs take together."""
        leg, settings = forwards[0].leg, self.settings
        assert leg.scaled.deaths is not None and leg.potentials.death is not None
        parts = [(each.paths, each.blend, each.leg.scaled.dying) for each in forwards]
        fs2 = place_losses(leg.potentials, leg.scaled.deaths, parts, settings.source_updates, self._own(settings.batch))
        gentle = pace * settings.learning_rate * min(each.blend.death_pace(each.lag) for each in forwards)
        return {"lambda_hat_loss": self._descend(leg.potentials.death, fs2, gentle, "the loss of log Λ̂")}

    def _forward_paths(self, leg: TrainedLeg, lag_key: str, before: _Forward | None) -> _Forward:
        potentials, blend = leg.potentials, Blend.of(leg.scaled, [each[lag_key] for each in self.history])
        starts = leg.scaled.starts.draw(self._own(self.settings.paths * blend.forward_paths)).x.to(self.device)
        if before is not None and (count := round(self.schedule.handover(self.rounds_done) * len(starts))):
            starts[:count] = arrivals(before.leg.scaled, before.paths, leg.scaled, count)
            leg.backward_process.follow(self._agreed(moments(starts)))
        with_grad = leg.scaled.smooth and blend.feynman_kac > 0
        paths = simulate(potentials, starts, potentials.grid(self.schedule.steps), with_grad)
        targets = feynman_kac(potentials, paths)
        lag = (targets.values[0] - paths.log_phi[0]).var(correction=0)
        found = fate_masses(potentials, paths), level_errors(potentials, paths), lag, paths.kl().mean()
        masses, level_error, lag, kl = (self._agreed(each) for each in found)
        self._require_finite(masses.sum() + level_error.sum() + lag + kl, "the simulated paths")
        return _Forward(leg, blend, paths, targets, masses, level_error, float(lag), float(kl))

    def _backward_paths(self, leg: TrainedLeg, forward: Ensemble, blend: Blend) -> BackwardPaths:
        ends, observed = draw_ends(leg.scaled, forward, self._own(self.settings.paths * blend.backward_paths))
        fractions = backward_fractions(leg.potentials, self.settings.steps)
        paths = leg.backward_process.simulate(ends, observed, fractions)
        reached = self._agreed(moments(paths.x[0]))
        self._require_finite(reached, "the backward paths")
        return leg.backward_process.land(paths, reached)

    def _metrics(self, forwards: list[_Forward], losses: list[dict[str, float]], pace: float) -> dict[str, float]:
        names = dict.fromkeys(name for each in losses for name in each)
        return {
            "killed_mass": 1 - math.prod(float(each.masses[-1]) for each in forwards),
            "kl": sum(each.leg.scaled.alive * each.kl for each in forwards),
            "lag": max(each.lag for each in forwards),
            **{key: each.lag for key, each in zip(lag_keys(len(forwards)), forwards, strict=True)},
            **{name: fmean(each[name] for each in losses if name in each) for name in names},
            "matching": max(each.blend.matching for each in forwards),
            "learning_rate": pace * self.settings.learning_rate,
            "steps": self.schedule.steps,
        }

    def _own(self, count: float) -> int:
        """This rank's part of a number of rows."""
        return max(math.ceil(count / self.trainer.world_size), 2)

    def _descend(self, network: torch.nn.Module, losses: Iterator[Tensor], rate: float, name: str) -> float:
        optimiser, seen = self.trainer.optimizers[list(self._networks()).index(network)], []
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
        for leg in self.legs:
            leg.potentials.load_state_dict(leg.last_good)
        error.bridge = self.draft(str(error))
        raise error

    def draft(self, reason: str = "Training has not finished.") -> Bridge:
        """The process as it is now, with no checks and no density. It shares its weights with the solver."""
        return unfinished(self.legs, self._outline(), reason)

    def finish(self) -> Bridge:
        """Calibrate, check and fit the density. The solver itself is left as it is."""
        with stream(self.seed, "finish"), self._few_threads():
            return finished(self.legs, self._outline(), self.settings)

    def _outline(self) -> Outline:
        return Outline(self.starts, self.columns, self.killed_mass, self.schedule.steps, list(self.history), self.clock)

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain containers. Random streams follow from the seed and the round, so they need no state."""
        first, *later = (leg.snapshot() for leg in self.legs)
        return first | {
            "later": later,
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
            states = [state, *state.get("later", [])]
            self.legs = stored_legs([leg.scaled for leg in self.legs], states, self.make, self.seed)
        self._optimiser_states = state["optimisers"]
        self.schedule, self.history = Schedule(**state["schedule"]), list(state["history"])

    def _from_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        """It has no backward process. Its second optimiser is kept unless it also served a network for survivors."""
        fates = replace(self.legs[0].scaled.fates, end_variance=1.0, noise_variance=0.0, levelled_hazard=0.0)
        return state | {
            "shape": asdict(self.settings.plain_shape(len(self.columns))),
            "fates": asdict(fates),
            "potentials": from_format_1(state["potentials"]),
            "optimisers": (state["optimisers"] or [])[: 1 if fates.survivors else 2],
        }
