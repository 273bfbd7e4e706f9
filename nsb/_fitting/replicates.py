"""Short fits to resampled data, whose spread about the main fit gives its error bars."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nsb._bridge.saved_leg import pack_potentials
from nsb._fitting.beginning import beginnings
from nsb._fitting.dual import Keeper
from nsb._fitting.hosting import Guests
from nsb._fitting.schedule import Schedule
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._problem.problem import Problem
from nsb._problem.resampling import Resampled
from nsb._util.errors import InputError
from nsb._util.random import stream
from nsb._util.workers import side_by_side

_ASCENT = 6  # rounds of a closed form
_FEWEST, _SHARE = 8, 1 / 4  # of the rounds that begin from the main fit, and of that fit's own


def replicates(main: Solver, problem: Problem, numbers: range, device: torch.device) -> Iterator[list[dict[str, Any]]]:
    """Packed, a few at a time. Each depends only on the main fit and on its number."""
    best: Any = main.keeper.best
    legs = [pack_potentials(leg) | {"units": leg.dynamics.units} for leg in best]
    if numbers and "experts" not in legs[0]["potentials"]:
        raise InputError("replicates cannot begin from a run that an earlier nsb trained; change out=")
    seed, settings = main.seed % 2**64, asdict(main.settings) | {"network": main.make}
    anchors, rounds = main.anchors, max(round(_SHARE * main.rounds_done), min(_FEWEST, main.rounds_done))

    def fit(number: int) -> dict[str, Any]:
        rng = np.random.default_rng([seed, number])
        with stream(own := int(rng.integers(2**63)), "start"), torch.enable_grad():
            solver = _Replica(Resampled(problem, rng), own, legs, anchors, rounds, settings)
            if not solver.is_done:
                train(solver, **Guests(None, None).trainer_options(device))
        return solver.draft()._as_replicate().pack()  # noqa: SLF001 (it is no part of a bridge's interface)

    return side_by_side(fit, numbers, "the replicates")


class _Replica(Solver):
    """Its closed form is fitted anew, since a few rounds would move it too little. Its networks are the main fit's."""

    def __init__(
        self,
        problem: Problem,
        seed: int,
        legs: list[dict],
        anchors: list[Tensor],
        rounds: int,
        settings: dict[str, Any],
    ) -> None:
        self.units = [leg["units"] for leg in legs]
        super().__init__(problem, seed, **settings)
        self.legs, self.anchors, shared = self._unpacked(legs), anchors, len(self._sharing()) > 1
        shape, most = self.settings.shape(problem.dim), min(self.settings.rounds, _ASCENT)
        closed = self.exact and not shared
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
        self.keeper = Keeper(self.legs, [])
        self.schedule = Schedule(0 if closed else rounds, rounds)

    def _check(self) -> float:
        """Nothing is chosen, since staying at the main fit would understate the spread."""
        self.keeper.follow(self.legs, self.rounds_done)
        self.keeper.best = self.keeper.average
        return math.nan
