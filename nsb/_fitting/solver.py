"""A problem's way through the rounds: where they begin, when they stop, and the bridge that they give."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nsb._bridge.bridge import Bridge
from nsb._constraints.constraint import Marginal
from nsb._constraints.posed import constraints_of, sharing_places
from nsb._fitting.dual import simulated_terms, total
from nsb._fitting.finish import Judged, Outline, judged, unfinished
from nsb._fitting.initial import Initialiser
from nsb._fitting.keeper import Keeper
from nsb._fitting.rounds import fit_round
from nsb._fitting.schedule import Schedule
from nsb._fitting.settings import Settings, check_seed, effort, most_rows
from nsb._fitting.size import check_size
from nsb._fitting.state import State
from nsb._fitting.strays import check_strays
from nsb._fitting.team import Team
from nsb._networks.custom import Make, checked_network
from nsb._problem.problem import Problem
from nsb._process.dynamics import Units
from nsb._process.potentials import Potentials
from nsb._samples.arrivals import joined
from nsb._samples.scaled_problem import ScaledProblem, scale
from nsb._samples.sources import kept_starts
from nsb._util.devices import CPU, checked_device, float64_device
from nsb._util.errors import TrainingError
from nsb._util.random import stream
from nsb._verdict.seams import seam_gaps

_LEAST = 18, 130  # rounds before the first chance to stop, where the start is not exact
_PASSES = 3  # over the rows, where the networks must learn every shape
_FROM_PRIOR = 40  # rounds, at least, in which those networks leave the prior, however few the rows are
_FOR_SHARES = 60  # rounds, at least, since the dual does not show whether those of the sources have settled
_WORTH = 0.002  # the gain over the last checks, as a share of the dual, that is worth more rounds
_ARRIVALS = 4  # batches of paths, from whose ends a leg after a seam begins
_WORTH_BY_WALLS = 3.0  # times as much beside absorbing walls, where a round is dearer
_WORK_OF_A_THREAD = 2**24  # multiplications in one layer
_ALONE = Team()


class Solver:
    """It needs no Trainer: call `step` until it `is_done`, and then `finish`.

    `begin` is told each stage of the set-up as it begins. The legs' `units` follow from the data unless they are given.
    The closed form is fitted on the `device`. The rounds run wherever the `state` has been moved, at first the CPU.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        begin: Callable[[str], None] = lambda stage: None,
        network: Make | None = None,
        device: torch.device = CPU,
        units: list[Units] | None = None,
        **settings: Any,
    ) -> None:
        chosen = Settings.check(settings)
        check_size(problem, chosen)
        if units is None:  # which strays would set
            check_strays(problem)
        self.device = float64_device(checked_device(device))
        self.seed = check_seed(seed)
        self.stated = set(chosen)
        self.persists = "rounds" not in chosen  # whether the verdict is asked before the rounds stop
        self.make = None if network is None else checked_network(network, problem.dim)
        with stream(self.seed, "task"):
            self.scaled = scale(problem, effort(chosen.get("rounds", Settings.rounds)), begin, units, self.device)
            self.starts = kept_starts(problem.starts, problem.dim)
        self.settings = Settings.of(self.scaled, **chosen)
        self.exact = self.settings.init != "prior" and all(each.has_closed_form for each in self.scaled)
        self.columns = problem.columns
        self.killed_mass = problem.killed_mass
        self.clock = problem.clock
        self._state: State | None = None
        self._last_judged: Judged | None = None  # if the verdict has let the run stop

    @property
    def state(self) -> State:
        return self.prepare()

    @state.setter
    def state(self, state: State) -> None:
        self._state = state

    def prepare(self) -> State:
        """Fit the closed form from which the rounds start, unless there is a state already."""
        if self._state is None:
            self._state = self._first_state()
        return self._state

    @property
    def history(self) -> list[dict[str, float]]:
        return [] if self._state is None else self._state.inherited + self._state.history

    @property
    def rounds_done(self) -> int:
        return len(self.history)

    @property
    def rounds_planned(self) -> int:
        return len(self.state.inherited) + self.state.schedule.rounds

    @property
    def is_done(self) -> bool:
        return self._state is not None and self.rounds_done >= self.rounds_planned

    def _first_state(self) -> State:
        with stream(self.seed, "start"), self.few_threads():
            found = [self.initialiser(each).chosen(partial(self._leg_dual, each)) for each in self.scaled]
        legs = self.tied([leg for leg, _ in found]).cpu()
        terms = [term for _, terms in found for term in terms]
        if any(leg.seam for leg in legs):  # each leg was measured by itself
            terms = self.dual(legs)
        anchors = [leg.anchor() for leg, _ in found]
        schedule = self._first_schedule(has_experts=any(leg.has_experts for leg, _ in found))
        return State(legs, anchors, Keeper(legs, terms, moved=not self.exact), schedule)

    def _first_schedule(self, has_experts: bool) -> Schedule:
        """The dual is too noisy to show the last gains, which go on until the paths are as many as the rows."""
        rounds = most_rows(self.scaled) / self.settings.paths
        if not has_experts:
            rounds = max(_PASSES * rounds, _FROM_PRIOR)
        if (released := self.scaled[0].released) and released.releases.fitted:
            rounds = max(rounds, _FOR_SHARES)
        rounds = max(rounds, self.scaled[0].safeguards.least_rounds)
        worth = _WORTH * (_WORTH_BY_WALLS if self.scaled[0].absorbed else 1)
        schedule = Schedule.between(rounds, (0, 0) if self.exact else _LEAST, self.settings.rounds, worth)
        if "rounds" in self.stated:
            schedule.rounds = self.settings.rounds
        return schedule

    def initialiser(self, scaled: ScaledProblem) -> Initialiser:
        shared = len(sharing_places(self.scaled)) > 1
        return Initialiser(scaled, self.settings, self.make, shared, self.device)

    def tied(self, legs: list[Any]) -> nn.ModuleList:
        """With one network for G in the legs that share their places of death."""
        sharing = sharing_places(self.scaled)
        for k in sharing:
            legs[k].death = legs[sharing[0]].death
        return nn.ModuleList(legs)

    def step(self, team: Team = _ALONE) -> None:
        """One round, and then a check of the dual if the schedule has one."""
        self.advance(team)
        if self.state.schedule.is_check(self.state.rounds_done):
            with self.few_threads():
                self.history[-1] |= self._check(team)
        if self.is_done and self._may_go_on():
            self._go_on_unless_solved(team)

    def advance(self, team: Team = _ALONE) -> None:
        """One round. Its random numbers depend only on the seed, the round and the rank."""
        state = self.state
        try:
            with stream(self.seed, "round", state.rounds_done, team.rank), self.few_threads():
                metrics = fit_round(state, self.scaled, self.settings, team)
        except TrainingError as error:
            error.bridge = self.draft(str(error))
            raise
        state.history.append({"round": self.rounds_done + 1, **metrics})

    def _check(self, team: Team) -> dict[str, float]:
        """Measure the dual of the averaged weights. It decides what is kept, and whether to go on."""
        state, keeper = self.state, self.state.keeper
        before = keeper.best
        if (log_shares := keeper.average[0].log_shares) is not None:  # the dual ranks only models that share them
            before[0].log_shares.copy_(log_shares)
            keeper.terms = team.agreed(self.dual(before))
        terms = team.agreed(self.dual(keeper.average))
        gain = keeper.review(terms, sum(each.optimism for each in self.scaled))
        sampling_kl = sum(
            scaled.sampling_kl + scaled.optimism / 2 * leg.has_experts
            for scaled, leg in zip(self.scaled, state.legs, strict=True)
        )
        state.schedule.review(state.rounds_done, gain, total(keeper.terms).mean, sampling_kl, keeper.moved)
        return {"dual": total(terms).mean, "kept": float(keeper.best is not before)}

    def _may_go_on(self) -> bool:
        """No training mends rows that are too few to be tested."""
        tested = all(each.source.tested for each in constraints_of(self.scaled) if isinstance(each, Marginal))
        return tested and self.persists and self.state.rounds_done < self.state.schedule.most_rounds

    def _go_on_unless_solved(self, team: Team) -> None:
        """The dual has levelled off, but it is the verdict that says whether that is enough."""
        found = self._judged()
        solved, error = team.agreed((found.report.solved, found.report.estimated_error))
        if not solved and error is not None:
            self.state.schedule.persist(self.state.rounds_done, error)
        self._last_judged = found if self.is_done else None

    def dual(self, legs: Any) -> list[Tensor]:
        """Samples whose means add up to it."""
        with stream(self.seed, "seams"):
            problem = joined(self.scaled, legs, self.settings.steps, _ARRIVALS * self.settings.paths)
            at_seams = [-2 * gaps for gaps in seam_gaps(problem, legs)]
        return [term for pair in zip(problem, legs, strict=True) for term in self._leg_dual(*pair)] + at_seams

    def _leg_dual(self, scaled: ScaledProblem, leg: Potentials) -> list[Tensor]:
        """Every check uses the same random numbers."""
        with stream(self.seed, "check"):
            return simulated_terms(scaled, leg, self.settings.steps, self.settings.paths)

    def draft(self, reason: str = "Training has not finished.") -> Bridge:
        """The best process so far, with no checks."""
        return unfinished(self.scaled, self.state.keeper.best, self._outline(), reason)

    def finish(self) -> Bridge:
        """The best process, with its verdict. The solver itself is left as it is."""
        legs, report = self._last_judged or self._judged()
        return self._outline().bridge(self.scaled, legs, report)

    def _judged(self) -> Judged:
        keeper = self.state.keeper
        cut_short = not self.exact and self.rounds_done < _LEAST[0]
        with stream(self.seed, "finish"), self.few_threads():
            return judged(self.scaled, keeper.best, self._outline(), keeper.moved, self._penalty(), cut_short)

    def _penalty(self) -> float:
        """That of the best process, in nats."""
        keeper = self.state.keeper
        kl = max(total(keeper.terms).mean, 0.0)
        return sum(float(each.penalty(keeper.best, self.state.anchors, kl)) for each in constraints_of(self.scaled))

    def _outline(self) -> Outline:
        history, finer = list(self.history), self.scaled[0].safeguards.refinement
        return Outline(self.starts, self.columns, self.killed_mass, self.settings, history, self.clock, finer)

    @contextmanager
    def few_threads(self) -> Iterator[None]:
        """Use no more threads than the layers can occupy: on small ones they only wait for each other."""
        allowed = torch.get_num_threads()
        layer = self.settings.batch * (len(self.columns) + self.settings.width) ** 2
        torch.set_num_threads(min(allowed, max(layer // _WORK_OF_A_THREAD, 1)))
        try:
            yield
        finally:
            torch.set_num_threads(allowed)
