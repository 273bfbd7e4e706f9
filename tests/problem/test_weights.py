"""Whole-number weights count particles, and any others are relative."""

import re

import numpy as np
import pandas as pd
import pytest

import nsb
from nsb._problem.resampling import Resampled

PRIOR = nsb.Prior(1.0, 0.3)
RNG = np.random.default_rng(0)
N = 400
STARTS = RNG.normal(size=N)
DEAD = np.arange(N) < 160
# Of the others, some are lost on the way, and the last 140 outlast the horizon 1.
TIMES = np.r_[RNG.uniform(size=260), np.full(140, 1.5)]


def cohort(form, weights):
    """The survivors are censored rows, or starts with no row, or deaths after the horizon. A reader pools those."""
    kept = slice(260 if form == "starts alone" else N)
    lives = pd.DataFrame({"t": TIMES, "x": STARTS, "dead": DEAD, "w": weights})[kept]
    if form == "late deaths":
        lives["dead"] |= lives.t > 1
        starts = pd.DataFrame({"x": STARTS, "w": weights})
        return nsb.Problem.from_tables(starts, lives, prior=PRIOR, event="dead", weight="w", horizon=1)
    dead, lost = lives[lives.dead], lives[~lives.dead]
    deaths = nsb.Deaths(dead.t, dead.x, weights=dead.w, censored=lost.t, censored_weights=lost.w)
    return nsb.Problem(PRIOR, STARTS, deaths, start_weights=weights)


def greenwood(problem):
    (error,) = set(re.findall(r"Kaplan–Meier the killed mass is [\d.]+ ± ([\d.]+\d)", " ".join(problem.notes)))
    return float(error)


def spread(problem):
    return np.std([Resampled(problem, np.random.default_rng(k)).killed_mass for k in range(400)])


@pytest.mark.parametrize("form", ["censored rows", "starts alone", "late deaths"])
@pytest.mark.parametrize(("weight", "particles"), [(1, 1), (1 / N, 1), (12.5, 1), (4, 4)])
def test_a_common_weight_means_the_same_in_the_error_the_count_and_the_replicates(form, weight, particles):
    problem, plain = cohort(form, np.full(N, weight)), cohort("censored rows", np.ones(N))
    assert greenwood(problem) == pytest.approx(greenwood(plain) / particles**0.5, rel=0.05)  # it has two digits
    assert problem.deaths.count == pytest.approx(particles * plain.deaths.count)
    assert problem.starts.count == pytest.approx(particles * N)
    assert spread(problem) == pytest.approx(greenwood(problem), rel=0.15)  # four standard errors


def test_unequal_weights_are_worth_their_effective_number_of_rows():
    weights = RNG.lognormal(size=N)
    effective = weights.sum() ** 2 / (weights @ weights)
    problem = cohort("censored rows", weights)
    assert problem.starts.count == pytest.approx(effective)
    plain = greenwood(cohort("censored rows", np.ones(N)))
    assert greenwood(problem) == pytest.approx(plain * (N / effective) ** 0.5, rel=0.1)  # the mass differs a little
    assert greenwood(cohort("censored rows", 1000 * weights)) == greenwood(problem)
