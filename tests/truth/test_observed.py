"""The grid solver with half-known deaths and with snapshots, against facts that it does not use."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import nsb
from tests.grid import Grid
from tests.truth.gridded import GridCase
from tests.truth.observed import OBSERVED

SIGMA, KILLING = 0.8, 0.6
LINE = Grid(((-6, 6),), (240,), 60)
X = LINE.axes[0]


def coarse(name, **changes):
    case = OBSERVED[name]()
    return replace(case, grid=case.grid.scaled(0.25), **changes)


def distance(grid, found, wanted):
    """In L1, over the places."""
    return np.abs(found - wanted).sum(-1).max() * grid.widths.prod()


@pytest.mark.parametrize("name", ["snapshots1", "snapshots_alive", "snapshots_places", "snapshots_times"])
def test_every_constraint_holds_and_the_living_lose_only_the_dead(name):
    case = coarse(name)
    solution, grid = case.solution, case.solution.grid
    x, alive = grid.axes[0], solution.living.sum(1) * grid.widths[0]
    dying = solution.deaths.sum(1) * grid.widths[0]
    assert -np.diff(alive) == pytest.approx(np.diff(grid.times) * (dying[:-1] + dying[1:]) / 2, abs=1e-7)
    assert alive[-1] == pytest.approx(1 - case.mass)
    if case.alive:
        assert alive[grid.jumps] == pytest.approx(list(case.alive.values()))

    laws = [case.starts, *2 * list(case.snapshots.values()), case.survivors]
    for index, law in zip([0, *grid.jumps, *(grid.jumps + 1), -1], laws, strict=True):
        assert law is None or distance(grid, solution.living[index], alive[index] * law(x)) < 1e-5
    # A law of times is averaged over a quarter of a step on each side, which is all of the tolerance.
    if case.known == "times":
        assert grid.durations @ abs(dying - case.mass * case.deaths(grid.times)) < 1e-3
    elif case.known == "places":
        assert distance(grid, grid.durations @ solution.deaths, case.mass * case.deaths(x)) < 1e-5
    elif case.deaths:
        assert grid.integral(abs(solution.deaths - case.mass * case.deaths(grid.times[:, None], x))) < 1e-3


def test_places_only_against_an_exponential_multiplier():
    """Built backward from phi_hat(0, .) = N(0, 1/4) and Lambda(z) = exp(z), for which phi is explicit."""
    t, growth = LINE.times[:, None], SIGMA**2 / 2 - KILLING
    phi = np.exp(-KILLING * (1 - t)) + KILLING * np.exp(X) * np.expm1(growth * (1 - t)) / growth
    phi_hat = np.exp(-KILLING * t) * norm.pdf(X, 0, np.sqrt(0.25 + SIGMA**2 * t))
    phi_hat /= phi[0] @ phi_hat[0] * LINE.widths[0]
    deaths = KILLING * np.exp(X) * phi_hat
    ends = (lambda x: phi[0] * phi_hat[0]), (lambda z: LINE.durations @ deaths)
    solution = GridCase(nsb.Prior(SIGMA, KILLING), LINE, *ends, mass=LINE.integral(deaths), known="places").solution
    # The grid's error is of the order of its squared cell, 0.0025. The times of death were not given.
    assert LINE.integral(abs(solution.deaths - deaths)) < 1e-3
    assert np.log(solution.phi / phi)[:, abs(X) < 2] == pytest.approx(0, abs=5e-3)


def test_times_only_under_a_constant_killing_rate_change_only_the_hazard():
    prior = nsb.Prior(SIGMA, KILLING)
    case = GridCase(prior, LINE, norm(0, 0.5).pdf, lambda t: 0.5 + t, mass=0.7, known="times")
    t = np.linspace(0.1, 0.9, 9)
    x, hazard = np.linspace(-2, 2, 9)[:, None], 0.7 * (0.5 + t) / (1 - 0.35 * (t + t**2))
    assert case.control(t, x).abs().max() < 1e-6
    assert case.killing_rate(t, x).numpy() == pytest.approx(hazard, rel=1e-3)  # the squared step is 3e-4


def test_gaussian_snapshots_cost_the_sum_of_their_gaussian_bridges():
    times, means, variances = np.array([[0, 0.3, 0.65, 1], [0, 0.4, -0.2, 0.1], [0.3, 0.6, 0.25, 0.5]])
    first, *between, last = (norm(mean, variance**0.5).pdf for mean, variance in zip(means, variances, strict=True))
    snapshots = dict(zip(times[1:], between, strict=False))
    case = GridCase(nsb.Prior(SIGMA), LINE, first, None, last, 0.0, snapshots=snapshots)
    a, b, noise = variances[:-1], variances[1:], SIGMA**2 * np.diff(times)
    covariance = np.sqrt(a * b + noise**2 / 4) - noise / 2
    cost = (np.diff(means) ** 2 + a + b - 2 * covariance) / noise
    assert case.kl == pytest.approx((cost - 1 - np.log((b - covariance**2 / a) / noise)).sum() / 2, rel=2e-3)


@pytest.mark.parametrize("name", ["places_only", "times_only_survivors"])
def test_a_snapshot_of_the_solution_changes_nothing(name):
    case = coarse(name)
    living = case.solution.living[round(case.grid.index(0.4))]
    pinned = replace(case, snapshots={0.4: lambda x: living}, alive={0.4: living.sum() * case.grid.widths[0]})
    assert pinned.kl == pytest.approx(case.kl, abs=1e-6)
    assert distance(case.grid, pinned.solution.living, case.solution.living[pinned.solution.grid.ticks]) < 1e-6
    assert replace(pinned, snapshots={0.4: lambda x: np.roll(living, 3)}).kl > case.kl + 0.01


@pytest.mark.parametrize("known", ["times", "places"])
def test_half_of_the_priors_own_deaths_gives_the_prior_back(known):
    own = coarse("places_only", deaths=None, mass=None)
    grid, deaths = own.grid, own.solution.deaths
    laws = {"times": lambda t: np.interp(t, grid.times, deaths.sum(1)), "places": lambda z: grid.durations @ deaths}
    case = replace(own, deaths=laws[known], mass=own.killed_mass, known=known)
    assert case.kl == pytest.approx(own.kl, abs=1e-6) and abs(own.kl) < 3e-4  # the squared step
    assert distance(grid, case.solution.living, own.solution.living) < 1e-3


def test_the_censored_case_loses_two_fifths_and_keeps_its_mass():
    case = OBSERVED["censored4"]()
    problem = case.problem(20_000)
    lost = int(problem.notes[0].split()[0].replace(",", ""))
    # Four standard errors each. Only about 0.44 of the lives are seen to end.
    assert lost / 20_000 == pytest.approx(0.4, abs=0.014)
    assert problem.killed_mass == pytest.approx(case.killed_mass, abs=0.018)
    assert len(problem.deaths.rows) / 20_000 < case.killed_mass - 0.1
