"""Running the simulations and the comparisons on which the verdict rests."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from nsb._constraints.constraint import Marginal
from nsb._constraints.posed import constraints_of
from nsb._constraints.shares import share_gap
from nsb._process.ensemble import Ensemble
from nsb._process.potentials import Potentials
from nsb._process.simulation import simulate
from nsb._process.start import Fates
from nsb._samples.arrivals import begun_by
from nsb._samples.probes import peak_noise
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.draws import Draws, Sample
from nsb._verdict.estimate import Estimate
from nsb._verdict.evidence import FEWEST_ENDS, Evidence, examine, mean_potential
from nsb._verdict.gap import at_zero_step
from nsb._verdict.headcounts import Count, Shares, headcounts, living_so_far
from nsb._verdict.measurements import Measurements
from nsb._verdict.seams import seam_gaps

_PATHS, _STEPS = 4096, 96  # for the killed mass and the KL, at full effort; more steps get fewer paths
_ENDS = 2000, 15_000  # of each fate: the fewest and the most, and otherwise three for each tested row
_MOST_PATHS = 30_000  # that are simulated to get them
_BATCH = 1024
_AGAIN = 3  # times as many paths more, where a figure is too rough to decide on
_SLIGHT = 0.002


class Trial:
    """The whole process. A leg's figures count by the share of the particles that begin it.

    A later leg begins from the model's own arrivals.
    """

    def __init__(
        self, legs: Sequence[tuple[ScaledProblem, Potentials]], killed_mass: float, steps: int, effort: float
    ) -> None:
        self.legs: list[_LegTrial] = []
        self.effort = effort
        for scaled, potentials in legs:
            if self.legs:
                before = self.legs[-1]
                arrivals = Sample(before.ends("survivors", _PATHS, effort).to(torch.zeros((), dtype=torch.float32)))
                scaled = begun_by(arrivals, before.scaled, scaled)
            self.legs.append(
                _LegTrial(scaled, potentials, steps, max(round(_PATHS * effort * min(_STEPS / steps, 1)), 256))
            )
        self.peak_noise = max(peak_noise(scaled.dynamics, scaled.probes) for scaled, _ in legs)
        constraints = constraints_of([leg.scaled for leg in self.legs])
        self.fates = [each for each in constraints if isinstance(each, Marginal) and each.mass]
        self.whole = Fates(killed_mass, True, any(fate.ends == "survivors" for fate in self.fates), 1.0)
        self.counts = self._counted()
        self.kl, self.least_kl, self.bound, self.kl_change = (
            Estimate.total((getattr(leg, name), leg.scaled.alive) for leg in self.legs)
            for name in ("kl", "least_kl", "bound", "kl_change")
        )
        at_seams = seam_gaps([leg.scaled for leg in self.legs], [leg.potentials for leg in self.legs])
        self.seam_gap = Estimate.total((Estimate.of(gaps), 1.0) for gaps in at_seams)
        self.bound = self.bound.plus(self.seam_gap, -2)
        self.share_gap = share_gap(*legs[0])
        self.absorbed = Estimate.total((leg.absorbed, leg.scaled.alive) for leg in self.legs)
        known = (
            all(scaled.absorbed and not scaled.absorbed.pooled for scaled, _ in legs) or self.legs[0].measured.obstacles
        )
        self.wanted_absorbed = sum(scaled.alive * scaled.fates.otherwise for scaled, _ in legs) if known else None
        finely_living = living_so_far([leg.finely_living for leg in self.legs])[-1]
        self.mass_change = self.counts.living[-1].plus(finely_living, -1)

    def _counted(self) -> Shares:
        """A count's standard error can be as large as its allowance, so one that fails is made more precise."""
        if self.effort == 1 and headcounts([leg.count for leg in self.legs], self.whole).fault(to_blame=False):
            for leg in self.legs:
                leg.measure(_AGAIN * leg.paths)
                leg.tally()
        return headcounts([leg.count for leg in self.legs], self.whole)

    @property
    def gap(self) -> Estimate:
        return Estimate.total((leg.gap, leg.scaled.alive) for leg in self.legs).plus(self.seam_gap)

    def refine_gap(self) -> None:
        for leg in self.legs:
            leg.measure_twins(_AGAIN * leg.paths // 4)

    @property
    def evenness(self) -> float:
        """The least effective number of families in a leg, over their number."""
        sizes = [leg.measured["living"] for leg in self.legs if leg.scaled.fates.branches]
        return min((float(each.mean() ** 2 / each.square().mean()) for each in sizes if each.mean() > 1), default=1.0)

    def figures(self) -> dict[str, Any]:
        on_walls = {"absorbed_mass": self.absorbed.mean} if self.legs[0].scaled.dynamics.prior.walls.deadly else {}
        return {
            **on_walls,
            **self.counts.figures(),
            "kl": self.kl.mean,
            "kl_error": self.kl.error,
            "least_kl": self.least_kl.mean,
            "kl_lower_bound": self.bound.mean,
            "kl_lower_bound_error": self.bound.error,
            "optimality_gap": self.gap.at_least(0),
            "optimality_gap_error": self.gap.error,
            "effective_sample_share": min(leg.measured.sample_share() for leg in self.legs),
            "half_step_killed_mass_change": self.mass_change.mean,
            "half_step_kl_change": self.kl_change.mean,
        }

    def evidence(self, critic: float) -> dict[Marginal, Evidence]:
        """For each fate of which both sides have enough rows. The `critic` has this share of its full effort."""
        found = {}
        for fate in self.fates:
            if not fate.source.tested:
                continue
            legs = [self.legs[k] for k in fate.legs]
            shares = [leg.scaled.alive * leg.killed.mean + 1e-300 for leg in legs]
            count = max(round(critic * min(3 * fate.source.tested, _ENDS[1])), _ENDS[0])
            model = _pooled([leg.ends(fate.ends, count, self.effort) for leg in legs], shares)
            if len(model.t) >= FEWEST_ENDS:
                finer = _pooled([leg.halved.ends[fate.ends].draw() for leg in legs], shares)
                found[fate] = examine(legs[0].potentials, fate, model, finer, self.effort * critic)
        return found


class _LegTrial:
    """Takes independent paths with the sampler's number of `steps`, and adds twins at that time step and at half."""

    def __init__(self, scaled: ScaledProblem, potentials: Potentials, steps: int, paths: int) -> None:
        self.scaled, self.potentials, self.steps, self.paths = scaled, potentials, steps, paths
        self.measured = measured = Measurements(potentials)
        self.measure(paths)
        self.tally()
        self.whole, self.halved = (Measurements(potentials, twins=True) for _ in range(2))
        self.measure_twins(paths // 4)
        self.kl = Estimate.of(measured["kl"])
        self.least_kl, self.bound = measured.least_kl(), self._lower_bound()
        self.finely_living = Estimate.of(self.halved["living"])
        self.kl_change = self.halved.least_kl().plus(self.least_kl, -1)

    def measure(self, paths: int) -> None:
        for _ in range(batches := math.ceil(paths / _BATCH)):
            self.measured.add(self._simulate(paths // batches, self.steps))

    def measure_twins(self, paths: int) -> None:
        """So many at the sampler's time step, and as many at half of it."""
        for twins, steps in ((self.whole, self.steps), (self.halved, 2 * self.steps)):
            for _ in range(batches := math.ceil(paths / _BATCH)):
                twins.add(self._simulate(paths // (2 * batches), steps, copies=2))

    @property
    def gap(self) -> Estimate:
        return at_zero_step(self.whole["gap"], self.halved["gap"])

    def tally(self) -> None:
        """Count the dead and the living among the paths so far."""
        scaled, measured = self.scaled, self.measured
        self.killed = Estimate.of(measured["killed"])
        self.absorbed = Estimate.of(measured["crashed" if measured.obstacles else "absorbed"])
        on_walls = 0.0 if scaled.absorbed is None or scaled.absorbed.pooled else self.absorbed.mean
        living, born = Estimate.of(measured["living"]), float(measured["born"].mean())
        self.count = Count(scaled, self.killed, on_walls, living, born)

    def ends(self, kind: str, count: int, effort: float) -> Draws:
        """About so many. A rare fate takes more paths."""
        ends, paths = self.measured.ends[kind], len(self.measured["kl"])
        wanted = effort * min(_MOST_PATHS, paths * count / max(len(ends.draw().t), 1))
        self.measure(_BATCH * round((wanted - paths) / _BATCH))
        return ends.draw()

    def _simulate(self, starts: int, steps: int, copies: int = 1) -> Ensemble:
        times = self.potentials.grid(steps)
        return simulate(self.potentials, self.scaled.draw_starts(self.potentials, starts).repeated(copies), times)

    def _lower_bound(self) -> Estimate:
        """The dual at the learned Λ, which no process with the true ends can undercut. Seen rows overstate it."""
        optimism = self.scaled.optimism / max(self.scaled.alive, 1e-300)
        bound = Estimate(-optimism, 0.0).plus(self.measured.log_start(), -1)
        for each in constraints_of([self.scaled]):
            # With no rows, Λ is one constant, which the model's own deaths show.
            rows = each.judged(4096) if isinstance(each, Marginal) else self.measured.ends[each.ends].draw()
            bound = bound.plus(mean_potential(self.potentials, each, rows), each.share(self.scaled))
        return bound


def _pooled(parts: list[Draws], shares: list[float]) -> Draws:
    """As many rows as these proportions allow. A part with a slight share does not hold the others back."""
    if len(parts) == 1:
        return parts[0]
    pairs = list(zip(parts, shares, strict=True))
    rows = min((len(part.t) / share for part, share in pairs if share > _SLIGHT * sum(shares)), default=0)
    return Draws.join([part.at(torch.randperm(len(part.t))[: round(rows * share)]) for part, share in pairs])
