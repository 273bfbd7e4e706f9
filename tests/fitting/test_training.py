"""Short trainings against exact answers. The prior scores a path error of 1, and a wrong sign scores more."""

import math
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import nsb
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from tests.cases import CASES

QUICK = {"paths": 256, "batch": 512, "steps": 20, "updates": 5, "source_updates": 5, "depth": 2, "width": 48}
PLENTY = 130_000  # enough rows to be used as they are, which saves the time of smoothing them


@cache
def case(name):
    return CASES[name]()


@cache
def fitted(name, rounds):
    return nsb.fit(case(name).problem(None if name == "paper" else PLENTY), rounds=rounds, **QUICK)


def drafted(problem, rounds, **settings):
    solver = Solver(problem, rounds=rounds, **(QUICK | settings))
    train(solver, accelerator="cpu")
    return solver.draft()


# Each bound is about two or three times what so short a training reaches.
@pytest.mark.parametrize(
    ("name", "rounds", "path", "drift"),
    [
        ("nonlinear", 36, 0.04, 0.04),
        ("rotating", 34, 0.08, 0.1),
        ("survivors_deaths", 40, 0.1, 0.15),
        ("unbalanced", 24, 0.12, 0.15),
        ("classical", 32, 0.08, 0.08),
    ],
)
def test_training_nears_the_grid_solution(name, rounds, path, drift):
    score = case(name).reference().score(drafted(case(name).problem(PLENTY), rounds, learning_rate=0.012))
    assert score.path_error < path and score.drift_error < drift


def test_the_priors_own_deaths_give_the_prior_back():
    own = case("own_deaths")
    bridge = drafted(own.problem(PLENTY), 14)
    assert own.reference().score(bridge).divergence < 0.01
    for t in (0.0, 0.002, 0.998, 1.0):  # a classifier that learns where the grid's nodes lie is off by 1 here
        x = own.living(t, 500)
        assert (bridge.killing_rate(t, x) / own.killing_rate(t, x)).log().mean().abs() < 0.25


def test_the_papers_example_is_solved_and_judged_so():
    paper, bridge = case("paper"), fitted("paper", 40)
    score, report = paper.reference().score(bridge), bridge.report
    assert score.path_error < 0.015 and score.drift_error < 0.1
    assert report.converged and not report.reasons
    assert report.kl == pytest.approx(paper.kl, rel=0.04)
    assert report.kl_lower_bound < paper.kl + 3 * report.kl_lower_bound_error
    assert report.killed_mass == pytest.approx(paper.killed_mass, abs=0.01)


def test_the_fields_are_in_the_papers_units():
    paper, bridge = case("paper"), fitted("paper", 40)
    line = torch.linspace(-1.2, 2.2, 1001, dtype=torch.float64)[:, None]
    for t in (0.0, 0.2, 0.6, 1.0):
        x = paper.living(t, 2000)
        assert (bridge.log_phi(t, x) - paper.log_phi(t, x)).abs().mean() < 0.05
        assert (bridge.log_lambda_hat(t, x) - paper.log_lambda_hat(t, x)).abs().mean() < 0.1
        gap = bridge.log_density(t, line).exp() - paper.log_density(t, line).exp()
        assert torch.trapezoid(gap.abs(), line[:, 0]) < 0.08
    assert bridge.log_phi(1.0, line).abs().max() < 1e-6


def test_particles_really_die_and_then_stay():
    paper, n = case("paper"), 20_000
    paths = fitted("paper", 40).sample(n, [0.0, 0.5, 0.75, 1.0])
    dead = paths.death_time.isfinite()
    times = paths.death_time[dead]
    assert float(dead.double().mean()) == pytest.approx(paper.killed_mass, abs=0.018)  # five standard errors
    assert len(times.unique()) == len(times) and (times < 0.32).sum() < 5
    assert float(times.mean()) == pytest.approx(2 / 3, abs=0.01)
    assert torch.equal(paths.positions[2, ~paths.alive[1]], paths.positions[1, ~paths.alive[1]])
    assert torch.equal(paths.positions[3], paths.death_place)
    assert float(paths.positions[2, paths.alive[2]].std()) == pytest.approx(
        float(paper.living(0.75, n).std()), rel=0.04
    )


def test_forecasts_have_the_exact_chance_and_places_of_survival():
    """φ(T, ·) = 1, so the chance is exp(-V (T - t)) / φ(t, x), and those who survive have moved as the prior does."""
    paper, n = case("paper"), 4000
    t = torch.tensor([0.8, 0.0, 0.97, 0.5], dtype=torch.float64)
    x = torch.cat([paper.living(float(each), 500).median(0, keepdim=True).values for each in t])
    paths = fitted("paper", 40).sample(n, starts=x, start_time=t)
    survived, moves = paths.death_time.isinf().view(4, n), paths.death_place.view(4, n) - x
    exact = (-0.3 * (1 - t) - paper.log_phi(t, x)).exp()
    assert survived.double().mean(1).tolist() == pytest.approx(exact.tolist(), abs=0.035)  # 3 standard errors and 1%
    for row, spread in enumerate(0.25 * (1 - t).sqrt()):
        standard = moves[row, survived[row]] / spread
        assert abs(standard.mean()) < 0.15 and abs(standard.std() - 1) < 0.06


def test_a_seed_fixes_a_sample():
    first, again, other = (fitted("paper", 40).sample(50, seed=seed).positions for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_origins_and_density_in_eight_dimensions():
    exact, bridge = case("mixture8"), fitted("mixture8", 40)
    assert exact.reference().score(bridge).path_error < 0.08
    t, *z = exact.problem(1).deaths.rows[0].tolist()
    mean, covariance = exact.origins(t, torch.tensor(z, dtype=torch.float64))
    origins, deviation = bridge.origins(t, z, 2000), covariance.diagonal().sqrt()
    assert ((origins.mean(0) - mean) / deviation).abs().max() < 0.25
    assert (origins.std(0) / deviation - 1).abs().max() < 0.15
    paths = bridge.origin_paths(t, z, 10)
    assert torch.allclose(paths.positions[-1], torch.tensor(z, dtype=torch.float64))
    x = exact.living(0.5, 2000)
    assert (bridge.log_density(0.5, x) - exact.log_density(0.5, x)).square().mean().sqrt() < 0.6


def test_an_unfinished_training_is_not_called_converged():
    bridge = fitted("mixture8", 4)
    assert case("mixture8").reference().score(bridge).path_error > 0.1
    assert not bridge.report.converged and any("rounds=8" in reason for reason in bridge.report.reasons)


def test_units_do_not_matter():
    paper, scale, shift, days = case("paper"), 1000.0, 1e8, 365.0
    plain = paper.problem(PLENTY)
    deaths = nsb.Deaths(plain.deaths.rows[:, 0] * days, plain.deaths.rows[:, 1:] * scale + shift, plain.killed_mass)
    prior = nsb.Prior(0.25 * scale / math.sqrt(days), 0.3 / days)
    bridge = drafted(nsb.Problem(prior, plain.starts.rows * scale + shift, deaths, days), 36)
    in_plain_units = SimpleNamespace(
        control=lambda t, x: bridge.control(t * days, x * scale + shift) * days / scale,
        killing_rate=lambda t, x: bridge.killing_rate(t * days, x * scale + shift) * days,
    )
    score = paper.reference().score(in_plain_units)
    assert score.path_error < 0.015 and score.drift_error < 0.1  # the bounds of the plain example


def test_the_offset_stays_put_over_many_coarse_rounds():
    tiny = {"paths": 32, "batch": 64, "steps": 6, "updates": 1, "source_updates": 1, "width": 8}
    offsets = drafted(case("paper").problem(), 200, **tiny)._legs[0].potentials.offsets
    assert offsets.max() - offsets.min() < 5  # if c and the classifier pull apart, this passes 15


def test_few_rows_are_not_memorised():
    exact = case("mixture16_few")
    assert exact.reference().score(drafted(exact.problem(), 60)).path_error < 0.15  # used raw, they give over 1


def test_a_non_finite_prior_stops_the_run_and_keeps_the_last_good_state():
    broken = False
    prior = nsb.Prior(1.0, 0.5, lambda t, x: x * (np.nan if broken else -1.0))
    rng = np.random.default_rng(0)
    solver = Solver(nsb.Problem(prior, rng.normal(size=40), nsb.Deaths(rng.random(20), rng.normal(size=20))), **QUICK)
    review = solver.schedule.review

    def break_after_three(history, legs):
        nonlocal broken
        broken = len(history) == 3
        review(history, legs)

    solver.schedule.review = break_after_three
    with pytest.raises(nsb.TrainingError, match="non-finite in round 4.*prior's functions") as caught:
        train(solver, accelerator="cpu")
    kept = caught.value.bridge
    assert not kept.report.converged and kept.control(0.5, [0.0, 1.0]).isfinite().all()
