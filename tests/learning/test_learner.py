"""What the learner finds in tracks whose law is known."""

import numpy as np
import pandas as pd
import pytest
import torch

import nsb
from benchmarks.forecasts import of_prior
from tests.learning.known import HORIZON, errors, known_tracks, values


def test_the_drift_the_full_noise_and_the_killing_rate_are_found_from_uneven_steps():
    prior = nsb.Prior.from_tracks(known_tracks(3, 1500), horizon=HORIZON)
    drift, noise, killing = errors(prior, known_tracks(3, 200, seed=1))
    # The best linear drift is off by 0.44, the diagonal of the true σσᵀ by 0.48, and the best constant V by 0.66.
    assert drift < 0.3 and noise < 0.15 and killing < 0.3


def test_smooth_tracks_get_the_noise_with_which_they_spread():
    """Velocities that are hidden, and forget themselves in a time of 1."""
    rng, n, steps, dt = np.random.default_rng(0), 400, 100, 0.1
    velocity = [rng.normal(size=n)]
    for _ in range(steps):
        velocity.append(np.exp(-dt) * velocity[-1] + (1 - np.exp(-2 * dt)) ** 0.5 * rng.normal(size=n))
    x = np.cumsum(velocity, 0) * dt + rng.normal(0, 10, n)
    frame = {"id": np.tile(np.arange(n), steps + 1), "t": np.arange(steps + 1).repeat(n) * dt, "x": x.flatten()}
    prior = nsb.Prior.from_tracks(frame, horizon=9.9)
    assert prior.killing == 0
    starts = torch.from_numpy(x[0, :, None])
    moves = of_prior(prior, 10)(starts, 0, [3.0], 10).places[0, ..., 0] - starts
    # Single increments would give 0.3. No diffusion is right at every lag: σ² is 0.74 at a lag of 1, and 1.6 at 5.
    assert float(moves.var()) == pytest.approx(2 * (3 - 1 + np.exp(-3)), rel=0.25)


def test_the_prior_follows_a_change_of_units(hasty):
    frame = known_tracks(2, 40)
    other = frame.assign(t=3600 * frame.t, x1=1e7 + 1e3 * frame.x1, x2=1e-4 * frame.x2)
    drift, noise, killing = values(nsb.Prior.from_tracks(other, horizon=3600 * HORIZON), other)
    lengths = torch.tensor([1e3, 1e-4], dtype=torch.float64)
    converted = drift * 3600 / lengths, noise * 3600 / lengths.outer(lengths), killing * 3600
    for found, wanted in zip(converted, values(nsb.Prior.from_tracks(frame, horizon=HORIZON), frame), strict=True):
        torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-3)  # single precision, through 20 steps


def test_coordinates_that_are_constant_or_repeat_another_still_get_noise(hasty):
    frame = known_tracks(1, 40).assign(twice=lambda f: 2 * f.x1, still=7.0)
    noise = values(nsb.Problem.from_tracks(frame, "learned", horizon=HORIZON).prior, frame)[1]
    correlations = noise / noise.diag().outer(noise.diag()).sqrt()
    assert 0.9 < correlations[0, 1] < 0.999 and torch.linalg.eigvalsh(correlations).min() > 1e-3


def test_nothing_is_extrapolated_past_the_tracks(hasty):
    frame = known_tracks(1, 40)
    prior, edge = nsb.Prior.from_tracks(frame, horizon=HORIZON), frame.x1.max()
    x = torch.tensor([[edge - 1], [edge], [edge + 1], [1e30]], dtype=torch.float64, requires_grad=True)
    drift = prior.drift_at(torch.ones(4), x)[:, 0]
    assert drift[0] != drift[2] == drift[3]
    assert torch.autograd.grad(drift.sum(), x)[0][[0, 2, 3], 0].ne(0).tolist() == [True, False, False]


def test_bare_endpoints_count_in_the_problem_and_not_in_the_prior(hasty):
    whole, bare = known_tracks(1, 30), known_tracks(1, 100, seed=1, seen=0).assign(id=lambda f: f.id + 30)
    options = {"horizon": HORIZON, "max_gap": 10}
    alone, both = (nsb.Problem.from_tracks(each, "learned", **options) for each in (whole, pd.concat([whole, bare])))
    assert len(both.starts.rows) == 130
    assert both.prior.sigma.equal(alone.prior.sigma)
    with pytest.raises(nsb.InputError, match="at least 8 tracks with three rows or more.* 0 among 100"):
        nsb.Prior.from_tracks(bare, **options)


def test_learning_neither_depends_on_the_callers_state_nor_changes_it(hasty):
    frame = known_tracks(1, 30)
    first = values(nsb.Prior.from_tracks(frame, horizon=HORIZON), frame)
    state = torch.manual_seed(5).get_state()
    with torch.inference_mode():
        prior = nsb.Prior.from_tracks(frame, horizon=HORIZON)
    assert torch.get_rng_state().equal(state)
    assert all(map(torch.equal, first, values(prior, frame)))
