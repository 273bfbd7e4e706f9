"""Resuming from the checkpoints of earlier formats."""

from typing import Any

from nsb._bridge.old_potentials import checkpoint_legs
from nsb._fitting.dual import total
from nsb._fitting.saved_state import unpack_legs, unpack_state
from nsb._fitting.solver import Solver
from nsb._networks.network import Shape
from nsb._util.random import stream


def resume_format_3(solver: Solver, tree: dict[str, Any]) -> None:
    """A dual is compared sample by sample with the stored ones, which that format drew otherwise."""
    solver.state = unpack_state(solver, tree)
    keeper = solver.state.keeper
    keeper.terms = solver.dual(keeper.best)
    keeper.latest = solver.dual(keeper.average)


def resume_format_1_or_2(solver: Solver, tree: dict[str, Any], shape: Shape) -> None:
    first = solver.scaled[0]
    legs = checkpoint_legs(tree, first.fates, first.dynamics.killing(*first.probes), shape)
    take_over(solver, legs, tree["history"], len(tree["history"]) >= tree["schedule"]["rounds"])


def take_over(solver: Solver, legs: list[dict[str, Any]], history: list[dict[str, float]], done: bool) -> None:
    """Go on from a run of another method. The rounds begin anew, and its `legs` are kept until they are beaten."""
    state = solver.state
    with stream(solver.seed, "restore"):
        theirs = unpack_legs(solver, legs)
    terms = solver.dual(theirs)
    if done or total(terms).mean > total(state.keeper.terms).mean:
        state.keeper.best = theirs
        state.keeper.terms = terms
        state.keeper.moved = True
    state.inherited = list(history)
    if done:
        state.schedule.rounds = 0
    elif "rounds" in solver.stated:
        state.schedule.rounds -= len(history)
        state.schedule.most_rounds -= len(history)
