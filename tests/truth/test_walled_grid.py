"""The grid solver with walls, against known laws of first passage."""

import numpy as np
import pytest
from scipy.special import j1, jn_zeros
from scipy.stats import norm

import nsb
from tests.cases import CASES
from tests.grid import Grid
from tests.process.test_walls import first_passage
from tests.truth.walled import WalledCase


def dead_by(case):
    return case.solution.absorbed.sum(1).cumsum()


def test_a_line_gives_the_inverse_gaussian():
    grid = Grid(((-0.013, 5),), (400,), 20)
    case = WalledCase(nsb.Prior(1.0, drift=-0.5, walls=[nsb.Wall.plane(1)]), grid, norm(0.8, 0.02).pdf)
    assert dead_by(case) == pytest.approx(first_passage(grid.times[1:], 0.8, -0.5), abs=1e-3)


def test_a_reflecting_end_is_the_middle_of_a_wider_interval():
    walls = [nsb.Wall.plane(1, absorbing=False), nsb.Wall.plane(-1, -1)]
    case = WalledCase(nsb.Prior(1.0, walls=walls), Grid(((-0.01, 1.01),), (102,), 10), norm(0, 0.01).pdf)
    odd = np.arange(1, 40, 2)[:, None] * np.pi / 2
    assert 1 - dead_by(case) == pytest.approx(
        (2 * np.sin(odd) / odd * np.exp(-(odd**2) * case.grid.times[1:] / 2)).sum(0), abs=1e-3
    )


@pytest.mark.parametrize("halved", [False, True])
def test_a_disc_gives_the_series_of_bessel_functions_and_so_does_its_half_beside_a_mirror(halved):
    walls = [nsb.Wall.ball([0, 0], 1), *[nsb.Wall.plane([0, 1], absorbing=False)] * halved]
    grid = Grid(((-1.1, 1.1),) * 2, (44, 44), 5)
    case = WalledCase(nsb.Prior(0.6, walls=walls), grid, lambda x, y: norm.pdf(x, 0, 0.1) * norm.pdf(y, 0, 0.1))
    zeros = jn_zeros(0, 20)[:, None]
    alive = (2 / (zeros * j1(zeros)) * np.exp(-(zeros**2) * (0.01 + 0.36 * grid.times[1:]) / 2)).sum(0)
    assert 1 - dead_by(case) == pytest.approx(alive, abs=3e-3)


@pytest.mark.parametrize("name", ["settling", "outfall"])
def test_the_fields_have_the_kl_of_the_dual_and_the_living_balance_the_ends(name):
    case = CASES[name]()
    found = case.solution
    dual = sum(
        (mass * np.log(potential + 1e-300)).sum()
        for mass, potential in [
            (found.killed, found.multiplier),
            (found.absorbed, found.wall_multiplier),
            (-found.released, found.phi),
        ]
    )
    assert case.reference().kl == pytest.approx(dual, rel=0.02)
    assert found.living[-1].sum() == pytest.approx(1 - case.killed_mass, abs=1e-4)
