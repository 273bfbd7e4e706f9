"""Plain data in awkward ranges are solved with the default settings, or the cause is named."""

import numpy as np
import pytest

import nsb
from nsb._fitting.solver import Solver

ROWS, MASS = 2000, 0.4
RNG = np.random.default_rng(0)
STARTS, TIMES, PLACES = RNG.normal(size=ROWS), RNG.beta(4, 2, ROWS), RNG.normal(1.5, 0.6, ROWS)


def problem(times=TIMES, places=PLACES, sigma=1.0, horizon=1.0, weights=None):
    return nsb.Problem(nsb.Prior(sigma, 0.3), STARTS, nsb.Deaths(times, places, MASS, weights=weights), horizon)


def deaths_of(bridge):
    paths = bridge.sample(8000, [])
    dead = paths.death_time.isfinite()
    assert float(dead.double().mean()) == pytest.approx(MASS, abs=0.025)  # the verdict's 0.01, and 3 errors
    return paths.death_time[dead].numpy(), paths.death_place[dead, 0].numpy()


@pytest.mark.parametrize(("distance", "horizon"), [(20, 1), (0, 100)], ids=["far deaths", "a long horizon"])
def test_the_deaths_have_the_datas_times_and_places(distance, horizon):
    bridge = nsb.fit(problem(places=PLACES + distance, horizon=horizon))
    (times, places), quartiles = deaths_of(bridge), [0.25, 0.5, 0.75]
    assert bridge.report.solved and (times > 1.05).mean() < 0.005
    # A seventh of each deviation, and five standard errors.
    assert np.quantile(times, quartiles) == pytest.approx(np.quantile(TIMES, quartiles), abs=0.025)
    assert np.quantile(places - distance, quartiles) == pytest.approx(np.quantile(PLACES, quartiles), abs=0.09)


def in_the_plane(sigma):
    starts, places = np.c_[STARTS, STARTS[::-1]], np.c_[PLACES, PLACES[::-1]]
    return nsb.Problem(nsb.Prior(sigma, 0.3), starts, nsb.Deaths(TIMES, places, MASS))


def test_with_next_to_no_noise_the_deaths_have_the_datas_times(monkeypatch):
    monkeypatch.setattr("nsb._fitting.ascent._POLISHING", 80)
    times = Solver(in_the_plane(0.02), paths=16).draft().sample(1500, []).death_time
    ranks = [0.1, 0.25, 0.5, 0.9]
    # Three standard errors. Without Sinkhorn's iteration and a finer quadrature, the early ones are 0.1 too late.
    assert np.quantile(times[times.isfinite()], ranks) == pytest.approx(np.quantile(TIMES, ranks), abs=0.04)


def test_deaths_find_a_spot_that_is_tiny_beside_the_noise():
    paths = Solver(in_the_plane(40.0), paths=16).draft().sample(1000, [])
    dead = paths.death_time.isfinite()
    # Three standard errors and the step's bias. With the usual steps and cap, they are about 0.3 and 0.8.
    assert float(dead.double().mean()) == pytest.approx(MASS, abs=0.06)
    assert float(paths.death_place[dead].std()) == pytest.approx(0.6, abs=0.07)


def test_tied_times_are_spread_by_their_own_size_and_that_is_said():
    posed = problem(np.full(ROWS, 3.0), sigma=0.3, horizon=100)
    times, _ = deaths_of(Solver(posed).finish())
    assert (abs(times - 3) < 0.1).mean() > 0.995 and any("by up to 0.075" in note for note in posed.notes)
    assert not any("tied" in note for note in problem(TIMES.round(2)).notes)


def test_short_bursts_kill_the_stated_mass_in_every_replicate():
    bursts = np.where(np.arange(ROWS) % 2, 2, 7) + 0.001 * STARTS
    bridge = nsb.fit(problem(bursts, sigma=0.5, horizon=10), replicates=2)
    for each in (bridge, *bridge.replicates):
        deaths_of(each)
    # The lower bound reads the bursts' density itself, so a KL that a coarse grid had blurred would lie below it.
    assert bridge.report.solved and bridge.report.kl == pytest.approx(bridge.report.kl_lower_bound, rel=0.04)


def test_rows_that_count_particles_are_as_good_as_those_written_out():
    rng, n = np.random.default_rng(1), 20_000
    written = np.c_[rng.integers(3, 11, n) / 10 - 0.05, (rng.normal(rng.choice([-10, 10], n))).round() / 5]
    rows, counts = np.unique(written, axis=0, return_counts=True)
    bridge = nsb.fit(problem(*rows.T, weights=counts))
    assert bridge.report.solved and bridge.report.rows == n and (abs(deaths_of(bridge)[1]) < 1).mean() < 0.005


def test_weights_that_are_worth_a_few_rows_solve_nothing():
    weights = np.random.default_rng(1).lognormal(0, 4, ROWS)
    report = nsb.fit(problem(weights=weights), rounds=2).report
    assert not report.solved and "their 2,000 rows are worth" in report.reasons[0]


def test_a_few_deaths_out_of_all_reach_are_refused_unless_sigma_reaches_them():
    with pytest.warns(UserWarning, match="far outside"):
        near, far = (problem(places=np.r_[[9999.0] * 3, PLACES[3:]], sigma=sigma) for sigma in (1000.0, 1.0))
    with pytest.raises(nsb.InputError, match="3 of the deaths cannot be reached .* 9999 is far outside"):
        nsb.fit(far)
    assert Solver(near, rounds=1).scaled[0].deaths.rows == ROWS


def test_deaths_that_no_step_resolves_are_named_as_the_cause():
    report = nsb.fit(problem(sigma=100.0), rounds=2, steps=16).report
    assert not report.solved and any("times thinner than the prior's noise" in each for each in report.reasons)
