"""Resampled problems vary as much as new samples would, and only in what the rows decide."""

import numpy as np
import pytest
import torch

import nsb
from nsb._problem.resampling import Resampled

PRIOR, N = nsb.Prior(1.0, 0.5), 400
RNG = np.random.default_rng(0)
STARTS, LIVES, LOST = RNG.normal(size=N), RNG.exponential(1.5, N), RNG.exponential(1.0, N).clip(max=1)
DEAD, SEEN = LIVES < 1, LIVES < LOST
DEATHS = LIVES[DEAD], STARTS[DEAD] + 1
TABLES = {"x": STARTS}, {"t": LIVES, "x": STARTS + 1}
TRACKS = {"id": np.tile(np.arange(N), 2), "t": np.r_[0 * LIVES, LIVES], "x": np.r_[STARTS, STARTS + 1]}


def redrawn(problem, count=300):
    return [Resampled(problem, np.random.default_rng(k)) for k in range(count)]


def grid():
    counts, times, places = np.histogram2d(*DEATHS, bins=4, range=[(0, 1), (-5, 7)])
    return nsb.Problem(PRIOR, STARTS, nsb.Deaths.from_counts(times, places, counts))


@pytest.mark.parametrize(
    "pose",
    [
        lambda: nsb.Problem(PRIOR, STARTS, nsb.Deaths(*DEATHS)),
        lambda: nsb.Problem(PRIOR, STARTS, nsb.Deaths(LIVES, STARTS)),
        lambda: nsb.Problem(PRIOR, STARTS, nsb.Deaths(None, DEATHS[1])),
        lambda: nsb.Problem(PRIOR, STARTS, survivors=STARTS[~DEAD]),
        lambda: nsb.Problem(PRIOR, [0.0], nsb.Deaths([0.5], [1.0], weights=[DEAD.sum()]), start_weights=[N]),
        lambda: nsb.Problem.from_tables(*TABLES, prior=PRIOR, horizon=1),
        lambda: nsb.Problem.from_tracks(TRACKS, PRIOR, horizon=1, survivors=True),
        grid,
    ],
)
def test_a_counted_mass_has_the_binomial_spread(pose):
    masses, mass = [each.killed_mass for each in redrawn(pose())], DEAD.mean()
    error = np.sqrt(mass * (1 - mass) / N)
    # Four standard errors of 300 draws, for their mean and for their deviation.
    assert np.mean(masses) == pytest.approx(mass, abs=0.23 * error) and np.std(masses) == pytest.approx(error, rel=0.17)


def test_a_censored_mass_has_greenwood_s_spread():
    problem = nsb.Problem(PRIOR, STARTS, nsb.Deaths(LIVES[SEEN], STARTS[SEEN], censored=LOST[~SEEN]))
    greenwood = problem.census.lives.estimate(1.0, problem.clock, "horizon").error
    assert np.std([each.killed_mass for each in redrawn(problem)]) == pytest.approx(greenwood, rel=0.17)


def test_what_was_stated_stays():
    law = torch.distributions.Normal(0.0, 1.0)
    for problem in (
        nsb.Problem(PRIOR, law, nsb.Deaths(*DEATHS, mass=0.3)),
        nsb.Problem.from_tables(*TABLES, prior=PRIOR, horizon=1, killed_mass=0.3),
        nsb.Problem.from_tracks(TRACKS, PRIOR, horizon=1, killed_mass=0.3),
        nsb.Problem(PRIOR, law, snapshots={0.5: STARTS, 1: STARTS}, alive={0.5: 0.9, 1: 0.6}),
    ):
        (other,) = redrawn(problem, 1)
        assert (other.killed_mass, other.alive) == (problem.killed_mass, problem.alive)
        assert (other.starts is problem.starts) == isinstance(problem.starts, nsb.Law)
        assert (other.deaths or other.snapshots[0.5]).weights.std() > 0


def test_a_track_s_start_and_end_share_their_weight():
    (other,) = redrawn(nsb.Problem.from_tracks(TRACKS, PRIOR, horizon=1, survivors=True), 1)
    ends = dict(zip(other.deaths.rows[:, 1].tolist(), other.killed_mass * other.deaths.weights, strict=True))
    own = other.starts.weights
    dying = np.isin(other.starts.rows[:, 0] + 1, list(ends))
    assert dying.sum() == DEAD.sum()
    assert np.allclose([ends[x + 1] for x in other.starts.rows[dying, 0].tolist()], own[dying])
    assert np.allclose((1 - other.killed_mass) * other.survivors.weights, own[~dying])


def test_the_shares_alive_follow_the_resampled_deaths():
    problem = nsb.Problem(PRIOR, STARTS, nsb.Deaths(*DEATHS), snapshots={0.5: STARTS})
    share = problem.alive[0.5]
    spread = np.std([each.alive[0.5] for each in redrawn(problem)])
    assert spread == pytest.approx(np.sqrt(share * (1 - share) / N), rel=0.17)
