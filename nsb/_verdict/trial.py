"""Running the simulations and the comparisons on which the verdict rests."""

import math
from typing import Any

from nsb._process.ensemble import Ensemble, simulate
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.draws import Draws
from nsb._verdict.estimate import Estimate
from nsb._verdict.evidence import FEWEST_ENDS, Evidence, Fate, examine, log_lambda
from nsb._verdict.gap import at_zero_step
from nsb._verdict.measurements import Measurements

_ENDS = 15_000  # of each fate, wanted at full effort
_PATHS = 60_000  # and the most that are simulated to get them
_BATCH = 1024


class Trial:
    """Takes independent paths with the sampler's number of `steps`, and adds twins at that time step and at half."""

    def __init__(self, scaled: ScaledProblem, measured: Measurements, steps: int) -> None:
        self.scaled, self.measured, self.steps, self.potentials = scaled, measured, steps, measured.potentials
        given = ("deaths", scaled.fates.killed_mass), ("survivors", scaled.fates.survival)
        self.fates = [Fate(name, mass, source) for name, mass in given if mass and (source := getattr(scaled, name))]
        paths = len(measured["kl"])
        whole, self.halved = self._twins(paths // 4, steps), self._twins(paths // 2, 2 * steps)
        self.gap = at_zero_step(whole["gap"], self.halved["gap"])
        self.killed, self.kl = Estimate.of(measured["killed"]), Estimate.of(measured["kl"])
        self.excess_mass = Estimate(self.killed.mean - scaled.fates.killed_mass, self.killed.error)
        self.mass_kl = _coin_kl(scaled.fates.killed_mass, self.killed.mean)
        self.least_kl, self.bound = measured.least_kl(), self._lower_bound()
        self.mass_change = Estimate.of(self.halved["killed"]).plus(self.killed, -1)
        self.kl_change = self.halved.least_kl().plus(self.least_kl, -1)

    def figures(self) -> dict[str, Any]:
        return {
            "killed_mass": self.killed.mean,
            "killed_mass_error": self.killed.error,
            "kl": self.kl.mean,
            "kl_error": self.kl.error,
            "least_kl": self.least_kl.mean,
            "kl_lower_bound": self.bound.mean,
            "kl_lower_bound_error": self.bound.error,
            "optimality_gap": self.gap.at_least(0),
            "optimality_gap_error": self.gap.error,
            "effective_sample_share": self.measured.sample_share(),
            "half_step_killed_mass_change": self.mass_change.mean,
            "half_step_kl_change": self.kl_change.mean,
        }

    def evidence(self, effort: float) -> dict[Fate, Evidence]:
        """For each fate of which both sides have enough rows."""
        found = {}
        for fate in self.fates:
            if fate.source.held_out is not None and len((model := self._ends(fate, effort)).t) >= FEWEST_ENDS:
                finer = self.halved.ends[fate.name].draw()
                found[fate] = examine(self.potentials, fate, fate.source.held_out, model, finer, effort)
        return found

    def _ends(self, fate: Fate, effort: float) -> Draws:
        """A rare fate takes more paths."""
        ends, paths = self.measured.ends[fate.name], len(self.measured["kl"])
        wanted = min(_PATHS * effort, paths * _ENDS * effort / max(len(ends.draw().t), 1))
        for _ in range(round((wanted - paths) / _BATCH)):
            self.measured.add(self._simulate(_BATCH, self.steps))
        return ends.draw()

    def _twins(self, paths: int, steps: int) -> Measurements:
        twins, batches = Measurements(self.potentials, twins=True), math.ceil(paths / _BATCH)
        for _ in range(batches):
            twins.add(self._simulate(paths // (2 * batches), steps, copies=2))
        return twins

    def _simulate(self, starts: int, steps: int, copies: int = 1) -> Ensemble:
        times = self.potentials.grid(steps)
        return simulate(self.potentials, self.scaled.starts.draw(starts).x.to(times).repeat(copies, 1), times)

    def _lower_bound(self) -> Estimate:
        """The dual at the learned Λ, which no process with the true ends can undercut."""
        bound, mass = Estimate(0.0, 0.0).plus(self.measured.log_start(), -1), self.scaled.fates.killed_mass
        if mass and self.scaled.deaths is None:  # Λ is then one constant, which the model's own deaths show
            bound = bound.plus(log_lambda(self.potentials, "deaths", self.measured.ends["deaths"].draw()), mass)
        for fate in self.fates:
            rows = fate.source.draw(4096) if fate.source.held_out is None else fate.source.held_out
            bound = bound.plus(log_lambda(self.potentials, fate.name, rows), fate.mass)
        return bound


def _coin_kl(wanted: float, found: float) -> float:
    """The KL between the data's and the model's chances of dying."""
    return max(sum(p * math.log(p / max(q, 1e-12)) for p, q in ((wanted, found), (1 - wanted, 1 - found)) if p), 0.0)
