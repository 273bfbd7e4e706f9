"""Ends that no single Gaussian mixture holds, and deaths that a time step would jump over."""

import numpy as np
import pandas as pd
import pytest

import nsb
from nsb._data import TYPHOONS
from nsb._fitting.solver import Solver
from tests.cases import CASES
from tests.commands import trained


def flat_deaths(thickness):
    """Two columns that move together, as a storm's wind and pressure do."""
    rng = np.random.default_rng(0)
    places = rng.normal(size=(600, 1)) + thickness * rng.normal(size=(600, 2))
    deaths = nsb.Deaths(rng.beta(3, 3, 600), places, 0.8)
    return Solver(nsb.Problem(nsb.Prior(1.0, 0.5), rng.normal(size=(40, 2)), deaths))


def test_thousands_of_modes_are_learned_from_few_rows():
    """One mixture on all eight coordinates would need a component for each mode."""
    case = CASES["eight8"]()
    assert case.reference().score(trained(case.problem(5000))).path_error < 0.02


def test_thin_deaths_get_finer_steps():
    assert flat_deaths(0.5).settings.steps == 24
    assert flat_deaths(0.04).settings.steps == pytest.approx(3.5 / 0.04, rel=0.15)


def test_a_steep_killing_rate_gets_finer_steps():
    assert Solver(CASES["steep_coast"]().problem(5000), rounds=1).settings.steps > 80


def test_a_few_hundred_typhoons_end_where_the_real_ones_do():
    """Their wind and pressure move together, so the deaths are thin."""
    table, columns = pd.read_csv(TYPHOONS), ["lon", "lat", "wind", "pressure"]
    table[columns] /= table[columns].std()
    table = table[~table.storm.isin(table.storm.unique()[::3])]
    report = nsb.fit(nsb.Problem.from_tracks(table, "auto", id="storm", time="day", columns=columns, horizon=16)).report
    assert report.optimality_gap < 0.05 * report.kl and report.deaths_distance < 2 * report.deaths_noise_floor
