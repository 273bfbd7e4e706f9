"""A solver's state as tensors and plain containers, and back."""

from dataclasses import asdict, replace
from typing import Any

from torch import nn

from nsb._bridge.saved_leg import pack_potentials, unpack_potentials
from nsb._fitting.dual import total
from nsb._fitting.keeper import Keeper
from nsb._fitting.schedule import Schedule
from nsb._fitting.solver import Solver
from nsb._fitting.state import State
from nsb._util.random import stream


def pack_state(state: State) -> dict[str, Any]:
    models = {"latest": state.legs, "average": state.keeper.average, "best": state.keeper.best}
    return {name: [pack_potentials(leg) for leg in legs] for name, legs in models.items()} | {
        "terms": [state.keeper.terms, state.keeper.latest],
        "anchors": state.anchors,
        "moved": state.keeper.moved,
        "optimiser": state.optimiser_state(),
        "schedule": asdict(state.schedule),
        "history": state.history,
    }


def unpack_state(solver: Solver, tree: dict[str, Any]) -> State:
    with stream(solver.seed, "restore"):
        legs, average, best = (unpack_legs(solver, tree[name]) for name in ("latest", "average", "best"))
    keeper = Keeper(average, tree["terms"][0], tree["moved"])
    keeper.best = best.requires_grad_(False)
    keeper.latest = tree["terms"][1]
    return State(legs, tree["anchors"], keeper, Schedule(**tree["schedule"]), list(tree["history"]), tree["optimiser"])


def unpack_legs(solver: Solver, trees: list[dict[str, Any]]) -> nn.ModuleList:
    pairs = zip(trees, solver.scaled, strict=True)
    return solver.tied([unpack_potentials(tree, scaled.dynamics, solver.make) for tree, scaled in pairs])


def measure_anew(solver: Solver) -> None:
    """A dual is compared sample by sample with the stored ones, which format 3 drew otherwise."""
    keeper = solver.state.keeper
    keeper.terms = solver.dual(keeper.best)
    keeper.latest = solver.dual(keeper.average)


def take_over(solver: Solver, legs: list[dict[str, Any]], history: list[dict[str, float]], done: bool) -> None:
    """Go on from a run of another method. The rounds begin anew, and its `legs` are kept until they are beaten."""
    state, first = solver.state, len(history)
    with stream(solver.seed, "restore"):
        theirs = unpack_legs(solver, legs)
    terms = solver.dual(theirs)
    if done or total(terms).mean > total(state.keeper.terms).mean:
        state.keeper.best = theirs
        state.keeper.terms = terms
        state.keeper.moved = True
    state.history = list(history)
    state.schedule = replace(state.schedule, first=first)
    if done or "rounds" not in solver.stated:
        state.schedule.rounds = first if done else first + state.schedule.rounds
        state.schedule.most_rounds += first
