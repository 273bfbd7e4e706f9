"""From measurements to a verdict in plain words. docs/verdict.md gives the calibration of the thresholds."""

import math
from typing import Any

from nsb._bridge.report import Report
from nsb._samples.scaled_problem import ScaledProblem
from nsb._samples.smoothing import FEWEST
from nsb._util.draws import Draws
from nsb._verdict.measurements import Estimate, Measurements, energy_test, mismatch

TOLERANCE = 0.08  # of the KL from the prior, for the sum of the errors that can be measured
_NEGLIGIBLE = 0.01  # nats, so that a bridge equal to its prior can pass
_MASS_TOLERANCE = 0.01
_LEAST_SAMPLE_SHARE = 0.02


def judge(
    scaled: ScaledProblem,
    measured: Measurements,
    halved: Measurements,
    *,
    rounds: int,
    steps: int,
    learning_rate: float,
) -> Report:
    """`halved` has half the time step of `measured`. The settings of the training go into the advice."""
    fates = scaled.fates
    killed, kl = Estimate.of(measured["killed"]), Estimate.of(measured["kl"])
    bound, gap = measured.lower_bound(scaled.deaths, scaled.survivors), float(measured["gap"].mean())
    sample_share = float(measured["raw_w"].mean().square() / measured["raw_w"].square().mean())
    mass_change, kl_change = Estimate.of(halved["killed"]).plus(killed, -1), Estimate.of(halved["kl"]).plus(kl, -1)
    allowed = max(TOLERANCE * min(kl.mean, max(bound.mean + 3 * bound.error, 0)), _NEGLIGIBLE)
    longer = f"Train longer (rounds={2 * rounds}) or more gently (learning_rate={learning_rate / 2:.2g})."

    reasons: list[str] = []
    figures: dict[str, Any] = {}
    unmatched, scarcity = Estimate(0.0, 0.0), scaled.starts.sampling_error
    for name, source, ends, mass in (
        ("deaths", scaled.deaths, measured.deaths, fates.killed_mass),
        ("survivors", scaled.survivors, measured.survivors, fates.survival),
    ):
        if source is None:
            continue
        scarcity += mass * source.sampling_error
        unmatched = unmatched.plus(mismatch(Draws.join(ends), source), mass)
        if source.held_out is None:
            reasons.append(f"With under {FEWEST} {name}, none could be held out to check the fit. Give more data.")
            continue
        distance, floor = energy_test(Draws.join(ends), source.held_out.to(ends[0].x))
        figures |= {f"{name}_distance": distance, f"{name}_noise_floor": floor}
        if not distance <= 3 * floor + 0.01:
            reasons.append(
                f"The model's {name} are at energy distance {distance:.3g} from held-out {name}, where chance "
                f"explains {floor:.3g}. {longer} If the prior can hardly reach them, raise sigma or mend its drift."
            )

    if not abs(killed.mean - fates.killed_mass) <= _MASS_TOLERANCE + 2 * killed.error:
        reasons.append(f"The model kills {killed.mean:.3f} of the mass, not {fates.killed_mass:.3f}. {longer}")
    errors = [
        (gap, f"The control and the killing rate do not yet belong to one bridge (optimality gap {{}}). {longer}"),
        (max(unmatched.mean - unmatched.error, 0), f"The ends of the paths miss the data by {{}}. {longer}"),
        (scarcity, "The data are too few: chance in them costs about {}. Give more rows, or fewer columns."),
    ]
    total = sum(error for error, _ in errors)
    if not total <= allowed:
        reasons += [
            text.format(f"{error:.3g} nats, against a KL of {kl.mean:.3g}")
            for error, text in errors
            if not error < total / 4
        ]
    spread = kl.plus(bound, -1)
    if not abs(spread.mean) <= 2 * allowed + 3 * spread.error:
        cause = "fits its training data better than held-out data" if spread.mean > 0 else "falls short of the data"
        reasons.append(
            f"The KL is {kl.mean:.3g} but its bound from held-out data is {bound.mean:.3g}, so the model {cause}. "
            + ("Give more rows, or use a smaller network." if spread.mean > 0 and total <= allowed else longer)
        )
    if not sample_share >= _LEAST_SAMPLE_SHARE and not gap <= allowed / 2:
        reasons.append(f"A few paths carry all the weight (effective sample {sample_share:.1%}). {longer}")
    if not (
        abs(mass_change.mean) <= _MASS_TOLERANCE + 3 * mass_change.error
        and abs(kl_change.mean) <= allowed + 3 * kl_change.error
    ):
        reasons.append(
            f"Halving the time step moves the killed mass by {mass_change.mean:+.3f} and the KL by "
            f"{kl_change.mean:+.3g}. Use finer steps (steps={2 * steps})."
        )

    figures |= {
        "estimated_error": TOLERANCE * total / allowed,
        "killed_mass": killed.mean,
        "killed_mass_error": killed.error,
        "kl": kl.mean,
        "kl_error": kl.error,
        "kl_lower_bound": bound.mean,
        "kl_lower_bound_error": bound.error,
        "optimality_gap": gap,
        "effective_sample_share": sample_share,
        "mismatch": unmatched.mean,
        "mismatch_error": unmatched.error,
        "sampling_error": scarcity,
        "half_step_killed_mass_change": mass_change.mean,
        "half_step_kl_change": kl_change.mean,
    }
    if not all(map(math.isfinite, figures.values())):
        reasons, figures = [f"The trained process gives non-finite values. {longer}"], {}
    return Report(
        converged=not reasons, reasons=reasons, rounds=rounds, target_killed_mass=fates.killed_mass, **figures
    )
