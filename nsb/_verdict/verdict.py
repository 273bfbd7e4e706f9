"""From measurements to a verdict in plain words."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nsb._bridge.report import ALLOWED_SHARE, Report
from nsb._constraints.constraint import Marginal
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._verdict.advice import MORE_DATA, Training
from nsb._verdict.estimate import Estimate
from nsb._verdict.evidence import Cause, Evidence
from nsb._verdict.tolerances import allowed_distance, allowed_error, allowed_mass, allowed_mismatch
from nsb._verdict.trial import Trial

_GLANCE = 0.3  # the critic's effort, unless it finds something
_LOW, _HIGH = 0.4, 2.0  # the ends of `error_range`, over the estimated path error
_FINEST = 0.002  # a path error that no check can see, and that the high end must allow for
_SHRUNK = 6.0, 3.0  # the mismatch that the ridge may leave, at most: over its penalty, and over the cost of chance
_UNLUCKY = 1.5  # what chance costs in an unlucky sample, over what it is expected to
_UNSEEN = 5.0  # n rows hide finer shapes from the fit and from the test, worth about this over n^(3/4) nats


def judge(
    legs: Sequence[tuple[ScaledProblem, Potentials]], killed_mass: float, steps: int, training: Training, effort: float
) -> Report:
    """On fresh paths with the sampler's number of `steps`. No run passes with less than the full `effort` of 1."""
    trial = Trial(legs, killed_mass, steps, effort)
    training = replace(training, evenness=trial.evenness)
    blank = Report(converged=False, solved=False, reasons=[], rounds=training.rounds, target_killed_mass=killed_mass)
    if not all(each is None or math.isfinite(each) for each in trial.figures().values()):
        return replace(blank, reasons=[f"The process gives non-finite values. {training.advice('training')}"])
    checks = _Checks(trial, trial.evidence(_GLANCE), training)
    if checks.solved() and effort < 1:
        return judge(legs, killed_mass, steps, training, 1.0)
    if checks.solved() and checks.is_close():
        if trial.gap.error > checks.allowed / 8:
            trial.refine_gap()
        checks = _Checks(trial, trial.evidence(1.0), training)
    reasons, figures = checks.reasons(), trial.figures() | checks.figures()
    return replace(blank, converged=not reasons, solved=checks.solved(), reasons=reasons, **figures)


def _charge(mismatch: Estimate, peak_noise: float, forgiven: float = 1) -> float:
    """A mismatch costs more where σ is large, and the test cannot say where it lies. So it counts as if it were at the
    loudest place. Its standard error is `forgiven` at most once, since it would otherwise hide a large cost.
    """
    return Estimate(peak_noise * mismatch.mean, mismatch.error).at_least(forgiven)


def _few(fate: Marginal) -> str:
    rows = fate.source.raw
    if rows is not None and 2 * rows.worth < len(rows):
        return f"{fate.name} whose weights are so unequal that their {len(rows):,} rows are worth {rows.worth}"
    return f"so few {fate.name}"


class _Checks:
    """The path error in nats is estimated as (√gap + √mismatch)² + chance.

    A KL is about a squared distance. The gap is that from the model to the bridge of its own Λ, and the mismatch stands
    for that from there to the exact bridge. In an unfinished training both point the same way, so the distances add.
    Chance in the data is independent of them.

    Checks `by_rows` ask only for what these rows can show: chance is then no fault, and widens the allowance. So
    does the mismatch that the ridge leaves on purpose.

    A training that was cut short gets no benefit of the doubt: no standard error is forgiven, and no mismatch is put
    down to the ridge.
    """

    def __init__(
        self, trial: Trial, evidence: dict[Marginal, Evidence], training: Training, by_rows: bool = False
    ) -> None:
        self.trial, self.evidence, self.training, self.by_rows = trial, evidence, training, by_rows
        self.allowed = allowed_error(trial.least_kl.mean, trial.whole)
        self.mismatch, sampling_kl = Estimate(trial.counts.kl, 0.0), trial.legs[0].scaled.starts.sampling_error
        forgiven, ridge = (0, 0.0) if training.cut_short else (1, training.ridge)
        self.parts = {"gap": trial.gap.at_least(forgiven), "mass": trial.counts.kl, "shares": trial.share_gap}
        for fate in trial.fates:
            if found := evidence.get(fate):
                self.mismatch = self.mismatch.plus(found.mismatch, fate.mass)
                self.parts[fate.name] = fate.mass * _charge(found.mismatch, trial.peak_noise, forgiven)
            sampling_kl += fate.mass * max(fate.source.sampling_error, found.overfit if found else 0.0)
        ends = sum(error for name, error in self.parts.items() if name != "gap")
        self.shrunk = min(_SHRUNK[0] * ridge, _SHRUNK[1] * sampling_kl)
        unseen = sum(fate.mass * _UNSEEN / fate.source.rows**0.75 for fate in trial.fates if fate.source.rows)
        self.parts["chance"] = 0.0 if by_rows else sampling_kl + unseen
        self.excused = self.shrunk if by_rows and self.shrunk > self.allowed else 0.0
        self.allowed += by_rows * (sampling_kl + self.shrunk)
        self.total = (math.sqrt(self.parts["gap"]) + math.sqrt(ends)) ** 2 + self.parts["chance"]
        self.expected = self.parts["gap"] + max(ends, sampling_kl + unseen)  # chance shows in the mismatch too

    def _error_range(self) -> list[float]:
        """As shares of the exact KL, which is about the model's and the error together."""
        kl = self.trial.kl.mean
        ends = (_LOW, self.expected), (_HIGH, self.expected + _FINEST * kl)
        return [factor * error / max(kl + error, 1e-9) for factor, error in ends]

    def figures(self) -> dict[str, Any]:
        figures: dict[str, Any] = {
            "estimated_error": ALLOWED_SHARE * self.total / self.allowed,
            "error_range": self._error_range(),
            "rows": min((fate.source.rows for fate in self.trial.fates if fate.source.rows), default=None),
            "allowed_error": self.allowed,
            "mismatch": self.mismatch.mean,
            "mismatch_error": self.mismatch.error,
            "sampling_error": self.parts["chance"],
            "target_absorbed_mass": self.trial.wanted_absorbed,
        }
        last, counts = len(self.trial.legs) - 1, self.trial.counts
        for fate in sorted(self.evidence, key=lambda fate: fate.mass * self.evidence[fate].mismatch.mean):
            kind = "survivors" if fate.ends == "survivors" else "deaths"
            if kind == "deaths" or fate.first == last:  # of the deaths, those of the worst leg and way stand
                figures |= {f"{kind}_{name}": value for name, value in self._compared(fate).items()}
        living = {fate.first: self._compared(fate) for fate in self.trial.fates if fate.ends == "survivors"}
        figures["snapshots"] = [
            {"time": leg.scaled.end, "alive": counts.living[k].mean, "target_alive": counts.wanted[k]}
            | {"label": leg.scaled.labels[1]}
            | living[k]
            for k, leg in enumerate(self.trial.legs[:last])
        ] or None
        return figures

    def _compared(self, fate: Marginal) -> dict[str, Any]:
        found = self.evidence.get(fate)
        others = {name: getattr(found, name, None) for name in ("auc", "directions", "distance", "noise_floor")}
        return {"mismatch": found and found.mismatch.mean} | others

    def is_close(self) -> bool:
        """Whether a closer look could overturn a pass. A glance reads only a part of a mismatch."""
        charged = _charge(self.mismatch, self.trial.peak_noise)
        return charged > self.allowed / 8 or self.total - self.parts["chance"] > self.allowed / 3

    def solved(self) -> bool:
        return not self.reasons() or not _Checks(self.trial, self.evidence, self.training, by_rows=True).reasons()

    def reasons(self) -> list[str]:
        trial = self.trial
        found = [self._too_few(), *map(self._missed, trial.fates), self._wrong_way() or self._wrong_mass()]
        if self._to_blame("shares"):
            found.append(f"The sources' shares have not settled, by {self._nats(trial.share_gap)}. {self._advice()}")
        if self._to_blame("gap"):
            found.append(
                f"The control and the killing rate do not belong to one bridge: the optimality gap is "
                f"{self._nats(trial.gap.mean)}. {self._advice()}"
            )
        if self._coarse():
            found.append(
                f"Halving the time step moves the living by {-trial.mass_change.mean:+.2g} and the KL by "
                f"{trial.kl_change.mean:+.3g}. {self._advice()}"
            )
        return [reason for reason in found if reason]

    def _wrong_way(self) -> str | None:
        found, wanted = self.trial.absorbed, self.trial.wanted_absorbed
        if wanted is None or abs(found.mean - wanted) <= allowed_mass(self.trial.whole) + 2 * found.error:
            return None
        return f"The walls take {found.mean:.4g} of the mass, not {wanted:.4g}. {self._advice()}"

    def _wrong_mass(self) -> str | None:
        fault = self.trial.counts.fault(self._to_blame("mass"))
        return fault and f"{fault} {self._advice()}"

    def _too_few(self) -> str | None:
        for fate in self.trial.fates:
            if not fate.source.tested:
                return f"The data are too few to tell: no test can be made of {_few(fate)}. {MORE_DATA}"
        if self._to_blame("chance"):
            return f"The data are too few: chance in them costs about {self._nats(self.parts['chance'])}. {MORE_DATA}"
        if (unlucky := _UNLUCKY * self.parts["chance"]) > self.allowed:
            return f"The data are too few: chance in them may cost {self._nats(unlucky)}. {MORE_DATA}"
        return None

    def _missed(self, fate: Marginal) -> str | None:
        if not fate.source.tested:
            return None
        if (found := self.evidence.get(fate)) is None:
            return (
                f"Too few of the model's paths end as {fate.name} to compare them with the data. If their mass is "
                f"right, they are too rare to check. Otherwise: {self._advice()}"
            )
        advice, own = self._advice(found.cause), allowed_mismatch(self.allowed, self.trial.whole)
        if found.cause == "training" and self.allowed < self.shrunk > self.parts[fate.name]:
            advice = f"So few rows bend the prior only a part of the way. {MORE_DATA}"
        told = f"A learned test tells the model's {fate.name} from the real ones (AUC {found.auc:.2f})"
        if self._to_blame(fate.name):
            return f"{told}, which costs about {self._nats(self.parts[fate.name])}. {advice}"
        if not found.mismatch.at_least(2) <= own:
            return f"{told}: their laws are {found.mismatch.mean:.3g} nats apart, where {own:.3g} may be. {advice}"
        if not found.distance <= allowed_distance(found.noise_floor, self.excused, self.by_rows):
            return (
                f"The model's {fate.name} are at energy distance {found.distance:.3g} from the real ones, where "
                f"chance explains {found.noise_floor:.3g}. {advice}"
            )
        return None

    def _to_blame(self, part: str) -> bool:
        """Whether the estimated error is too large, and this is among its largest parts."""
        return not self.total <= self.allowed and not self.parts[part] < max(self.parts.values()) / 3

    def _coarse(self) -> bool:
        mass = self.trial.counts.allowed_change
        return not (self.trial.mass_change.within(mass, 3) and self.trial.kl_change.within(self.allowed, 3))

    def _advice(self, cause: Cause = "training") -> str:
        return self.training.advice("steps" if cause == "training" and self._coarse() else cause, self.allowed)

    def _nats(self, error: float) -> str:
        return f"{error:.3g} nats, against {self.allowed:.3g} allowed in all"
