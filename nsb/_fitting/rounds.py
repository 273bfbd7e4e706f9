"""Iterative proportional fitting as a LightningModule: each epoch is one round."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import zip_longest
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from nsb._fitting.dual import Keeper, simulated_terms, total
from nsb._fitting.lambda_step import death_losses, mass_errors, ridge, survivor_losses
from nsb._fitting.phi_step import phi_losses
from nsb._fitting.schedule import Schedule
from nsb._fitting.settings import Settings
from nsb._networks.density_ratio import make_optimiser
from nsb._process.ensemble import Ensemble, simulate
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.errors import TrainingError
from nsb._util.random import stream

_LARGEST_GRADIENT = 10.0
_DAMPING = 0.6  # of the update of c, which one batch of paths measures only roughly
_WORK_OF_A_THREAD = 2**24  # multiplications in one layer
_WORSE = 4.0  # a round is undone if it raises 1 + lag, or 1 + KL, by this factor over the last few rounds


class Rounds(LightningModule):
    """The lag is the variance of the paths' log weights. It is 0 once φ is the exact one for Λ."""

    legs: Any  # the potentials of each
    anchors: list[Tensor]  # for each leg, the first weights of its network for G
    keeper: Keeper

    def __init__(self, scaled: list[ScaledProblem], settings: Settings, schedule: Schedule, seed: int) -> None:
        super().__init__()
        self.automatic_optimization, self.strict_loading = False, False
        self.scaled, self.settings, self.schedule, self.seed = scaled, settings, schedule, seed
        self.legs = nn.ModuleList()
        self.history: list[dict[str, float]] = []
        self._optimiser: torch.optim.Optimizer | None = None
        self._optimiser_state: dict[str, Any] | None = None

    @property
    def rounds_done(self) -> int:
        return len(self.history)

    @property
    def is_done(self) -> bool:
        return self.rounds_done >= self.schedule.rounds

    def _sharing(self) -> list[int]:
        """With places of death but no times, Λ is one function of the place in these legs, up to a factor."""
        return [k for k, each in enumerate(self.scaled) if each.fates.missing == "times"]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trained = [each for each in self.legs.parameters() if each.requires_grad]
        self._optimiser = make_optimiser(trained, self.settings.learning_rate)
        if self._optimiser_state:
            self._optimiser.load_state_dict(self._optimiser_state)
        return self._optimiser

    def train_dataloader(self) -> list[int]:
        return [0]

    def training_step(self, *_: Any) -> None:
        with stream(self.seed, "round", self.rounds_done, self.global_rank), self._few_threads():
            self.history.append({"round": self.rounds_done + 1, **self._round()})
            if self.schedule.is_check(self.rounds_done):
                best = self.keeper.best
                self.history[-1] |= {"dual": self._check(), "kept": float(self.keeper.best is not best)}
        self.optimizers().step()  # type: ignore[union-attr]  # with no gradients, only to count the round as a step
        self.trainer.should_stop |= self.is_done

    def _round(self) -> dict[str, float]:
        """One round of proportional fitting, in every leg. docs/method.md follows it step by step."""
        paths = [self._simulate(leg, scaled) for leg, scaled in zip(self.legs, self.scaled, strict=True)]
        metrics = self._measure(paths)
        recent = self.history[self.schedule.first :][-3:]
        if any(1 + metrics[key] > _WORSE * (1 + each[key]) for each in recent for key in ("lag", "kl")):
            return metrics | self._undo()
        self.keeper.follow(self.legs, self.rounds_done - self.schedule.first)
        rate = self.schedule.pace(self.rounds_done) * self.settings.learning_rate
        losses = self._descend(rate, self._phi_losses(paths), self._source_losses(paths, metrics["kl"]))
        for leg, own in zip(self.legs, paths, strict=True):
            if leg.fates.killed_mass:
                leg.start.offsets += _DAMPING * self._agreed(mass_errors(leg.start, own, len(leg.start.offsets)))
        return metrics | losses | {"learning_rate": rate}

    def _simulate(self, leg: Potentials, scaled: ScaledProblem) -> Ensemble:
        starts = scaled.starts.draw(self._own(self.settings.paths)).x.to(self.device)
        return simulate(leg, starts, leg.grid(self.settings.steps))

    def _measure(self, paths: list[Ensemble]) -> dict[str, float]:
        found = [torch.stack([(-own.hazard.sum(0)).exp().mean(), own.kl().mean(), own.log_w.var()]) for own in paths]
        survivals, kls, lags = self._read(torch.stack(found, 1), ["the simulated paths"] * 3).tolist()
        return {
            "killed_mass": 1 - math.prod(survivals),
            "kl": sum(scaled.alive * kl for scaled, kl in zip(self.scaled, kls, strict=True)),
            "lag": max(lags),
            **{f"lag_{k + 1}": lag for k, lag in enumerate(lags) if len(lags) > 1},
            "steps": self.settings.steps,
        }

    def _undo(self) -> dict[str, float]:
        """Go back to the average of the rounds before, and on at half the pace."""
        self.legs.load_state_dict(self.keeper.average.state_dict())
        self.schedule.caution /= 2
        return {"learning_rate": 0.0}

    def _phi_losses(self, paths: list[Ensemble]) -> list[Iterator[Tensor]]:
        sizes = self.settings.updates, self._own(self.settings.batch)
        return [phi_losses(leg, own, *sizes) for leg, own in zip(self.legs, paths, strict=True)]

    def _source_losses(self, paths: list[Ensemble], kl: float) -> list[Iterator[Tensor]]:
        updates, losses, sharing = self.settings.source_updates, [], self._sharing()
        n = updates * self._own(self.settings.batch)
        for k, (leg, scaled) in enumerate(zip(self.legs, self.scaled, strict=True)):
            if scaled.survivors:
                survivors = scaled.survivors.shrunk(n, leg.weights).to(leg.like)
                losses.append(survivor_losses(leg, survivors, paths[k], updates))
            if scaled.deaths and leg.death is not None and k not in sharing[1:]:
                legs = [(paths[j], self.scaled[j].dying + 1e-30) for j in (sharing if k in sharing else [k])]
                losses.append(death_losses(leg, scaled.deaths.shrunk(n, leg.weights).to(leg.like), legs, updates))
                losses.append(map(partial(self._ridge, self.legs, kl), [k] * updates))
        return losses

    def _ridge(self, legs: Any, kl: float, k: int) -> Tensor:
        """The draws from the mixture are worth as many rows as the network has weights. A law needs no ridge."""
        leg, deaths = legs[k], self.scaled[k].deaths
        if leg.death is None or not (deaths and deaths.rows):
            return leg.like.new_zeros(())
        return ridge(leg.death, self.anchors[k].to(leg.like), deaths.rows + leg.weights, kl)

    def _descend(self, rate: float, *halves: list[Iterator[Tensor]]) -> dict[str, float]:
        """Each update takes the next loss of both half-steps."""
        optimiser: Any = self.optimizers()
        optimiser.param_groups[0]["lr"] = rate
        seen, zero = [], torch.zeros((), device=self.device)
        totals = [(sum(each, zero) for each in zip(*half, strict=True)) for half in halves]
        for losses in zip_longest(*totals, fillvalue=zero):
            self.manual_backward(sum(losses, zero))
            norm = nn.utils.clip_grad_norm_(self.legs.parameters(), _LARGEST_GRADIENT)
            optimiser.optimizer.step()
            optimiser.zero_grad()
            seen.append(torch.stack([*losses, norm]).detach())
        sums = self._read(torch.stack(seen).sum(0), ["the loss of log φ", "the loss of log Λ̂", "a gradient"]).tolist()
        return {"phi_loss": sums[0] / self.settings.updates, "lambda_hat_loss": sums[1] / self.settings.source_updates}

    def _check(self) -> float:
        """Measure the dual of the averaged weights. It decides what is kept, and whether to go on."""
        terms = [term for each in zip(self.scaled, self.keeper.average, strict=True) for term in self._dual(*each)]
        gain = self.keeper.review(terms, sum(each.flattery for each in self.scaled))
        chance = sum(
            each.chance + each.flattery / 2 * bool(leg.weights)
            for each, leg in zip(self.scaled, self.legs, strict=True)
        )
        self.schedule.review(self.rounds_done, gain, total(self.keeper.terms).mean, chance, self.keeper.moved)
        return total(terms).mean

    def _dual(self, scaled: ScaledProblem, leg: Any) -> list[Tensor]:
        """Every check, on every rank, uses the same random numbers."""
        with stream(self.seed, "check"):
            return simulated_terms(scaled, leg, self.settings.steps, self.settings.paths)

    def _own(self, count: float) -> int:
        """This rank's part of a number of rows."""
        return max(math.ceil(count / self.trainer.world_size), 2)

    @contextmanager
    def _few_threads(self) -> Iterator[None]:
        """Use no more threads than the layers can occupy: on small ones they only wait for each other."""
        allowed, dim = torch.get_num_threads(), self.scaled[0].probes.x.shape[1]
        layer = self.settings.batch * (dim + self.settings.width) ** 2
        torch.set_num_threads(min(allowed, max(layer // _WORK_OF_A_THREAD, 1)))
        try:
            yield
        finally:
            torch.set_num_threads(allowed)

    def _agreed(self, values: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(values, reduce_op="mean")

    def _read(self, values: Tensor, names: list[str]) -> Tensor:
        """Their mean over the ranks, on the CPU. Each row has a name, and must be finite."""
        values = self._agreed(values).cpu()
        for name, row in zip(names, values, strict=True):
            if not row.isfinite().all():
                raise TrainingError(
                    f"{name} became non-finite in round {self.rounds_done + 1}. Check that the prior's functions are "
                    f"finite wherever paths may go, or try learning_rate={self.settings.learning_rate / 4:.2g} or "
                    f"steps={2 * self.settings.steps}. The last good state is kept."
                )
        return values
