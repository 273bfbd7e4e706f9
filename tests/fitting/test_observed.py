"""Short trainings with half-known deaths and snapshots, against exact answers."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from scipy.stats import spearmanr

import nsb
from nsb._samples.scaled_problem import scale
from tests.cases import CASES
from tests.commands import SETTINGS, trained
from tests.fitting.test_lightning import interrupt
from tests.fitting.test_training import QUICK, ROWS
from tests.fixtures.make import evaluate

MEANS, VARIANCES, TIMES = [0.0, 1.0, 0.5], [1.0, 0.8, 1.5], [0.0, 1.0, 3.0]
SIGMA = 0.8


def normal(k):
    return torch.distributions.Normal(torch.tensor([MEANS[k]]), VARIANCES[k] ** 0.5)


def covariance(k):
    """Between the ends of the leg k, in the Gaussian bridge."""
    noise = SIGMA**2 * (TIMES[k + 1] - TIMES[k])
    return (math.sqrt(4 * VARIANCES[k] * VARIANCES[k + 1] + noise**2) - noise) / 2


@cache
def gaussian_chain():
    problem = nsb.Problem(nsb.Prior(SIGMA), normal(0), horizon=3, snapshots={1: normal(1), 3: normal(2)})
    return nsb.fit(problem, rounds=12)


# Each bound is two or three times what so short a training reaches.
@pytest.mark.parametrize(
    ("name", "rounds", "bound"), [("places_only", 35, 0.03), ("times_only", 25, 0.02), ("snapshots_alive", 20, 0.025)]
)
def test_training_nears_the_grid_solution(name, rounds, bound):
    case = CASES[name]()
    bridge = trained(case.problem(ROWS), rounds=rounds, **QUICK)
    assert case.reference().score(bridge).path_error < bound


def moments(x):
    """Of a Gaussian along the last axis, by its quantiles, since so short a training may leave a few strays."""
    low, middle, high = x.quantile(x.new_tensor([0.1587, 0.5, 0.8413]), dim=-1)
    return middle.tolist(), ((high - low) / 2).square().tolist()


def test_paths_meet_each_snapshot_and_keep_their_memory_across_it():
    """The bounds are what costs a KL of 0.01."""
    bridge, through = gaussian_chain(), covariance(0) * covariance(1) / VARIANCES[1]
    x = bridge.sample(20_000, TIMES).positions[..., 0]
    assert moments(x) == (pytest.approx(MEANS, abs=0.15), pytest.approx(VARIANCES, rel=0.2))
    correlation = 2 * math.sin(math.pi / 6 * spearmanr(x[0], x[2]).statistic)
    assert correlation == pytest.approx(through / VARIANCES[2] ** 0.5, abs=0.07)
    (snapshot,) = bridge.report.snapshots
    assert (snapshot["time"], snapshot["alive"]) == (1, 1) and snapshot["auc"] < 0.55


def test_forecasts_and_origins_cross_a_snapshot():
    bridge, through = gaussian_chain(), covariance(0) * covariance(1) / VARIANCES[1]
    ends = bridge.sample(4000, [3.0], starts=[[1.0], [2.0]], start_time=[0, 1]).positions.view(2, -1)
    assert moments(ends)[0] == pytest.approx([0.5 + through, 0.5 + covariance(1) / VARIANCES[1]], abs=0.15)
    mean, variance = moments(bridge.origins(3.0, [2.0], 2000)[:, 0])
    assert mean == pytest.approx(1.5 * through / VARIANCES[2], abs=0.15)
    assert variance == pytest.approx(1 - through**2 / VARIANCES[2], rel=0.2)


def combined(kind, share=0.8):
    rng = np.random.default_rng(0)
    starts, places, first, last = rng.normal([0, 10], 0.5, (4, 20, 2))
    times = np.linspace(0.1, 2, 20)
    deaths, alive = {
        "censored": (nsb.Deaths(times, places, censored=np.r_[times, [2.0] * 20]), None),
        "censored times": (nsb.Deaths(times, None, censored=np.r_[times, [2.0] * 20]), None),
        "places": (nsb.Deaths(None, places, 0.4), {0.7: share}),
    }[kind]
    return nsb.Problem(nsb.Prior(1.0, 0.3), starts, deaths, 2, snapshots={0.7: first, 2: last}, alive=alive)


@cache
def fitted(kind):
    return nsb.fit(combined(kind), **SETTINGS)


@pytest.mark.parametrize("kind", ["censored", "censored times", "places"])
def test_the_kinds_combine_and_are_saved(kind, tmp_path, rough_density):
    problem, bridge = combined(kind), fitted(kind)
    bridge.save(tmp_path)
    assert bridge.survival([0.7, 2]).tolist() == pytest.approx([problem.alive[0.7], 1 - problem.killed_mass], abs=0.06)
    again = nsb.load(tmp_path)
    assert (evaluate(again), again.report) == (evaluate(bridge), bridge.report)
    assert torch.equal(again.sample(50).positions, bridge.sample(50).positions)


def test_legs_that_share_a_network_resume_to_the_same_bridge(tmp_path, rough_density):
    with pytest.raises(KeyboardInterrupt):
        nsb.fit(combined("places"), out=tmp_path, callbacks=LambdaCallback(on_train_epoch_end=interrupt), **SETTINGS)
    with pytest.raises(nsb.InputError, match="the snapshots have changed"):
        nsb.fit(combined("places", share=0.9), out=tmp_path, resume=True, **SETTINGS)
    assert evaluate(nsb.fit(combined("places"), out=tmp_path, resume=True, **SETTINGS)) == evaluate(fitted("places"))


@pytest.mark.parametrize("known", ["times", "places"])
def test_counts_of_half_known_deaths_fill_their_cells(known):
    centres = [0.25, 0.75]
    deaths = nsb.Deaths(*((centres, None) if known == "times" else (None, centres)), 0.5, weights=[1e5, 3e5])
    deaths.cell = torch.tensor([[0.5, 0.0] if known == "times" else [0.0, 0.5]] * 2, dtype=torch.float64)
    (leg,) = scale(nsb.Problem(nsb.Prior(1.0, 0.3), [0.0], deaths), effort=0.05)
    t, x = leg.deaths.draw(20_000)
    drawn = t if known == "times" else leg.dynamics.units.outward(x)[:, 0]
    assert (drawn.histc(8, 0, 1) / len(t)).tolist() == pytest.approx([1 / 16] * 4 + [3 / 16] * 4, abs=0.012)
