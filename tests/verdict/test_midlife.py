import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import nsb
from nsb._data import STORMS, read_tracks_problem
from nsb._fitting.solver import Solver
from nsb._verdict.midlife import energy_distance, mean_distance, midlife_score, prior_living
from tests import static


@pytest.fixture(scope="module")
def storms():
    return read_tracks_problem(STORMS, "storm", "day", ["lon", "lat"], 16.0, holdout=0.2)


@pytest.fixture(scope="module")
def bridge(storms):
    """Untrained, and with a poor prior, so that its distances stand well above their noise."""
    problem = nsb.Problem(nsb.Prior(3.0, 0.1), storms.starts[:7], killed_mass=0.8, horizon=16)
    return Solver(problem, steps=4, width=8).draft()


@pytest.mark.parametrize("shift", [0, 1e8])
def test_small_samples_have_exactly_the_defined_distance(shift):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(300, 3)) + shift, rng.normal(0.5, 2, (40, 3)) + shift
    assert energy_distance(x, y) == pytest.approx(static.energy_distance(x, y), rel=1e-7)


@pytest.mark.parametrize("rows", [300, 2500])
def test_blocks_agree_with_all_pairs_even_if_the_rows_are_sorted(rows):
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.normal(size=(4000, 1)), 0), np.sort(rng.normal(0.5, 1, (rows, 1)), 0)
    # The pairs that are left out matter only at second order: about 1 over the rows of a block.
    assert energy_distance(x, y) == pytest.approx(static.energy_distance(x, y), abs=0.004)


def test_a_time_with_nobody_alive_is_left_out():
    x, y = np.array([[0.0], [1.0]]), np.array([[3.0], [5.0]])
    assert mean_distance([x, x], [y, y[:1]]) == (2 * 3.5 - 1 - 2, [4.0, None])
    assert mean_distance([x[:0]], [y]) == (None, [None])


SIGMA = torch.tensor([[2.0, 0.0], [1.0, 1.0]])


@pytest.mark.parametrize("sigma", [SIGMA, lambda t, x: SIGMA.to(x).expand(len(x), 2, 2), SIGMA.diag()])
def test_the_prior_alone_has_its_known_law(storms, sigma):
    weighted = replace(storms, starts=np.array([[1e8, 0.0], [0.0, 0.0]]), start_weights=np.array([1.0, 0.0]))
    prior = nsb.Prior(sigma, killing=lambda t, x: t / 40, drift=[1.0, -2.0])
    covariance = (SIGMA @ SIGMA.T).numpy() if callable(sigma) or sigma.ndim == 2 else np.diag([4.0, 1.0])
    for t, living in zip((2, 4, 6, 8), prior_living(prior, weighted, 4000), strict=True):
        # Each tolerance is about four standard errors.
        assert len(living) / 4000 == pytest.approx(np.exp(-(t**2) / 80), abs=0.03)
        assert living.mean(0) == pytest.approx([1e8 + t, -2 * t], abs=0.2 * t**0.5)
        assert np.cov(living.T) / t == pytest.approx(covariance, abs=0.5)


def test_the_score_matches_an_independent_one(storms, bridge):
    score = json.loads(json.dumps(midlife_score(bridge, storms), allow_nan=False))
    assert score["times"] == [2, 4, 6, 8]

    rng, paths = np.random.default_rng(0), bridge.sample(4000, score["times"], seed=1)
    fixes = pd.read_csv(STORMS)
    fixes = fixes[fixes.day < fixes.groupby("storm").day.transform("max")]
    held_out = fixes[fixes.storm.isin(storms.tracks.labels[storms.held_out])]
    for i, day in enumerate(score["times"]):
        model = paths.positions[i, paths.alive[i]].numpy()
        prior = rng.choice(storms.starts, 3000) + 3 * day**0.5 * rng.normal(size=(3000, 2))
        for key, living, real in (("", model, fixes), ("held_out_", model, held_out), ("prior_", prior, fixes)):
            expected = static.energy_distance(living, real.loc[real.day == day, ["lon", "lat"]].to_numpy())
            # Other random draws give a standard error of about 0.15 times the root of the distance.
            assert score[f"{key}by_time"][i] == pytest.approx(expected, abs=0.4 * expected**0.5)
    for key in ("", "held_out_", "prior_"):
        assert score[f"{key}energy_distance"] == pytest.approx(np.mean(score[f"{key}by_time"]))


def test_there_is_no_score_without_positions_in_mid_life(storms, bridge, tmp_path):
    (tmp_path / "ends.csv").write_text("id,t,x,y\na,0,0,0\na,12,1,1\nb,0,2,2\nb,16,3,3\n")
    assert midlife_score(bridge, read_tracks_problem(tmp_path / "ends.csv")) == {}
    assert midlife_score(bridge, replace(storms, tracks=None, held_out=None)) == {}
