"""Iterative proportional fitting as a LightningModule: each epoch is one round."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from itertools import zip_longest
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from nsb._bridge.bridge import Bridge
from nsb._bridge.saved_leg import pack_potentials, unpack_potentials
from nsb._fitting.beginning import beginnings
from nsb._fitting.dual import Keeper, exact_terms, simulated_terms, total
from nsb._fitting.finish import Outline, finished, unfinished
from nsb._fitting.lambda_step import death_losses, mass_errors, survivor_losses
from nsb._fitting.phi_step import phi_losses
from nsb._fitting.schedule import Schedule
from nsb._fitting.settings import Settings, check_seed, effort
from nsb._fitting.size import check_size
from nsb._networks.custom import Make, checked_network
from nsb._problem.problem import Problem
from nsb._process.ensemble import Ensemble, Targets, feynman_kac, simulate
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem, scale
from nsb._samples.sources import kept_starts
from nsb._util.errors import TrainingError
from nsb._util.random import stream

_LARGEST_GRADIENT = 10.0
_DAMPING = 0.6  # of the update of c, which one batch of paths measures only roughly
_WORK_OF_A_THREAD = 2**24  # multiplications in one layer
_WORTH = 0.003  # the gain over the last checks, as a share of the dual, that is worth more rounds
_WORSE = 4.0  # a round is undone if it raises 1 + lag, or 1 + KL, by this factor over the last few rounds


class Solver(LightningModule):
    """Holds the potentials of each leg and all else that a round changes. `snapshot` and `restore` carry that whole.

    The lag is the variance of the Feynman–Kac targets about log φ(0, ·). It is 0 once φ is the exact one for Λ.
    """

    units: list[Any] | None = None  # of the legs, if a subclass fixes them

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        begin: Callable[[str], None] = lambda stage: None,
        network: Make | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.automatic_optimization, self.strict_loading = False, False
        chosen, self.seed, self.columns = Settings.check(settings), check_seed(seed), problem.columns
        check_size(problem, chosen)
        self.make = None if network is None else checked_network(network, problem.dim)
        with stream(self.seed, "task"):
            self.scaled = scale(problem, effort(chosen.get("rounds", Settings.rounds)), begin, self.units)
            self.starts = kept_starts(problem.starts, problem.dim)
        self.settings, self.stated = Settings.of(self.scaled, **chosen), set(chosen)
        self.killed_mass, self.clock = problem.killed_mass, problem.clock
        rounds, self.exact = self.settings.rounds, all(each.dynamics.has_closed_form for each in self.scaled)
        self.schedule = Schedule.up_to(rounds, 1 if self.exact else 4, _WORTH)
        self.schedule.rounds = chosen.get("rounds", self.schedule.rounds)
        self.legs: Any = nn.ModuleList()
        self.history: list[dict[str, float]] = []
        self._optimiser: torch.optim.Optimizer | None = None
        self._optimiser_state: dict[str, Any] | None = None

    @property
    def rounds_done(self) -> int:
        return len(self.history)

    @property
    def is_done(self) -> bool:
        return self.rounds_done >= self.schedule.rounds

    def prepare(self) -> None:
        """Fit the closed form from which the rounds start, unless that is done."""
        if len(self.legs):
            return
        shape, shared = self.settings.shape(len(self.columns)), len(self._sharing()) > 1
        with stream(self.seed, "start"), self._few_threads():
            legs = [
                self._likeliest(each, beginnings(each, shape, self.make, self.settings.rounds, shared))
                for each in self.scaled
            ]
        self.legs = self._tied([leg for leg, _ in legs])
        self.keeper = Keeper(self.legs, [term for _, terms in legs for term in terms], moved=not self.exact)

    def _likeliest(self, scaled: ScaledProblem, choices: list[Potentials]) -> tuple[Potentials, list[Tensor]]:
        """By the dual. Where the paths' weights vary widely that is overrated, and the first rounds would go astray."""
        if scaled.dynamics.has_closed_form:  # paths would add only the error of their time step
            choices = [max(choices, key=lambda each: total(exact_terms(scaled, each)).mean)]
        duals = [(each, self._dual(scaled, each)) for each in choices]
        return max(duals, key=lambda each: total(each[1]).mean - float(each[1][-1].var()) / 4 / scaled.alive)

    def _sharing(self) -> list[int]:
        """With places of death but no times, Λ is one function of the place in these legs, up to a factor."""
        return [k for k, each in enumerate(self.scaled) if each.fates.missing == "times"]

    def _tied(self, legs: list[Any]) -> nn.ModuleList:
        for k in self._sharing():
            legs[k].death = legs[self._sharing()[0]].death
        return nn.ModuleList(legs)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trained = [each for each in self.legs.parameters() if each.requires_grad]
        self._optimiser = torch.optim.Adam(trained, betas=(0.8, 0.99))
        if self._optimiser_state:
            self._optimiser.load_state_dict(self._optimiser_state)
        return self._optimiser

    def train_dataloader(self) -> list[int]:
        return [0]

    def training_step(self, *_: Any) -> None:
        with stream(self.seed, "round", self.rounds_done, self.global_rank), self._few_threads():
            self.history.append({"round": self.rounds_done + 1, **self._round()})
            if self.schedule.is_check(self.rounds_done):
                self.history[-1]["dual"] = self._check()
        self.optimizers().step()  # type: ignore[union-attr]  # with no gradients, only to count the round as a step
        self.trainer.should_stop |= self.is_done

    def _round(self) -> dict[str, float]:
        """One round of proportional fitting, in every leg. docs/method.md follows it step by step."""
        paths, targets = zip(*map(self._simulate, range(len(self.legs))), strict=True)
        metrics = self._measure(paths, targets)
        recent = self.history[self.schedule.first :][-3:]
        if any(1 + metrics[key] > _WORSE * (1 + each[key]) for each in recent for key in ("lag", "kl")):
            return metrics | self._undo()
        self.keeper.follow(self.legs, self.rounds_done - self.schedule.first)
        rate = self.schedule.pace(self.rounds_done) * self.settings.learning_rate
        losses = self._descend(rate, self._phi_losses(paths, targets), self._source_losses(paths))
        for leg, own in zip(self.legs, paths, strict=True):
            if leg.fates.killed_mass:
                leg.start.offsets += _DAMPING * self._agreed(mass_errors(leg.start, own, len(leg.start.offsets)))
        return metrics | losses | {"learning_rate": rate}

    def _simulate(self, k: int) -> tuple[Ensemble, Targets]:
        leg, scaled = self.legs[k], self.scaled[k]
        starts = scaled.starts.draw(self._own(self.settings.paths)).x.to(self.device)
        paths = simulate(leg, starts, leg.grid(self.settings.steps), scaled.smooth)
        return paths, feynman_kac(leg, paths)

    def _measure(self, paths: tuple[Ensemble, ...], targets: tuple[Targets, ...]) -> dict[str, float]:
        found = [
            torch.stack([(-own.hazard.sum(0)).exp().mean(), own.kl().mean(), (aims.values[0] - own.log_phi[0]).var()])
            for own, aims in zip(paths, targets, strict=True)
        ]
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

    def _phi_losses(self, paths: tuple[Ensemble, ...], targets: tuple[Targets, ...]) -> list[Iterator[Tensor]]:
        sizes = self.settings.updates, self._own(self.settings.batch)
        return [phi_losses(leg, own, aims, *sizes) for leg, own, aims in zip(self.legs, paths, targets, strict=True)]

    def _source_losses(self, paths: tuple[Ensemble, ...]) -> list[Iterator[Tensor]]:
        updates, losses, sharing = self.settings.source_updates, [], self._sharing()
        n = updates * self._own(self.settings.batch)
        for k, (leg, scaled) in enumerate(zip(self.legs, self.scaled, strict=True)):
            if scaled.survivors:
                survivors = scaled.survivors.shrunk(n, leg.weights).to(leg.like)
                losses.append(survivor_losses(leg, survivors, paths[k], updates))
            if scaled.deaths and leg.death is not None and k not in sharing[1:]:
                legs = [(paths[j], self.scaled[j].dying + 1e-30) for j in (sharing if k in sharing else [k])]
                losses.append(death_losses(leg, scaled.deaths.shrunk(n, leg.weights).to(leg.like), legs, updates))
        return losses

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
        gain = self.keeper.review(terms)
        chance = 2 * sum(each.chance for each in self.scaled)  # the gain is summed over several checks
        self.schedule.review(self.rounds_done, gain, total(self.keeper.terms).mean, chance)
        return total(terms).mean

    def _dual(self, scaled: ScaledProblem, leg: Any) -> list[Tensor]:
        """Every check, on every rank, uses the same random numbers."""
        with stream(self.seed, "check"):
            terms = simulated_terms(scaled, leg, self.settings.steps, self.settings.paths)
        return [scaled.alive * each for each in terms]

    def _own(self, count: float) -> int:
        """This rank's part of a number of rows."""
        return max(math.ceil(count / self.trainer.world_size), 2)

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

    def _read(self, values: Tensor, names: list[str]) -> Tensor:
        """Their mean over the ranks, on the CPU. Each row has a name, and must be finite."""
        values = self._agreed(values).cpu()
        for name, row in zip(names, values, strict=True):
            if not row.isfinite().all():
                error = TrainingError(
                    f"{name} became non-finite in round {self.rounds_done + 1}. Check that the prior's functions are "
                    f"finite wherever paths may go, or try learning_rate={self.settings.learning_rate / 4:.2g} or "
                    f"steps={2 * self.settings.steps}. The last good state is kept."
                )
                error.bridge = self.draft(str(error))
                raise error
        return values

    def draft(self, reason: str = "Training has not finished.") -> Bridge:
        """The best process so far, with no checks."""
        self.prepare()
        return unfinished(self.scaled, self.keeper.best, self._outline(), reason)

    def finish(self) -> Bridge:
        """The best process, with its verdict. The solver itself is left as it is."""
        self.prepare()
        with stream(self.seed, "finish"), self._few_threads():
            return finished(self.scaled, self.keeper.best, self._outline(), self.keeper.moved)

    def _outline(self) -> Outline:
        return Outline(self.starts, self.columns, self.killed_mass, self.settings, list(self.history), self.clock)

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain containers. Random streams follow from the seed and the round, so they need no state."""
        self.prepare()
        models = {"latest": self.legs, "average": self.keeper.average, "best": self.keeper.best}
        return {name: [pack_potentials(leg) for leg in legs] for name, legs in models.items()} | {
            "terms": [self.keeper.terms, self.keeper.latest],
            "moved": self.keeper.moved,
            "optimiser": self._optimiser.state_dict() if self._optimiser else self._optimiser_state,
            "schedule": asdict(self.schedule),
            "history": self.history,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Call before training starts."""
        with stream(self.seed, "restore"):
            self.legs, average, best = (self._unpacked(state[name]) for name in ("latest", "average", "best"))
        self.keeper = Keeper(average, state["terms"][0], state["moved"])
        self.keeper.best, self.keeper.latest = best.requires_grad_(False), state["terms"][1]
        self._optimiser_state, self.schedule = state["optimiser"], Schedule(**state["schedule"])
        self.history = list(state["history"])

    def take_over(self, legs: list[dict[str, Any]], history: list[dict[str, float]], done: bool) -> None:
        """Go on from a run of another method. The rounds begin anew, and its `legs` are kept until they are beaten."""
        self.prepare()
        with stream(self.seed, "restore"):
            theirs = self._unpacked(legs)
        terms = [term for each in zip(self.scaled, theirs, strict=True) for term in self._dual(*each)]
        if done or total(terms).mean > total(self.keeper.terms).mean:
            self.keeper.best, self.keeper.terms, self.keeper.moved = theirs, terms, True
        self.history, first = list(history), len(history)
        self.schedule = replace(self.schedule, first=first)
        if done or "rounds" not in self.stated:
            self.schedule.rounds = first if done else first + self.schedule.rounds
            self.schedule.most_rounds += first

    def _unpacked(self, trees: list[dict[str, Any]]) -> nn.ModuleList:
        pairs = zip(trees, self.scaled, strict=True)
        return self._tied([unpack_potentials(tree, scaled.dynamics, self.make) for tree, scaled in pairs])
