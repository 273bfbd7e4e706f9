"""The curved and entropic cases, each against something that does not share its method."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy.stats import beta, norm

import nsb
from tests import curved
from tests.cases import CASES
from tests.grid import Grid
from tests.truth.blend import Blend
from tests.truth.cloud import Geometric, Lured, Spun, sheet
from tests.truth.entropic import Entropic
from tests.truth.plane import BrownianPlane, Plane
from tests.truth.shapes import Chessboard, Dying


@cache
def solved(name):
    """The planes have half their cells and 50 steps, which is finer than these tests can see."""
    case = CASES[name]()
    planes = [case.plane] if hasattr(case, "plane") else getattr(case, "factors", [])
    for plane, grid in [(plane, plane.grid) for plane in planes]:  # a product may hold one plane several times
        plane.grid = replace(grid.scaled(0.5), steps=50)
    return case


def simulate(case, n, steps=100):
    """Euler paths of the exact bridge, by its public prior and fields alone: their death times and last places."""
    x, generator = case.problem(n, seed=1).starts.rows, torch.Generator().manual_seed(0)
    death_time = torch.full((n,), torch.inf, dtype=torch.float64)
    for step in range(steps):
        t = torch.full((n,), step / steps, dtype=torch.float64)
        dies = torch.rand(n, generator=generator) < -torch.expm1(-case.killing_rate(t, x) / steps)
        death_time = torch.minimum(death_time, torch.where(dies, t, torch.inf))
        sigma, noise = case.prior.sigma_at(t, x), torch.randn(x.shape, generator=generator, dtype=x.dtype)
        shake = sigma * noise if sigma.ndim == 2 else (sigma @ noise[..., None])[..., 0]
        move = (case.prior.drift_at(t, x) + case.control(t, x)) / steps + shake / steps**0.5
        x = x + death_time.isinf()[:, None] * move
    return death_time, x


def assert_same_moments(first, second):
    sides = [torch.cat([rows, rows.square(), rows * rows.roll(1, 1)], dim=1) for rows in (first, second)]
    error = sum(side.var(0) / len(side) for side in sides).sqrt()
    assert ((sides[0].mean(0) - sides[1].mean(0)).abs() < 4.5 * error).all()  # standard errors


def test_the_heat_kernel_gives_the_gaussian_bridge():
    starts, ends = (Blend((1, norm(mean), norm(mean))) for mean in (-0.1, 0.1))
    plane = BrownianPlane(nsb.Prior(1.0), Grid(((-7, 7),) * 2, (100, 100), 50), starts, survivors=ends, mass=0.0)
    exact = CASES["gaussian5"]()
    # Sums of Gaussians over cells are exact to rounding, and so are central differences of a quadratic.
    assert plane.kl == pytest.approx(exact.kl * 2 / 5, rel=1e-5)
    x = exact.living(0.5, 100)[:, :2]
    assert torch.allclose(plane.control(0.5, x), exact.control(0.5, x), atol=1e-4)


def test_the_heat_kernel_agrees_with_the_markov_chain_on_a_killed_curve():
    parts = nsb.Prior(0.8, 0.3), Grid(((-4, 4),) * 2, (100, 100), 50), curved.GAUSSIAN, Dying(beta(4, 3), curved.MOONS)
    heat, chain = (kind(*parts, mass=0.7) for kind in (BrownianPlane, Plane))
    # The chain's error is of second order in cells that are two thirds of the curve's width.
    assert heat.reference().score(chain).path_error < 1e-4
    assert heat.kl == pytest.approx(chain.kl, rel=2e-3)


@pytest.mark.parametrize("law", [curved.SPIRAL, Chessboard()], ids=["spiral", "board"])
def test_a_shape_draws_from_its_density(law):
    grid, n = Grid(((-4, 4),) * 2, (160, 160), 1), 50_000
    expected = n * grid.widths.prod() * law(*np.ix_(*grid.axes)).reshape(16, 10, 16, 10).sum((1, 3))
    found, *_ = np.histogram2d(*law.draw(n, np.random.default_rng(0)).T, 16, grid.bounds)
    assert (abs(found - expected) < 4.5 * np.sqrt(expected) + 2).all()  # Poisson deviations


@pytest.mark.parametrize("name", ["eight8", "spiral32", *curved.UNSEEN, "entropic16_1"])
def test_the_exact_fields_carry_the_starts_to_the_data(name):
    case = solved(name)
    n = 8000 if name == "rare_deaths6" else 2000
    (death_time, place), data = simulate(case, n), case.problem(n, seed=2)
    dead, mass = death_time.isfinite(), case.killed_mass
    assert abs(dead.double().mean() - mass) <= 4 * (mass * (1 - mass) / n) ** 0.5  # standard errors
    assert_same_moments(place[~dead], data.survivors.rows if data.survivors else case.living(1.0, n))
    if data.deaths:
        assert_same_moments(torch.column_stack([death_time, place])[dead], data.deaths.rows)
    if hasattr(case, "astray"):
        # Euler's last step has a noise near the curves' width, which takes this above 1%.
        assert case.astray(death_time, place) < 0.05
    # Girsanov's formula against the dual. Its 25 times miss up to 5% where the control grows towards the horizon.
    assert case.reference().kl == pytest.approx(case.kl, rel=0.06)


@pytest.mark.parametrize(("kind", "dying"), [(Spun, True), (Geometric, True), (Lured, False)])
def test_the_exact_fields_of_a_sheet_carry_the_starts_to_the_data(kind, dying):
    case, n = kind(sheet(3, dying, side=4)), 2000
    (death_time, place), data = simulate(case, n), case.problem(n, seed=2)
    dead, mass = death_time.isfinite(), case.killed_mass
    assert abs(dead.double().mean() - mass) <= 4 * (mass * (1 - mass) / n) ** 0.5  # standard errors
    assert_same_moments(place[~dead], case.living(1.0, n))
    if dying:
        assert_same_moments(torch.column_stack([death_time, place])[dead], data.deaths.rows)


@pytest.mark.parametrize("name", ["eight8", "warped_curves6", "moving_arc24", "two_curves10"])
def test_one_true_end_in_a_hundred_is_astray(name):
    case, n = CASES[name](), 10_000
    data = case.problem(n, seed=3)
    alive = torch.full((n,), torch.inf)
    t, place = (data.deaths.rows[:, 0], data.deaths.rows[:, 1:]) if data.deaths else (alive, data.survivors.rows)
    assert case.astray(t, place) == pytest.approx(0.01, abs=0.004)  # four standard errors
    assert case.astray(t, data.starts.rows) > 0.3
    if name == "moving_arc24":
        assert case.astray(t.flip(0), place) > 0.3
    if name == "two_curves10":
        assert case.astray(alive, data.survivors.rows) == pytest.approx(0.01, abs=0.004)
        assert case.astray(alive, place) > 0.9


def test_the_excess_is_0_for_the_exact_plan_and_known_for_a_shifted_one():
    case, rng = Entropic(16, 10.0), np.random.default_rng(5)

    def exact(x, n):
        return case.ends(x.repeat_interleave(n, 0), rng)

    variance = float(case.problem(20_000).survivors.rows.var(0).sum())
    # The exact plan's own score is near 0.2, and varies by about 0.02.
    assert case.excess(exact) == pytest.approx(0, abs=0.07)
    assert case.excess(lambda x, n: exact(x, n) + 0.25) == pytest.approx(100 * 16 * 0.25**2 / variance, rel=0.05)
