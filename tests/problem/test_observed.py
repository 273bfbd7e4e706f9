"""Censored lives, half-known deaths and snapshots, as a problem takes them."""

import numpy as np
import pytest
import torch
from lifelines import KaplanMeierFitter

import nsb
from nsb._problem.legs import legs_of
from nsb._problem.marginals import draw_rows

MORTAL, IMMORTAL = nsb.Prior(1.0, 0.5), nsb.Prior(1.0)
ROWS = [0.0, 0.1, 0.2, 0.3]
TIMED = nsb.Deaths([0.2, 0.7], [1.0, 1.5], 0.5)
PLACED = nsb.Deaths(None, [1.0, 1.5], 0.5)


def survival(problem, times):
    moments, weights = problem.deaths.rows[:, 0].numpy(), problem.deaths.weights.numpy()
    return 1 - problem.killed_mass * (moments <= np.asarray(times)[:, None]) @ weights


@pytest.mark.parametrize("seed", range(4))
def test_censored_lives_give_the_kaplan_meier_curve(seed):
    """Times are rounded, so that deaths tie with each other and with losses. Some of both come after the horizon."""
    rng = np.random.default_rng(seed)
    dies, leaves, counts = *rng.exponential(1, (2, 300)).round(1), rng.integers(1, 4, 300)
    seen = dies <= leaves
    deaths = nsb.Deaths(
        dies[seen], dies[seen], weights=counts[seen], censored=leaves[~seen], censored_weights=counts[~seen]
    )
    problem, times = nsb.Problem(MORTAL, ROWS, deaths, horizon=1.2), np.arange(13) / 10
    expected = KaplanMeierFitter().fit(np.minimum(dies, leaves), seen, weights=counts).predict(times)
    assert survival(problem, times) == pytest.approx(expected.to_numpy(), abs=1e-9)


def test_a_death_counts_for_those_who_left_view_before_it():
    """Half are lost at 0.5, so the one late death stands for two, and so does its place."""
    deaths = nsb.Deaths([0.2, 0.8], [-1.0, 1.0], censored=[0.5, 0.5, 1.0])
    problem = nsb.Problem(MORTAL, [*ROWS, 0.4], deaths)
    assert problem.killed_mass == pytest.approx(0.6)
    assert problem.deaths.weights.tolist() == pytest.approx([1 / 3, 2 / 3])


def test_starts_that_are_neither_dead_nor_censored_survive():
    deaths = nsb.Deaths([0.2, 0.8], [-1.0, 1.0], censored=[0.5, 0.5])
    problem = nsb.Problem(MORTAL, [*ROWS, 0.4], deaths)
    assert problem.killed_mass == pytest.approx(0.6) and "1 starts are neither" in problem.notes[0]


def test_what_is_not_observed_is_not_a_number():
    places = nsb.Problem(MORTAL, [[0.0, 1.0]], nsb.Deaths(None, [[2.0, 3.0]], 0.4))
    times = nsb.Problem(MORTAL, [[0.0, 1.0]], nsb.Deaths([0.5, 1.5], None, 0.4))
    assert (places.observed, places.deaths.rows.nan_to_num(-1).tolist()) == ((False, True), [[-1, 2, 3]])
    assert (times.observed, times.deaths.rows.nan_to_num(-1).tolist()) == ((True, False), [[0.5, -1, -1]])
    assert (places.killed_mass, times.killed_mass) == pytest.approx((0.4, 0.2))  # one of the times is late


@pytest.mark.parametrize(
    "deaths",
    [
        nsb.Deaths(np.arange(0.5, 100) / 100, np.zeros(100), 0.8),
        nsb.Deaths(np.arange(0.5, 100) / 100, None, 0.8),
        nsb.Deaths.from_counts([0, 0.5, 1], [0, 1], [[7], [7]], 0.8),
        nsb.Deaths.from_law(torch.distributions.Uniform(torch.zeros(2), torch.ones(2)), 0.8),
    ],
    ids=["rows", "times", "counts", "law"],
)
def test_snapshots_cut_the_deaths_into_legs(deaths):
    problem = nsb.Problem(MORTAL, ROWS, deaths, snapshots={0.75: [2.0], 0.25: [1.0]})
    assert problem.alive == pytest.approx({0.25: 0.8, 0.75: 0.4}, abs=0.003)
    legs = legs_of(problem)
    assert [leg.killed.mass for leg in legs] == pytest.approx([0.2, 0.5, 0.5], abs=0.006)
    assert [float(leg.starts.rows.max()) for leg in legs] == pytest.approx([0.3, 1, 2]) and legs[2].survivors is None
    for leg in legs:
        times = draw_rows(leg.killed.deaths, 2000)[:, 0]
        assert (float(times.min()), float(times.max())) == pytest.approx((leg.begin, leg.end), abs=0.01)


def test_a_snapshot_at_the_horizon_is_the_survivors_and_its_share_the_mass():
    problem = nsb.Problem(MORTAL, ROWS, horizon=2, snapshots={1: [1.0], 2: [5.0]}, alive={0: 1, 1: 0.9, 2: 0.6})
    assert (problem.survivors.rows.tolist(), problem.alive) == ([[5.0]], {1: 0.9})
    assert problem.killed_mass == pytest.approx(0.4)


def test_the_sizes_of_snapshots_say_nothing_of_deaths():
    assert nsb.Problem(IMMORTAL, ROWS, snapshots={0.5: 3 * ROWS, 1: [1.0]}).killed_mass == 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"snapshots": {0.5: ROWS}}, "snapshots leave the problem undetermined.*alive={0.5: share, 1: share}"),
        ({"snapshots": {0.5: ROWS}, "deaths": PLACED}, "undetermined.*alive={0.5: share}"),
        (
            {"snapshots": {0.3: ROWS, 0.6: ROWS}, "alive": {0.3: 0.5, 0.6: 0.7, 1: 0.4}},
            "rises.*grows needs a prior with births",
        ),
        ({"snapshots": {0.5: ROWS}, "alive": {0.5: 1.2}}, "rises from 1.*needs a prior with births"),
        ({"snapshots": {0.5: ROWS}, "alive": {0.5: 0.3}, "deaths": PLACED}, "killed mass contradict.*would rise"),
        ({"snapshots": {0.5: ROWS}, "alive": {0.5: 0.9, 1: 0.8}, "deaths": PLACED}, "killed mass contradict"),
        ({"snapshots": {0.5: ROWS}, "alive": {0.4: 0.9, 1: 0.8}}, "0.4, which is neither a snapshot's"),
        ({"snapshots": {0.5: ROWS}, "alive": {0.5: 0, 1: 0}}, "snapshot at time 0.5 contradicts alive"),
        ({"snapshots": {0.9: ROWS}, "deaths": nsb.Deaths([0.2], [1.0], 1)}, "0.9 contradicts the deaths"),
        (
            {"snapshots": {0.5: ROWS}, "alive": {0.5: 0.95}, "deaths": nsb.Deaths(np.linspace(0, 1, 500), None, 0.5)},
            "alive and the deaths contradict.*0.95.*0.75",
        ),
        ({"snapshots": {0.5: ROWS}, "alive": {0.5: 0.9, 1: 0.8}, "prior": IMMORTAL}, "killing rate is 0"),
        ({"snapshots": {0: ROWS}, "deaths": TIMED}, "starts and the snapshot at time 0"),
        ({"snapshots": {1: ROWS}, "survivors": ROWS, "deaths": TIMED}, "survivors and the snapshot"),
        ({"snapshots": {1.5: ROWS}, "deaths": TIMED}, "between 0 and the horizon 1, but got 1.5"),
        ({"snapshots": [ROWS], "deaths": TIMED}, "must be a dictionary"),
        ({"snapshots": {0.5: [[1.0, 2.0]]}, "deaths": TIMED}, "living at time 0.5 have dimension 2"),
        ({"deaths": nsb.Deaths([0.2], [1.0], censored=[0.3, 0.4, 0.5])}, "undetermined: nobody is in view after 0.5"),
        ({"deaths": nsb.Deaths([0.2] * 50, None, 0.9, censored=[1] * 50)}, "mass 0.9 and the censored.*contradict"),
        ({"deaths": PLACED, "prior": nsb.Prior(1.0, lambda t, x: (x[:, 0] < 1.2) * t)}, "wherever deaths occur"),
    ],
)
def test_constraints_that_clash_or_fall_short_are_named(given, message):
    with pytest.raises(nsb.InputError, match=message):
        nsb.Problem(**{"prior": MORTAL, "starts": ROWS} | given)


def test_censoring_needs_times_of_death():
    with pytest.raises(nsb.InputError, match="censored times need the times of the deaths.*undetermined"):
        nsb.Deaths(None, [1.0], censored=[0.5])
