"""The grid solver and the static bridge, against each other and against an independent solution."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import nsb
from tests.cases import CASES
from tests.grid import Grid
from tests.static import StaticBridge, energy_distance
from tests.truth.blend import Blend
from tests.truth.gridded import GridCase


@cache
def solved(name):
    return CASES[name]()


def test_the_papers_example_matches_an_independent_solver():
    expected = json.loads((Path(__file__).parent / "paper_example.json").read_text())
    case = solved("paper")
    table = {key: np.array([point[key] for point in expected["points"]]) for key in expected["points"][0]}
    t, x = table["t"], table["x"][:, None]
    found = {
        "log_phi": case.log_phi(t, x),
        "control": case.control(t, x)[:, 0],
        "alive_density": case.log_density(t, x).exp(),
        "log_lambda_hat": case.log_lambda_hat(t, x),
        "killing_rate": case.killing_rate(t, x),
    }
    # Four times the reference's own grid error.
    for key, values in found.items():
        np.testing.assert_allclose(values, table[key], atol=2e-3, rtol=0, err_msg=key)
    assert case.solution.killed_mass == pytest.approx(expected["killed_mass"], abs=1e-6)
    assert case.kl == pytest.approx(expected["kl"], rel=2e-3)
    assert case.reference().drift_kl == pytest.approx(expected["kl_drift_part"], rel=2e-3)


def _changing_prior():
    prior = nsb.Prior(
        sigma=lambda t, x: 0.7 + 0.2 * torch.sin(x + 3 * t[:, None]),
        killing=lambda t, x: 0.3 + t * x[:, 0].cos() ** 2,
        drift=lambda t, x: torch.sin(2 * x) - t[:, None] * x,
    )
    deaths = Blend((1, stats.beta(4, 4, 0.2, 0.8), stats.norm(0.5, 0.4)))
    return GridCase(prior, Grid(((-4, 4),), (320,), 80), Blend((1, stats.norm(0, 0.5))), deaths, mass=0.7)


def _correlated_prior():
    prior = nsb.Prior([[0.9, 0], [-0.3, 0.8]], 0.4, nsb.LinearDrift([[-0.2, -0.3], [0.3, -0.2]]))
    starts = Blend((1, stats.norm(0, 0.6), stats.norm(0, 0.6)))
    deaths = Blend((1, stats.beta(4, 4, 0.2, 0.8), stats.norm(0.4, 0.6), stats.norm(-0.2, 0.6)))
    return GridCase(prior, Grid(((-4, 4),) * 2, (96, 96), 80), starts, deaths, mass=0.7)


@pytest.mark.parametrize("make", [_changing_prior, _correlated_prior])
def test_the_grid_is_of_second_order(make):
    case = make()
    coarse, middle, fine = (replace(case, grid=case.grid.scaled(factor)).kl for factor in (0.25, 0.5, 1))
    # The next term of the error, on the coarsest grid, is what moves the estimate off 2.
    assert np.log2((coarse - middle) / (middle - fine)) == pytest.approx(2, abs=0.2)


GRIDDED = [name for name, make in CASES.items() if type(make()) is GridCase]


@pytest.mark.parametrize("name", sorted(set(GRIDDED) - {"own_deaths", "paper_draws"}))
def test_each_case_is_resolved_and_poses_its_own_data(name):
    case = solved(name)
    reference = case.reference()
    score = reference.score(replace(case, grid=case.grid.scaled(0.5)))
    # These errors are squares, so halving a second-order grid multiplies them by 16. The half grid alone is within
    # what the full one has to judge.
    assert score.path_error < (2e-4 if case.dim == 1 else 1e-3)
    assert score.drift_error < 2e-3
    # The dual formula against Girsanov's, whose quadrature has 166 places at each time.
    assert reference.kl == pytest.approx(case.kl, rel=0.01)

    n = 20_000
    problem = case.problem(n, seed=1)
    assert problem.killed_mass == pytest.approx(case.solution.killed_mass, abs=1e-6)
    grid, solution = case.solution.grid, case.solution
    events = np.column_stack([grid.times.repeat(len(grid.points)), np.tile(grid.points, (len(grid.times), 1))])
    between = zip(problem.snapshots.values(), solution.living[grid.jumps], strict=True)
    for points, nodes, weights in [
        (problem.starts, grid.points, solution.living[0]),
        (problem.deaths, events, (grid.durations[:, None] * solution.deaths).ravel()),
        (problem.survivors, grid.points, solution.living[-1]),
        *((points, grid.points, living) for points, living in between),
    ]:
        if points is not None:
            seen = points.rows[0].isfinite()
            gap = points.rows.mean(0) - torch.from_numpy(weights @ nodes / weights.sum())
            assert (gap.abs() < 4.5 * points.rows.std(0) / n**0.5)[seen].all()  # standard errors
    alive = solution.living[grid.jumps].sum(1) * grid.widths.prod()
    assert list(problem.alive.values()) == pytest.approx(alive, abs=2 / n**0.5)  # at least 4 standard errors


def test_the_priors_own_deaths_give_the_prior_back():
    own = CASES["own_deaths"]()
    dying = own.solution.deaths

    def density(t, z):
        t, z = np.broadcast_arrays(t, z)
        return own.grid.interpolate(dying, t.ravel(), z.reshape(-1, 1)).reshape(t.shape)

    # The solver is told the deaths, and not that they are the prior's. Its KL is a squared interpolation error.
    assert abs(replace(own, deaths=density, mass=own.killed_mass).kl) < 1e-6
    deaths = own.problem(20_000).deaths.rows.numpy()
    mean_time = own.grid.integral(dying * own.grid.times[:, None]) / own.killed_mass
    assert deaths[:, 0].mean() == pytest.approx(mean_time, abs=4 * deaths[:, 0].std() / 20_000**0.5)


@pytest.mark.parametrize("name", ["paper", "paper_all", "small_noise"])
def test_the_grid_agrees_with_static_transport(name):
    case = solved(name)
    low, high = (0, 1) if name.startswith("paper") else (-2, 2)
    places = low + (high - low) * (np.arange(80) + 0.5) / 80
    t, z = (axis.ravel() for axis in np.meshgrid((np.arange(30) + 0.5) / 30, places))
    weights = case.starts(places)
    deaths = nsb.Deaths(t, z, case.mass, weights=case.deaths(t, z))
    static = StaticBridge.of(nsb.Problem(case.prior, places, deaths, start_weights=weights))

    # A start survives with probability exp(-V T) phi(T, .) / phi(0, x). The tolerance is the midpoint rule's error.
    survival = np.exp(-case.prior.killing - case.log_phi(0.0, places[:, None]).numpy()) * (case.mass < 1)
    assert np.abs(static.plan[:, -1] - survival * weights / weights.sum()).sum() < 1e-3
    # Two samples of 50,000 from one law are further apart than 0.0123 once in 1,000.
    assert stats.ks_2samp(static.living(0.6, 50_000)[:, 0], case.living(0.6, 50_000, 1)[:, 0]).statistic < 0.0123


def test_resampling_predicts_the_distance_between_independent_data_sets():
    case = solved("paper")

    def bridge(seed):
        return StaticBridge.of(case.problem(40, seed))

    pairs = 40
    predicted = np.concatenate([bridge(i).sampling_noise([0.5], pairs=1, n=500, seed=i) for i in range(pairs)])
    found = [energy_distance(*(bridge(i).living(0.5, 500, i) for i in (j, j + pairs))) for j in range(pairs)]
    error = np.sqrt((np.var(predicted) + np.var(found)) / pairs)
    assert predicted.mean() == pytest.approx(np.mean(found), abs=3 * error)
    assert predicted.mean() > 3 * predicted.std() / pairs**0.5


def test_the_static_bridge_refuses_a_prior_that_is_not_brownian():
    with pytest.raises(ValueError, match="Brownian"):
        StaticBridge.of(CASES["nonlinear"]().problem(100))
