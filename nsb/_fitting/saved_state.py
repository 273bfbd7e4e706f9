"""A solver's state as tensors and plain containers, and back."""

from dataclasses import asdict, replace
from typing import Any

from torch import nn

from nsb._bridge.saved_leg import pack_potentials, unpack_potentials
from nsb._fitting.keeper import Keeper
from nsb._fitting.schedule import Schedule
from nsb._fitting.solver import Solver
from nsb._fitting.state import State
from nsb._util.random import stream


def pack_state(state: State) -> dict[str, Any]:
    """The stored schedule and history also count the `first` rounds, which were inherited."""
    first = len(state.inherited)
    models = {"latest": state.legs, "average": state.keeper.average, "best": state.keeper.best}
    return {name: [pack_potentials(leg) for leg in legs] for name, legs in models.items()} | {
        "terms": [state.keeper.terms, state.keeper.latest],
        "anchors": state.anchors,
        "moved": state.keeper.moved,
        "optimiser": state.optimiser_state(),
        "schedule": asdict(_later(state.schedule, first)) | {"first": first},
        "history": state.inherited + state.history,
    }


def unpack_state(solver: Solver, tree: dict[str, Any]) -> State:
    with stream(solver.seed, "restore"):
        legs, average, best = (unpack_legs(solver, tree[name]) for name in ("latest", "average", "best"))
    keeper = Keeper(average, tree["terms"][0], tree["moved"])
    keeper.best = best.requires_grad_(False)
    keeper.latest = tree["terms"][1]
    plan, history = dict(tree["schedule"]), tree["history"]
    first = plan.pop("first")
    schedule = _later(Schedule(**plan), -first)
    return State(legs, tree["anchors"], keeper, schedule, history[first:], tree["optimiser"], history[:first])


def _later(schedule: Schedule, rounds: int) -> Schedule:
    return replace(schedule, rounds=schedule.rounds + rounds, most_rounds=schedule.most_rounds + rounds)


def unpack_legs(solver: Solver, trees: list[dict[str, Any]]) -> nn.ModuleList:
    pairs = zip(trees, solver.scaled, strict=True)
    return solver.tied([unpack_potentials(tree, scaled.dynamics, solver.make) for tree, scaled in pairs])
