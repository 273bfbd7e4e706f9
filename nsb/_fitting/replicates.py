"""Short fits to resampled data, whose spread about the main fit gives its error bars."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from nsb._bridge.saved_leg import pack_potentials
from nsb._constraints.posed import sharing_places
from nsb._fitting.keeper import Keeper
from nsb._fitting.saved_state import unpack_legs
from nsb._fitting.schedule import Schedule
from nsb._fitting.solver import Solver
from nsb._fitting.state import State
from nsb._problem.problem import Problem
from nsb._problem.resampling import Resampled
from nsb._process.absorption import WalledPotentials
from nsb._process.branching import Families
from nsb._process.potentials import Potentials
from nsb._process.timetable import Timetable
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.devices import CPU
from nsb._util.errors import InputError
from nsb._util.random import stream
from nsb._util.workers import side_by_side

_ASCENT = 6  # rounds of a closed form
_FEWEST, _SHARE = 8, 1 / 4  # of the rounds that begin from the main fit, and of that fit's own


def replicates(main: Solver, problem: Problem, numbers: range, device: torch.device) -> Iterator[list[dict[str, Any]]]:
    """Packed, a few at a time. Each depends only on the main fit and on its number."""
    best: Any = main.state.keeper.best
    trees = [pack_potentials(leg) for leg in best]
    if numbers and "experts" not in trees[0]["potentials"]:
        raise InputError("replicates cannot begin from a run that an earlier nsb trained; change out=")
    # A worker is sent these, and not the whole solver.
    units = [leg.dynamics.units for leg in best]
    seed = main.seed % 2**64
    settings = asdict(main.settings)
    make = main.make
    anchors = main.state.anchors
    rounds = max(round(_SHARE * main.rounds_done), min(_FEWEST, main.rounds_done))

    def fit(number: int) -> dict[str, Any]:
        rng = np.random.default_rng([seed, number])
        with stream(own := int(rng.integers(2**63)), "start"), torch.enable_grad():
            solver = Solver(Resampled(problem, rng), own, network=make, device=device, units=units, **settings)
            legs, closed = _resampled_legs(solver, trees)
            solver.state = State(legs, anchors, Keeper(legs, []), Schedule(0 if closed else rounds, rounds))
            _train(solver, device)
        return solver.draft()._as_replicate().pack()  # noqa: SLF001 (it is no part of a bridge's interface)

    return side_by_side(fit, numbers, "the replicates")


def _resampled_legs(solver: Solver, trees: list[dict[str, Any]]) -> tuple[Any, bool]:
    """The main fit's networks on a closed form that is fitted anew, since a few rounds would move that too little.

    Also tell whether the closed form is the whole answer.
    """
    legs: Any = unpack_legs(solver, trees)
    closed = solver.exact and len(sharing_places(solver.scaled)) <= 1
    brief = replace(solver.settings, rounds=min(solver.settings.rounds, _ASCENT))
    for k, (leg, scaled) in enumerate(zip(legs, solver.scaled, strict=True)):
        if closed or leg.has_experts:
            with solver.few_threads():
                legs[k] = replace(solver.initialiser(scaled), settings=brief).gaussian().cpu()
            if not closed:
                legs[k].phi = leg.phi
                legs[k].death = leg.death
        else:
            _take_mass_and_times(leg, scaled)
    return legs, closed


def _take_mass_and_times(leg: Potentials, scaled: ScaledProblem) -> None:
    then = leg.fates
    now = replace(then, killed_mass=scaled.fates.killed_mass, otherwise=scaled.fates.otherwise)
    if isinstance(now, Families) and isinstance(scaled.fates, Families):
        now = replace(now, population=scaled.fates.population)
    elif then.killed_mass and now.killed_mass:
        leg.start.offsets.data += math.log(now.killed_mass * then.survival / then.killed_mass / now.survival)
    leg.start.timetable.take_deaths(scaled.timetable)
    leg.fates = leg.start.fates = now
    if isinstance(leg, WalledPotentials) and (absorbed := scaled.absorbed):
        leg.absorption.fates, leg.absorption.face_shares = absorbed.fates, absorbed.survey.face_shares
        if absorbed.deaths and absorbed.deaths.times:
            leg.absorption.timetable.take_deaths(Timetable(absorbed.deaths.times))


def _train(solver: Solver, device: torch.device) -> None:
    """The last average is kept with no check, since staying at the main fit would understate the spread."""
    state = solver.state
    if solver.is_done:
        return
    state.to(device)
    while not solver.is_done:
        solver.advance()
    state.keeper.follow(state.legs, state.rounds_done)
    state.keeper.best = state.keeper.average
    state.to(CPU)
