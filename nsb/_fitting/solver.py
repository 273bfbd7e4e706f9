"""A problem's way through the rounds: where they begin, the state that is saved between them, and the bridge."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from nsb._bridge.bridge import Bridge
from nsb._bridge.released import ReleasedPotentials
from nsb._bridge.saved_leg import pack_potentials, unpack_potentials
from nsb._fitting.beginning import beginnings
from nsb._fitting.dual import Keeper, exact_terms, total
from nsb._fitting.finish import Outline, finished, unfinished
from nsb._fitting.rounds import Rounds
from nsb._fitting.schedule import Schedule
from nsb._fitting.settings import Settings, check_seed, effort, most_rows
from nsb._fitting.size import check_size
from nsb._networks.custom import Make, checked_network
from nsb._problem.problem import Problem
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem, scale
from nsb._samples.sources import kept_starts
from nsb._util.errors import TrainingError
from nsb._util.random import stream

_LEAST = 18, 60  # rounds before the first chance to stop, where the start is not exact
_WORTH = 0.002  # the gain over the last checks, as a share of the dual, that is worth more rounds


class Solver(Rounds):
    """`snapshot` and `restore` carry all that a round changes."""

    units: list[Any] | None = None  # of the legs, if a subclass fixes them

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        begin: Callable[[str], None] = lambda stage: None,
        network: Make | None = None,
        **settings: Any,
    ) -> None:
        chosen, seed = Settings.check(settings), check_seed(seed)
        check_size(problem, chosen)
        make = None if network is None else checked_network(network, problem.dim)
        with stream(seed, "task"):
            scaled = scale(problem, effort(chosen.get("rounds", Settings.rounds)), begin, self.units)
            starts = kept_starts(problem.starts, problem.dim)
        filled, exact = Settings.of(scaled, **chosen), all(each.dynamics.has_closed_form for each in scaled)
        # The dual is too noisy to show the last gains, which go on until the paths are as many as the rows.
        one_pass, least = most_rows(scaled) / filled.paths, (0, 0) if exact else _LEAST
        super().__init__(scaled, filled, Schedule.between(one_pass, least, filled.rounds, _WORTH), seed)
        self.schedule.rounds = chosen.get("rounds", self.schedule.rounds)
        self.make, self.starts, self.exact, self.stated = make, starts, exact, set(chosen)
        self.columns, self.killed_mass, self.clock = problem.columns, problem.killed_mass, problem.clock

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
        self.anchors = [_weights(leg.death) for leg in self.legs]
        self.keeper = Keeper(self.legs, [term for _, terms in legs for term in terms], moved=not self.exact)

    def _likeliest(self, scaled: ScaledProblem, choices: list[Potentials]) -> tuple[Potentials, list[Tensor]]:
        """By the dual, less what the rows flatter the experts by.

        The dual also charges for the variance of the paths' weights. The rounds soon mend a small one, so it is partly
        forgiven. With a large one the dual is overrated, and the first rounds would go astray.
        """

        def fair(leg: Potentials, terms: list[Tensor], variance: float) -> float:
            promise = scaled.alive * min(variance / 2, 1 - variance / 4)
            return total(terms).mean - scaled.flattery * bool(leg.weights) + promise

        if scaled.dynamics.has_closed_form:  # paths would add only the error of their time step
            choices = [max(choices, key=lambda each: fair(each, exact_terms(scaled, each), 0.0))]
        duals = [(each, self._dual(scaled, each)) for each in choices]
        return max(duals, key=lambda each: fair(each[0], each[1], float((each[1][-1] / scaled.alive).var())))

    def _tied(self, legs: list[Any]) -> nn.ModuleList:
        for k in self._sharing():
            legs[k].death = legs[self._sharing()[0]].death
        return nn.ModuleList(legs)

    def training_step(self, *_: Any) -> None:
        try:
            super().training_step()
        except TrainingError as error:
            error.bridge = self.draft(str(error))
            raise

    def draft(self, reason: str = "Training has not finished.") -> Bridge:
        """The best process so far, with no checks."""
        self.prepare()
        return unfinished(self.scaled, self.keeper.best, self._outline(), reason)

    def finish(self) -> Bridge:
        """The best process, with its verdict. The solver itself is left as it is."""
        self.prepare()
        with stream(self.seed, "finish"), self._few_threads():
            best, kl = self.keeper.best, max(total(self.keeper.terms).mean, 0.0)
            own = (k for k, leg in enumerate(best) if not isinstance(leg, ReleasedPotentials))  # those had no ridge
            ridge = sum(float(self._ridge(best, kl, k)) for k in own)
            return finished(self.scaled, best, self._outline(), self.keeper.moved, ridge)

    def _outline(self) -> Outline:
        return Outline(self.starts, self.columns, self.killed_mass, self.settings, list(self.history), self.clock)

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain containers. Random streams follow from the seed and the round, so they need no state."""
        self.prepare()
        models = {"latest": self.legs, "average": self.keeper.average, "best": self.keeper.best}
        return {name: [pack_potentials(leg) for leg in legs] for name, legs in models.items()} | {
            "terms": [self.keeper.terms, self.keeper.latest],
            "anchors": self.anchors,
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
        self.history, self.anchors = list(state["history"]), state["anchors"]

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


def _weights(network: nn.Module | None) -> Tensor:
    return Tensor() if network is None else parameters_to_vector(network.parameters()).detach()
