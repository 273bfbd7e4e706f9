"""nsb.fit against exact answers. The prior scores a path error of 1, and a wrong sign scores more."""

import math
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

import nsb
from tests.cases import CASES
from tests.commands import trained

QUICK = {"paths": 256, "batch": 512, "steps": 20, "depth": 2, "width": 48}
ROWS = 20_000


@cache
def case(name):
    return CASES[name]()


@cache
def fitted(name):
    return nsb.fit(case(name).problem(None if name == "paper" else ROWS))


# Here and below, each bound is two or three times the usual error.
@pytest.mark.parametrize(("name", "bound"), [("classical", 0.006), ("mixture8", 0.02), ("unbalanced", 0.03)])
def test_the_defaults_reach_the_exact_bridge(name, bound):
    score, bridge = case(name).reference().score(fitted(name)), fitted(name)
    assert score.path_error < bound and score.drift_error < 2 * bound and bridge.report.converged


def test_training_stops_at_once_where_the_closed_form_is_right_and_goes_on_where_it_is_not():
    assert fitted("classical").report.rounds <= 18 and fitted("unbalanced").report.rounds >= 40


@pytest.mark.parametrize(
    ("name", "rounds", "bound"), [("nonlinear", 40, 0.015), ("rotating", 27, 0.05), ("survivors_deaths", 61, 0.06)]
)
def test_a_few_rounds_mend_the_closed_form_of_another_prior(name, rounds, bound):
    bridge = trained(case(name).problem(ROWS), rounds=rounds, paths=384, batch=512)
    assert case(name).reference().score(bridge).path_error < bound and bridge.report.rounds == rounds


def test_the_priors_own_deaths_give_the_prior_back():
    own = case("own_deaths")
    bridge = trained(own.problem(ROWS), rounds=14, paths=384, batch=512)
    assert own.reference().score(bridge).divergence < 0.01
    for t in (0.0, 0.002, 0.998, 1.0):  # a classifier that learns where the grid's nodes lie is off by 1 here
        x = own.living(t, 500)
        assert (bridge.killing_rate(t, x) / own.killing_rate(t, x)).log().mean().abs() < 0.25


def test_the_papers_example_is_solved_and_judged_so():
    paper, bridge = case("paper"), fitted("paper")
    score, report = paper.reference().score(bridge), bridge.report
    assert score.path_error < 0.0015 and score.drift_error < 0.002
    assert report.converged and not report.reasons
    assert report.kl == pytest.approx(paper.kl, rel=0.04)
    assert report.kl_lower_bound < paper.kl + 3 * report.kl_lower_bound_error
    assert report.killed_mass == pytest.approx(paper.killed_mass, abs=0.01)


def test_the_fields_are_in_the_papers_units():
    paper, bridge = case("paper"), fitted("paper")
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
    paths = fitted("paper").sample(n, [0.0, 0.5, 0.75, 1.0])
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
    paths = fitted("paper").sample(n, starts=x, start_time=t)
    survived, moves = paths.death_time.isinf().view(4, n), paths.death_place.view(4, n) - x
    exact = (-0.3 * (1 - t) - paper.log_phi(t, x)).exp()
    assert survived.double().mean(1).tolist() == pytest.approx(exact.tolist(), abs=0.035)  # 3 standard errors and 1%
    for row, spread in enumerate(0.25 * (1 - t).sqrt()):
        standard = moves[row, survived[row]] / spread
        assert abs(standard.mean()) < 0.15 and abs(standard.std() - 1) < 0.06


def test_a_seed_fixes_a_sample():
    first, again, other = (fitted("paper").sample(50, seed=seed).positions for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_origins_and_density_in_eight_dimensions():
    exact, bridge = case("mixture8"), fitted("mixture8")
    t, *z = exact.problem(1).deaths.rows[0].tolist()
    mean, covariance = exact.origins(t, torch.tensor(z, dtype=torch.float64))
    origins, deviation = bridge.origins(t, z, 2000), covariance.diagonal().sqrt()
    assert ((origins.mean(0) - mean) / deviation).abs().max() < 0.25
    assert (origins.std(0) / deviation - 1).abs().max() < 0.15
    paths = bridge.origin_paths(t, z, 10)
    assert torch.allclose(paths.positions[-1], torch.tensor(z, dtype=torch.float64))
    x = exact.living(0.5, 2000)
    assert (bridge.log_density(0.5, x) - exact.log_density(0.5, x)).square().mean().sqrt() < 0.6


def test_origins_of_many_deaths_at_once_are_each_ones_own():
    exact, bridge = case("mixture8"), fitted("mixture8")
    deaths = exact.problem(6).deaths.rows
    for (t, *z), origins in zip(deaths.tolist(), bridge.origins(deaths[:, 0], deaths[:, 1:], 100), strict=True):
        mean, covariance = exact.origins(t, torch.tensor(z, dtype=torch.float64))
        assert ((origins.mean(0) - mean).square() / covariance.diagonal()).mean() < 0.1  # chance gives about 0.02


def test_a_death_with_no_time_gets_the_times_of_those_who_die_there():
    """In the paper's example those are 1/3 + 2/3 u at every place, where u has the density 1 − cos 2πu."""
    times = fitted("paper").origin_paths(None, [0.3, 0.6], 64, [0.0]).death_time.view(2, -1)
    assert times.mean(1).tolist() == pytest.approx([2 / 3] * 2, abs=0.02)
    assert times.std(1).tolist() == pytest.approx([0.1205] * 2, abs=0.025)


def test_an_unfinished_training_is_not_called_converged():
    bridge = nsb.fit(case("nonlinear").problem(ROWS), rounds=2)
    assert case("nonlinear").reference().score(bridge).path_error > 0.1
    assert not bridge.report.converged and any("rounds=4" in reason for reason in bridge.report.reasons)


def test_units_do_not_matter():
    paper, scale, shift, days = case("paper"), 1000.0, 1e8, 365.0
    plain = paper.problem(ROWS)
    deaths = nsb.Deaths(plain.deaths.rows[:, 0] * days, plain.deaths.rows[:, 1:] * scale + shift, plain.killed_mass)
    prior = nsb.Prior(0.25 * scale / math.sqrt(days), 0.3 / days)
    bridge = trained(nsb.Problem(prior, plain.starts.rows * scale + shift, deaths, days))
    in_plain_units = SimpleNamespace(
        control=lambda t, x: bridge.control(t * days, x * scale + shift) * days / scale,
        killing_rate=lambda t, x: bridge.killing_rate(t * days, x * scale + shift) * days,
    )
    score = paper.reference().score(in_plain_units)
    assert score.path_error < 0.015 and score.drift_error < 0.1


def test_few_rows_are_not_memorised():
    exact = case("mixture16_few")
    assert exact.reference().score(trained(exact.problem())).path_error < 0.1  # a network on the raw rows gives over 1


def small_problem(drift):
    rng = np.random.default_rng(0)
    return nsb.Problem(
        nsb.Prior(1.0, 0.5, drift), rng.normal(size=400), nsb.Deaths(rng.random(200), rng.normal(size=200))
    )


def test_a_non_finite_prior_stops_the_run_and_keeps_the_last_good_state():
    rounds = []
    problem = small_problem(lambda t, x: x * (np.nan if len(rounds) == 3 else -1.0))
    with pytest.raises(nsb.TrainingError, match="non-finite in round 4.*prior's functions") as caught:
        nsb.fit(problem, rounds=6, callbacks=LambdaCallback(on_train_epoch_end=lambda *_: rounds.append(0)), **QUICK)
    kept = caught.value.bridge
    assert not kept.report.converged and kept.control(0.5, [0.0, 1.0]).isfinite().all()


def test_a_round_that_ruins_the_networks_is_undone():
    def ruin(trainer, solver):
        if solver.rounds_done == 5:
            solver.legs[0].phi.forms.data += 10

    bridge = nsb.fit(
        small_problem(lambda t, x: -x), rounds=10, callbacks=LambdaCallback(on_train_epoch_end=ruin), **QUICK
    )
    kls, rates = ([each[key] for each in bridge.history] for key in ("kl", "learning_rate"))
    assert kls[5] > 10 and max(kls[6:]) < 1 and rates[5] == 0 and rates[6] < 0.6 * rates[4]
    assert bridge.report.optimality_gap < 0.05
