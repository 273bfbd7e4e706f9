"""Short fits to resampled data, whose spread about the main fit gives its error bars."""

import math
import threading
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from nsb._bridge.replicate import Replicate
from nsb._bridge.saved_leg import pack_potentials
from nsb._fitting.beginning import beginnings
from nsb._fitting.dual import Keeper
from nsb._fitting.hosting import Guests
from nsb._fitting.schedule import Schedule
from nsb._fitting.settings import effort
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._problem.problem import Problem
from nsb._problem.resampling import Resampled
from nsb._process.chain import FittedLeg
from nsb._util.errors import InputError
from nsb._util.random import stream

_ASCENT = 8  # rounds of a closed form
_FEWEST, _SHARE = 4, 1 / 6  # of the rounds that begin from the main fit, and of that fit's own
_ALONE = threading.Lock()  # the global generators are seeded, so the threads of one worker take turns


def replicates(main: Solver, problem: Problem, numbers: range, device: torch.device) -> Iterator[list[dict[str, Any]]]:
    """Packed, in lots of one for each of joblib's workers. Each depends only on the main fit and on its number."""
    from joblib import Parallel, delayed, effective_n_jobs

    legs = [pack_potentials(leg) | {"units": leg.dynamics.units} for leg in main.keeper.best]
    if numbers and "experts" not in legs[0]["potentials"]:
        raise InputError("replicates cannot begin from a run that an earlier nsb trained; change out=")
    settings = asdict(main.settings) | {"network": main.make}
    size, rounds = effective_n_jobs(None), max(round(_SHARE * main.rounds_done), min(_FEWEST, main.rounds_done))
    with Parallel(max_nbytes=None) as parallel:
        for lot in (numbers[first : first + size] for first in range(0, len(numbers), size)):
            yield parallel(delayed(_fit)(problem, [main.seed % 2**64, k], settings, legs, rounds, device) for k in lot)


def _fit(problem: Problem, key: list[int], settings: dict, legs: list, rounds: int, device: Any) -> dict[str, Any]:
    rng = np.random.default_rng(key)
    with _ALONE, stream(seed := int(rng.integers(2**63)), "start"), torch.enable_grad():
        solver = _Replica(Resampled(problem, rng), seed, legs, rounds, settings)
        if not solver.is_done:
            train(solver, **Guests(None, None).trainer_options(device))
    fitted = tuple(
        FittedLeg(leg, None, scaled.end, scaled.alive, effort(solver.settings.rounds))
        for leg, scaled in zip(solver.keeper.best, solver.scaled, strict=True)
    )
    weights = None if solver.starts.weights is None else solver.starts.weights.float()
    return Replicate(fitted, weights, solver.killed_mass, solver.rounds_done).pack()


class _Replica(Solver):
    """Its closed form is fitted anew, since a few rounds would move it too little. Its networks are the main fit's."""

    def __init__(self, problem: Problem, seed: int, legs: list[dict], rounds: int, settings: dict[str, Any]) -> None:
        self.units = [leg["units"] for leg in legs]
        super().__init__(problem, seed, **settings)
        self.legs, shared = self._unpacked(legs), len(self._sharing()) > 1
        shape, most, closed = self.settings.shape(problem.dim), min(self.settings.rounds, _ASCENT), self.exact and not shared
        for k, (leg, scaled) in enumerate(zip(self.legs, self.scaled, strict=True)):
            if closed or leg.start.deaths.layout or leg.start.survivors.layout:
                with self._few_threads():
                    self.legs[k] = own = beginnings(scaled, shape, self.make, most, shared)[-1]
                if not closed:
                    own.phi, own.death = leg.phi, leg.death
            else:
                then, now = leg.fates, replace(leg.fates, killed_mass=scaled.fates.killed_mass)
                if then.killed_mass and now.killed_mass:
                    leg.start.offsets += math.log(now.killed_mass * then.survival / then.killed_mass / now.survival)
                leg.start.timetable.density, leg.fates, leg.start.fates = scaled.timetable.density, now, now
        rounds *= not closed
        self.keeper, self.schedule = Keeper(self.legs, []), Schedule(rounds, rounds)

    def _check(self) -> float:
        """Nothing is chosen, since staying at the main fit would understate the spread."""
        self.keeper.follow(self.legs, self.rounds_done)
        self.keeper.best = self.keeper.average
        return math.nan
