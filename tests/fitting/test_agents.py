"""Agents with momentum: a singular noise, ends in some coordinates, costs and obstacles."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal

import nsb
from tests.commands import TINY as TINY_KEYS
from tests.commands import train, trained

TINY = {"rounds": 3, "paths": 64, "batch": 64, "steps": 8, "updates": 2, "source_updates": 2, "width": 8}
BRIEF = {"rounds": 27, "paths": 384, "steps": 24, "width": 32}
CARRIED = nsb.LinearDrift([[0, 1], [0, 0]])
RNG = np.random.default_rng(0)
STARTS = pd.DataFrame(RNG.normal(0, 0.3, (80, 2)), columns=["x", "v"])
TIMES, PLACES = RNG.uniform(0.5, 1, 50), RNG.normal(1, 0.2, 50)


def test_survivors_known_by_their_place_alone_give_the_exact_control_of_the_velocity():
    """With φ(T) = exp(x), φ is exp(x + (1 − t) v) up to a factor, so the control is (0, 1 − t).

    It moves the mean place by 1/3, and leaves its variance at 0.09 + 0.09 + 1/3.
    """
    rng = np.random.default_rng(0)
    starts, ends = rng.normal(0, 0.3, (8000, 2)), rng.normal(1 / 3, (0.18 + 1 / 3) ** 0.5, 8000)
    problem = nsb.Problem(nsb.Prior([[0], [1]], drift=CARRIED), starts, survivors=ends, survivor_coordinates=[0])
    bridge = trained(problem, **BRIEF | {"rounds": 40, "steps": 12})
    paths = bridge.sample(2000, [0.2, 0.7])
    for t, x in zip((0.2, 0.7), paths.positions, strict=True):
        control = bridge.control(t, x)
        assert not control[:, 0].any() and (control[:, 1] - (1 - t)).square().mean().sqrt() < 0.15
    assert bridge.log_phi(1, [[0.5, -1], [0.5, 2]]).diff().abs() < 1e-6


def test_deaths_known_by_their_place_alone_are_met_whatever_the_velocity():
    rng = np.random.default_rng(0)
    deaths = nsb.Deaths(rng.beta(8, 3, 3000), rng.normal(0.8, 0.3, 3000), mass=0.6, coordinates=["x"])
    starts = pd.DataFrame(rng.normal(0, 0.3, (3000, 2)), columns=["x", "v"])
    bridge = nsb.fit(nsb.Problem(nsb.Prior([0, 2], 0.5, CARRIED), starts, deaths), **BRIEF)
    paths = bridge.sample(5000)
    places = paths.death_place[paths.death_time.isfinite(), 0]
    assert [len(places) / 5000, places.mean(), places.std()] == pytest.approx([0.6, 0.8, 0.3], abs=0.06)
    at = 0.7, [[0.8, 0.0], [0.8, 2.0]]
    assert (bridge.killing_rate(*at).log() + bridge.log_phi(*at)).diff().abs() < 1e-4  # that is log VΛ
    assert bridge.origins(0.7, [0.8, 1.5], 20).shape == (20, 2)


def test_the_living_density_under_momentum_is_kolmogorov_s_gaussian():
    """The bridge is its prior. By the time t, the velocity has carried its variance and its noise into the place."""
    starts = np.random.default_rng(0).normal(0, 0.3, (8000, 2))
    problem = nsb.Problem(nsb.Prior([0, 1], 0.5, CARRIED), starts, killed_mass=1 - np.exp(-0.5))
    bridge, t = trained(problem, rounds=12, steps=12, width=32, learning_rate=1e-6), 0.7
    both = 0.09 * t + t**2 / 2
    exact = multivariate_normal(cov=[[0.09 * (1 + t**2) + t**3 / 3, both], [both, 0.09 + t]], seed=0)
    x = exact.rvs(500)
    errors = bridge.log_density(t, x).numpy() - (exact.logpdf(x) - 0.5 * t)
    assert np.sqrt(np.mean(errors**2)) < 0.15


def test_a_quadratic_cost_gives_the_control_of_riccati_s_equation():
    """For c = 2x² the control is −2x tanh 2(1 − t), and the optimum from 0 is ½ log cosh 2."""
    prior = nsb.Prior(1.0, cost=lambda t, x: 2 * x[:, 0] ** 2)
    bridge = nsb.fit(nsb.Problem(prior, [0.0], killed_mass=0), **BRIEF)
    x = torch.linspace(-0.6, 0.6, 7)
    assert bridge.control(0.5, x)[:, 0].tolist() == pytest.approx((-2 * x * np.tanh(1)).tolist(), abs=0.1)
    assert bridge.report.kl == pytest.approx(np.log(np.cosh(2)) / 2, rel=0.07)


def test_a_wall_that_no_noise_crosses_kills_by_contact_and_the_verdict_says_how_many(tmp_path):
    prior = nsb.Prior([0, 3], 0.5, CARRIED, [nsb.Wall.plane([1, 0], -1)])
    problem = nsb.Problem(prior, STARTS, nsb.Deaths(TIMES, PLACES, coordinates=[0]))
    nsb.fit(problem, **TINY | {"learning_rate": 1e-6}).save(tmp_path)
    bridge = nsb.load(tmp_path)
    paths = bridge.sample(4000)
    assert (paths.positions[paths.alive][:, 0] > -1).all()
    assert paths.death_place[paths.on_wall, 0].tolist() == pytest.approx([-1] * int(paths.on_wall.sum()))
    assert bridge.report.absorbed_mass == pytest.approx(float(paths.on_wall.double().mean()), abs=0.06)
    assert any("The walls take" in reason for reason in bridge.report.reasons)
    assert "deaths" in nsb.figures(bridge, problem)


def test_any_shape_of_sigma_keeps_its_covariance():
    t, x = torch.zeros(3).double(), torch.zeros(3, 2).double()
    for sigma in (torch.tensor([[0.0], [2.0]]), torch.tensor([[1.0, 2, 3], [0, 1, 1]])):
        for given in (sigma, lambda t, x, sigma=sigma: sigma.expand(len(x), -1, -1)):
            found = nsb.Prior(given).sigma_at(t, x)
            assert torch.allclose(found @ found.mT, (sigma @ sigma.T).double())


def test_the_command_leaves_the_lacking_columns_free_once_a_key_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    STARTS.to_csv("starts.csv", index=False)
    pd.DataFrame({"t": TIMES, "x": PLACES}).to_csv("deaths.csv", index=False)
    pd.DataFrame({"v": PLACES[:30]}).to_csv("survivors.csv", index=False)
    (tmp_path / "own.py").write_text("def cost(t, x):\n    return x[:, 1] ** 2\n")
    files = [f"problem.{name}={name}.csv" for name in ("starts", "deaths", "survivors")]
    keys = (
        "problem=table",
        *files,
        "problem.horizon=1",
        "prior=linear",
        "prior.matrix=[[0,1],[0,0]]",
        "prior.sigma=[0,2]",
    )
    keys += "prior.cost=own.py:cost", *TINY_KEYS, "rounds=2", "logger=none", "out=run", "resume=true"
    assert train(*keys).status == 2
    result = train(*keys, "problem.free=true", "replicates=1", "figures=true")
    assert result.status == 0 and "could not" not in result.err, result.err
    assert "The deaths lack v" in result.out and "The survivors lack x" in result.out
    assert train(*keys, "problem.free=true").status == 0
    with pytest.raises(nsb.InputError, match="cost"):
        nsb.load("run")


def _posed(sigma=(0, 1), drift=CARRIED, walls=None, coordinates=(0,), places=PLACES):
    return nsb.Problem(nsb.Prior(sigma, 0.5, drift, walls), STARTS, nsb.Deaths(TIMES, places, coordinates=coordinates))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sigma": [0, 0]}, "positive in some coordinate"),
        ({"drift": None, "places": PLACES + 2}, "cannot reach the deaths: no noise moves 'x'"),
        ({"drift": None, "sigma": [[1], [1]], "places": np.c_[PLACES, -3 * PLACES], "coordinates": None}, "a mix of"),
        ({"coordinates": ["y"]}, r"one of \['x', 'v'\], or its index from 0, but got 'y'"),
        ({"coordinates": [0, "x"]}, "must be distinct"),
        ({"coordinates": [0, 1]}, "have 1 columns, but 2 coordinates"),
        ({"walls": [nsb.Wall.plane([-1, 0], -1)]}, "deaths lie on or beyond a wall that no noise crosses"),
        ({"walls": [nsb.Wall.plane([1, 0], -2, absorbing=False)]}, "must all absorb"),
    ],
)
def test_faults_are_named(options, cause):
    with pytest.raises(nsb.InputError, match=cause):
        _posed(**options)
