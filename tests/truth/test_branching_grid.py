"""The grid solver with births, against what is known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from tests.truth.branching import BranchingCase, cultures, shedding

FLAT = BranchingCase(0.5, 0.3, 0.8, norm(0, 0.5).pdf)


def test_the_prior_grows_at_its_own_rate():
    solution = FLAT.solution
    assert solution.phi == pytest.approx(1)
    assert solution.living.sum(1) == pytest.approx(np.exp(0.5 * FLAT.grid.times), rel=1e-4)
    assert solution.killed.sum() == pytest.approx(0.3 * np.expm1(0.5) / 0.5, rel=1e-4)


def test_more_of_the_prior_s_own_survivors_give_yule_s_process_with_another_rate():
    """With φ(T) = f everywhere, the mean family is 1 / (1 − f(1 − exp(−B)))."""
    solution = replace(FLAT, killing=0.0, survivors=(3.0, norm(0, 0.5**0.5).pdf)).solution
    middle = np.abs(FLAT.grid.axes[0]) < 1.5
    assert solution.phi[-1, middle] == pytest.approx((1 - 1 / 3) / -np.expm1(-0.8), rel=0.005)


@pytest.mark.parametrize("case", [cultures(), shedding()])
def test_the_births_make_up_the_living_and_the_dead(case):
    solution = case.solution
    born = case.births * case.grid.durations @ (solution.phi * solution.living).sum(1)
    assert 1 + born == pytest.approx(solution.living[-1].sum() + solution.killed.sum(), rel=0.002)
