"""Each kind of failure is caught and blamed on its cause. An untrained process stands for one stopped early."""

import json
import math
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

import nsb
from nsb._fitting.solver import Solver
from nsb._plots import difference
from nsb._plots.scene import Scene
from nsb._util.draws import Draws
from nsb._verdict.advice import Training
from nsb._verdict.estimate import Estimate
from nsb._verdict.evidence import Evidence
from nsb._verdict.trial import Trial
from nsb._verdict.verdict import _Checks


def untrained(problem, rounds=8):
    """With no experts, so that it is the prior, but for the times of its deaths."""
    solver = Solver(problem, rounds=rounds, steps=12, paths=64, width=16, depth=2)
    scaled, solver.scaled = (
        solver.scaled,
        [replace(leg, deaths=blank(leg.deaths), survivors=blank(leg.survivors)) for leg in solver.scaled],
    )
    solver.prepare()
    solver.scaled = scaled
    return solver


def blank(source):
    return source and replace(source, factors=None)


def judged(solver):
    return solver.finish().report


@torch.no_grad()
def tried(solver, mass=0.4):
    return Trial(list(zip(solver.scaled, solver.state.keeper.best, strict=True)), mass, steps=24, effort=1)


def offsets(solver, leg=0):
    return solver.state.keeper.best[leg].start.offsets


def dying(n, mass=0.4, shift=0.0, killing=0.3):
    """With no shift, the deaths of a Brownian motion whose killing does not depend on its place."""
    rng = np.random.default_rng(0)
    t = rng.beta(3, 3, n)
    deaths = nsb.Deaths(t, shift + rng.normal(size=n) * np.sqrt(1 + t), mass)
    return nsb.Problem(nsb.Prior(1.0, killing), rng.normal(size=4000), deaths, horizon=1)


def says(report, *words):
    return any(all(word in reason for word in words) for reason in report.reasons)


@pytest.mark.parametrize("killing", [0.3, 1e-6])
def test_a_constant_killing_rate_does_not_change_the_verdict(killing):
    problem = dying(6000, shift=0.8, killing=killing)
    early, late = judged(untrained(problem)), nsb.fit(problem).report
    assert says(early, "deaths", "rounds=") and early.allowed_error < 0.03, early
    assert late.converged, late
    assert late.least_kl == pytest.approx(0.27, abs=0.04) and (late.kl > 4) == (killing < 0.01)


def test_a_mass_that_seems_wrong_is_counted_again():
    solver = untrained(dying(4000))
    right, wrong = tried(solver), tried(solver, mass=0.5)
    assert right.counts.fault(to_blame=False) is None and "not 0.5" in wrong.counts.fault(to_blame=False)
    assert len(wrong.legs[0].measured["killed"]) == pytest.approx(4 * len(right.legs[0].measured["killed"]), abs=2)


@pytest.fixture
def trial():
    return tried(untrained(dying(4000)))


def test_a_run_that_was_cut_short_gets_no_benefit_of_the_doubt(trial):
    evidence = {fate: Evidence(Estimate(0.05, 0.01), "training", 0.0, 0.6, None, 0.0, 0.01) for fate in trial.fates}
    whole, short = (
        _Checks(trial, evidence, Training([], 24, 0.01, 16, ridge=0.01, cut_short=cut), by_rows=True)
        for cut in (False, True)
    )
    assert (whole.parts["deaths"], short.parts["deaths"]) == pytest.approx((0.4 * 0.04, 0.4 * 0.05))
    assert short.allowed < whole.allowed


def test_a_sample_that_could_be_unlucky_does_not_converge(trial):
    checks = _Checks(trial, {}, Training([], 24, 0.01, 16))
    checks.total = 0.0
    for margin, warned in ((1.2, True), (2.0, False)):
        checks.allowed = margin * checks.parts["chance"]
        assert any("chance in them may cost" in reason for reason in checks.reasons()) == warned


def test_a_closer_look_halves_the_error_of_the_gap():
    solver = untrained(dying(4000))
    with torch.no_grad():
        solver.state.keeper.best[0].phi.forms[:2, 0] = 0.5  # a tilt: a wrong curvature gives the gap heavy tails
        trial = tried(solver)
        rough = trial.gap
        trial.refine_gap()
    assert trial.gap.mean == pytest.approx(rough.mean, abs=4 * rough.error)
    assert 0.3 < trial.gap.error / rough.error < 0.8


def test_rare_deaths_are_judged_on_their_own_scale():
    misplaced = judged(untrained(dying(4000, mass=0.01, shift=2.0)))
    assert misplaced.mismatch < 0.02 and says(misplaced, "learned test", "deaths")

    solver = untrained(dying(4000, mass=0.01))
    offsets(solver).add_(math.log(1.6))
    report = judged(solver)
    assert report.killed_mass < 0.02 and says(report, "of the mass, not 0.01")


@pytest.mark.parametrize("rows", [20, 200])
def test_too_few_rows_are_called_so(rows):
    report = judged(untrained(dying(rows)))
    assert says(report, "too few", "more rows") and not says(report, "too few", "Train longer")
    assert report.solved == (rows == 200)  # 20 are too few for any test


def test_a_curve_that_smoothing_erased_is_found_and_drawn():
    """The survivors lie on a ring in two of six columns, and have the covariance that the prior gives them."""
    rng, n, units = np.random.default_rng(0), 6000, np.array([1, 1000, 1, 1, 0.01, 1])
    ends, angles = rng.normal(size=(n, 6)), rng.uniform(0, 2 * np.pi, n)
    ends[:, [1, 4]] = 1.4 * np.column_stack([np.cos(angles), np.sin(angles)]) + 0.14 * ends[:, [1, 4]]
    starts = 0.6 * rng.normal(size=(n, 6))
    problem = nsb.Problem(nsb.Prior(0.8 * units), starts * units, survivors=ends * units, killed_mass=0.0)
    solver = untrained(problem, rounds=40)
    (leg,) = solver.scaled

    def gaussian(n):
        return Draws(torch.ones(n), leg.dynamics.units.inward(torch.randn(n, 6) * torch.tensor(units)))

    solver.scaled = [replace(leg, survivors=replace(leg.survivors, draw=gaussian))]
    report = judged(solver)
    assert says(report, "survivors", "Smoothing") and not says(report, "learned test", "Train longer")
    assert report.survivors_auc > 0.7 and report.survivors_distance < 3 * report.survivors_noise_floor + 0.01
    directions = np.array(json.loads(json.dumps(asdict(report)))["survivors_directions"])
    assert np.square(directions[:, 1:] * units)[:, [1, 4]].sum(1) == pytest.approx(1, abs=0.1)

    scene = Scene.of(solver.draft(), problem)
    figure = difference.draw(difference.sides(scene, report), scene.time, problem.columns)
    data, model = (np.linalg.norm(axes.collections[0].get_offsets(), axis=1) for axes in figure.axes[:2])
    assert data.std() < 0.25 and model.std() > 0.5


def test_one_missed_snapshot_is_named():
    """The prior meets every law here but the second snapshot's, and kills as many as it should up to the first."""
    rng, prior = np.random.default_rng(0), nsb.Prior(1.0, 0.3)
    starts, *living = (rng.normal(0, math.sqrt(1 + t), 3000) for t in (0, 0.3, 0.6, 1))
    living[1] = rng.choice([-1.2, 1.2], 3000) + 0.4 * rng.normal(size=3000)
    snapshots, alive = dict(zip((0.3, 0.6, 1), living, strict=True)), {0.3: 0.9, 0.6: 0.8, 1: 0.7}
    solver = untrained(nsb.Problem(prior, starts, snapshots=snapshots, alive=alive))
    report = judged(solver)
    assert says(report, "learned test", "living at time 0.6") and not says(report, "0.3 from")
    assert [each["auc"] > 0.6 for each in report.snapshots] == [False, True] and not says(report, "of the mass")

    offsets(solver, 1).add_(1)
    assert says(judged(solver), "of the mass by time 0.6, not 0.2")


@pytest.mark.parametrize("known", ["times", "places"])
def test_half_known_deaths_are_judged_by_the_known_half(known):
    rng = np.random.default_rng(0)
    times = rng.random(4000)
    places = rng.normal(size=4000) * np.sqrt(1 + times)
    deaths = nsb.Deaths(times, None, 0.1) if known == "times" else nsb.Deaths(None, places, 0.1)
    solver = untrained(nsb.Problem(nsb.Prior(1.0, 0.1), rng.normal(size=4000), deaths))
    assert judged(solver).deaths_auc < 0.54

    if known == "times":
        offsets(solver).add_(torch.linspace(-3, 1.5, len(offsets(solver))))
    else:
        (leg,) = solver.scaled
        solver.scaled = [replace(leg, starts=replace(leg.starts, draw=lambda n: Draws(*map(abs, leg.starts.draw(n)))))]
    report = judged(solver)
    assert says(report, "learned test", "deaths")
    assert [weight != 0 for weight in report.deaths_directions[0]] == [known == "times", known == "places"]


def test_a_process_that_is_not_finite_has_no_figures():
    solver = untrained(dying(100))
    offsets(solver).fill_(math.nan)
    report = judged(solver)
    assert says(report, "non-finite") and report.kl is None
