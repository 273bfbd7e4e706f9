"""Counts, shares that rise and rates for each cell, and the prior that `auto` makes of them."""

import anndata
import numpy as np
import pandas as pd
import pytest
import torch

import nsb
from nsb._data.snapshots.families import even_noise


def course(*sizes, seed=0):
    rng, day = np.random.default_rng(seed), np.repeat(2.0 * np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(day))
    return pd.DataFrame({"t": day, "x": x, "rate": np.where(x > 0, 0.4, -0.1)})


def posed(frame, **options):
    return nsb.Problem.from_snapshots(frame, columns=["x"], **options)


def test_auto_takes_the_growth_from_the_counts_and_kills_only_if_they_fall():
    rising = posed(course(100, 200, 400), alive="counts")
    assert rising.alive == {2: 2, 4: 4} and rising.prior.killing == 0
    assert rising.prior.births == pytest.approx(np.log(4) / 4) and "B + V = 0.347" in " ".join(rising.notes)
    both = posed(course(100, 50, 200), alive="counts")
    assert (both.prior.births, both.prior.killing) == pytest.approx((np.log(4) / 4, np.log(2) / 4))
    assert both.free_deaths


def test_counts_that_only_fall_are_deaths():
    problem = posed(course(200, 150, 100), alive="counts")
    assert (problem.prior.births, problem.killed_mass, problem.alive) == (0, 0.5, {2: 0.75})


def test_under_a_stated_prior_with_births_a_fall_does_not_say_how_many_die():
    problem = posed(course(200, 150, 100), alive="counts", prior=nsb.Prior(1.0, 0.5, births=0.2))
    assert problem.free_deaths and problem.alive == {2: 0.75, 4: 0.5}


def test_a_table_of_deaths_gives_the_killing_and_may_outnumber_the_starts():
    deaths = pd.DataFrame({"t": np.linspace(0.1, 1.9, 150), "x": 0.0})
    problem = posed(course(100, 400), alive="counts", deaths=deaths)
    assert problem.killed_mass == 1.5 and problem.prior.killing == pytest.approx(1.5 / (2 * 2))
    assert problem.prior.births - problem.prior.killing == pytest.approx(np.log(4) / 2)
    starts, ends = {"x": np.zeros(100)}, {"x": np.linspace(-1, 1, 300)}
    tables = nsb.Problem.from_tables(starts, deaths, survivors=ends, horizon=2, prior=nsb.Prior(1.0, 0.5, births=1.0))
    assert (tables.killed_mass, tables.alive) == (1.5, {2: 3})


def test_rows_that_rise_steeply_with_no_shares_get_a_warning_that_names_the_key():
    with pytest.warns(UserWarning, match=r"from 100 at 0 to 400 at 4, but the run assumes no growth.*alive=counts"):
        assert posed(course(100, 200, 400)).prior.births == 0
    assert "Warning" not in " ".join(posed(course(100, 110, 120)).notes)


def test_percentages_without_the_first_are_suspected():
    with pytest.warns(UserWarning, match="grows 80-fold, and then falls"):
        posed(course(50, 50, 50), alive={2: 80, 4: 60})


@pytest.mark.parametrize("as_cells", [False, True])
def test_a_column_of_rates_becomes_the_prior_and_is_saved(as_cells, tmp_path):
    frame = course(400, 400)
    cells = anndata.AnnData(frame[["x"]].rename(index=str), obs=frame[["t", "rate"]].rename(index=str))
    problem = nsb.Problem.from_snapshots(cells if as_cells else frame, growth="rate")
    assert problem.columns == ("x",) and problem.alive[2] == pytest.approx(np.exp(2 * frame.rate[:400]).mean())
    t, x = torch.zeros(2), torch.tensor([[-1.0], [1.0]])
    assert (problem.prior.births_at(t, x) - problem.prior.killing_at(t, x)).tolist() == pytest.approx(
        [-0.1, 0.4], abs=0.04
    )
    nsb.fit(problem, rounds=1, paths=16, steps=4, width=4).save(tmp_path)
    assert nsb.load(tmp_path).prior.births_at(t, x).equal(problem.prior.births_at(t, x))


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"alive": "count"}, "alive must be counts"),
        ({}, {"growth": "speed"}, "no column 'speed'"),
        ({"rate": np.r_[np.nan, np.zeros(99)]}, {"growth": "rate"}, "rate"),
        ({"rate": 50.0}, {"growth": "rate"}, "births less deaths for each unit of time"),
        ({}, {"growth": "rate", "prior": nsb.Prior(1.0)}, 'needs prior="auto"'),
        ({}, {"alive": {2: 2}, "prior": nsb.Prior(1.0)}, "needs a prior with births"),
    ],
)
def test_faults_are_named(change, options, cause):
    with pytest.raises(nsb.InputError, match=cause):
        posed(course(50, 50).assign(**change), **options)


def test_the_noise_is_raised_only_where_rare_ancestors_would_make_up_the_growth():
    rng, sigma = np.random.default_rng(0), np.array([0.3, 0.5])

    def rows(along):
        return np.column_stack([along, rng.normal(rng.choice([-2, 2], len(along)), 0.3)])

    first, near, arm = rng.normal(0, 0.3, 500), rng.normal(0, 0.4, 1000), rng.uniform(0, 3, 1000)
    assert even_noise({0: rows(first), 1: rows(near)}, {1: 2}, sigma).tolist() == [0.3, 0.5]
    along, across = even_noise({0: rows(first), 1: rows(np.r_[near, arm])}, {1: 4}, sigma)
    assert along >= 0.6 and across == 0.5
