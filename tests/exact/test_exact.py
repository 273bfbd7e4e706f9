"""The closed-form bridges, and the score."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import nsb
from nsb._exact.mixture import Mixture
from nsb._exact.paper import paper_problem
from nsb._exact.score import Reference
from tests.cases import CASES, twisted
from tests.grid import Grid
from tests.truth.gridded import GridCase

VARIANTS = {
    "brownian": {},
    "pull": {"pull": 1.0, "mass": 0.9, "sigma": 0.8},
    "survivors": {"survivors": True, "pull": 0.3},
    "warp": {"warp": 0.35, "pull": 0.5},
    "everything": {"warp": 0.35, "pull": 0.5, "survivors": True},
    "all_killed": {"mass": 1.0},
    "classical": {"survivors": True, "mass": 0.0, "killing": 0.0},
}


def on_grid(exact, grid):
    """The same problem for the grid solver, which sees the prior and the densities of the data only."""

    def tabulated(field):
        def density(*columns):
            columns = np.broadcast_arrays(*columns)
            rows = torch.from_numpy(np.stack([column.ravel() for column in columns], axis=1))
            return field(rows[:, 0], rows[:, 1:]).numpy().reshape(columns[0].shape)

        return density

    living = tabulated(lambda t, x: exact.log_density(t, x).exp())
    # When all are killed, the rate at the horizon is 0 / 0.
    deaths = tabulated(lambda t, x: (exact.killing_rate(t, x) * exact.log_density(t, x).exp()).nan_to_num())
    return GridCase(
        exact.prior,
        grid,
        starts=lambda *x: living(0.0, *x),
        deaths=(lambda *row: deaths(*row) / exact.killed_mass) if exact.killed_mass else None,
        survivors=(lambda *x: living(1.0, *x)) if exact.problem(10).survivors else None,
        mass=exact.killed_mass,
    )


def prior_as_model(prior):
    return SimpleNamespace(control=lambda t, x: torch.zeros_like(x), killing_rate=prior.killing_at)


def assert_mean(values, expected):
    """Within 4.5 standard errors in every column."""
    assert ((values.mean(0) - expected).abs() < 4.5 * values.std(0) / len(values) ** 0.5).all()


@pytest.mark.parametrize(
    ("dim", "variant"), [(1, variant) for variant in VARIANTS] + [(2, "brownian"), (2, "everything")]
)
def test_the_mixture_agrees_with_the_grid(dim, variant):
    exact = Mixture(dim, seed=1, **VARIANTS[variant])
    grid = Grid(((-7, 7),), (280,), 60) if dim == 1 else Grid(((-5.5, 5.5),) * 2, (56, 56), 20)
    case = on_grid(exact, grid)
    reference = exact.reference(1000)
    score = reference.score(case)
    # The grid's error is about (cell / narrowest deviation)^2 / 12, and these scores are its square.
    error = 0.005 if dim == 1 else 0.05
    assert score.path_error < 4 * error**2
    assert score.drift_error < 4 * error**2

    t, x, weight = reference.t, reference.x, reference.weight / reference.weight.sum()
    free = variant in ("brownian", "pull", "warp")  # otherwise phi has no natural scale
    for name in ["log_density"] + ["log_phi", "log_lambda_hat"] * free:
        assert weight @ (getattr(exact, name)(t, x) - getattr(case, name)(t, x)).abs() < error, name


@pytest.mark.parametrize("variant", ["brownian", "everything", "all_killed"])
def test_the_dual_formula_agrees_with_girsanovs_integral(variant):
    exact = Mixture(16, **VARIANTS[variant])
    reference = exact.reference()
    # Both are Monte Carlo sums, with standard errors near 0.7%.
    assert reference.kl == pytest.approx(exact.kl, rel=0.03)
    assert reference.weight @ reference.killing_rate == pytest.approx(exact.killed_mass, abs=0.015)


@pytest.mark.parametrize(
    "make",
    [lambda: Mixture(3, survivors=True, warp=0.6, pull=0.5), lambda: twisted(3, seed=1), CASES["gaussian5"]],
    ids=["mixture", "twisted", "gaussian"],
)
def test_the_exact_dynamics_carry_the_starts_to_the_rest_of_the_data(make):
    exact, n, steps = make(), 4000, 60
    problem, generator = exact.problem(n, seed=2), torch.Generator().manual_seed(0)
    x, alive, deaths = problem.starts.rows, torch.ones(n, dtype=torch.float64), 0.0

    def moments(rows):
        return torch.cat([rows, (rows[:, :, None] * rows[:, None]).flatten(1)], dim=1)

    for step in range(steps):
        t = torch.full((n,), (step + 0.5) / steps, dtype=torch.float64)
        dying = -alive * torch.expm1(-exact.killing_rate(t, x) / steps)
        alive, deaths = alive - dying, deaths + dying[:, None] * moments(torch.column_stack([t, x]))
        sigma, noise = exact.prior.sigma_at(t, x), torch.randn(x.shape, generator=generator, dtype=x.dtype)
        shake = sigma * noise if sigma.ndim == 2 else (sigma @ noise[..., None])[..., 0]
        x = x + (exact.prior.drift_at(t, x) + exact.control(t, x)) / steps + shake / steps**0.5

    assert_mean(alive[:, None] * moments(x) - (1 - exact.killed_mass) * moments(exact.living(1.0, n, 3)), 0)
    if problem.deaths:
        assert_mean(deaths - exact.killed_mass * moments(problem.deaths.rows), 0)
    if problem.survivors:
        assert_mean(moments(problem.survivors.rows) - moments(exact.living(1.0, n, 3)), 0)


@pytest.mark.parametrize("variant", ["pull", "warp"])
def test_origins_are_the_starts_of_prior_paths_that_pass_by(variant):
    # Given its death, a path is one of the prior from phi_hat(0, .). Averaged over where such paths are at t, the
    # origins' moments must give their joint moments with the start.
    exact, t, n, steps = Mixture(2, **VARIANTS[variant]), 0.3, 3000, 60
    rng, points = np.random.default_rng(0), Grid(((-4, 4),) * 2, (160, 160), 1).points
    starts = torch.from_numpy(rng.choice(points, n, p=exact.log_lambda_hat(0.0, points).softmax(0).numpy()))
    x, times = starts, torch.zeros(n, dtype=torch.float64)
    for noise in torch.from_numpy(rng.normal(0, (t / steps) ** 0.5, (steps, n, 2))):
        sigma = exact.prior.sigma_at(times, x)
        shake = sigma * noise if sigma.ndim == 2 else (sigma @ noise[..., None])[..., 0]
        x = x + exact.prior.drift_at(times, x) * t / steps + shake
    mean, covariance = map(torch.stack, zip(*(exact.origins(t, z) for z in x), strict=True))
    residual = starts - mean
    assert_mean(residual, 0)
    assert_mean((residual[:, :, None] * x[:, None]).flatten(1), 0)
    assert_mean((residual[:, :, None] * residual[:, None] - covariance).flatten(1), 0)


def test_the_mixture_does_not_depend_on_how_times_are_batched():
    exact = Mixture(4, warp=0.5)
    t, x = torch.tensor([0.5, 0.1, 0.9, 0.5, 0.1, 0.3, 0.5], dtype=torch.float64), exact.living(0.5, 7)
    for field in (exact.control, exact.killing_rate, exact.log_phi, exact.log_density, exact.log_lambda_hat):
        torch.testing.assert_close(field(t, x), torch.cat([field(float(t[i]), x[i : i + 1]) for i in range(7)]))


def test_the_mixture_stays_finite_in_512_dimensions():
    exact = Mixture(512)
    deaths = exact.problem(20).deaths.rows
    t, x = deaths[:, 0], deaths[:, 1:]
    assert (exact.killing_rate(t, x) > 0).all()
    step = 1e-4 * torch.from_numpy(np.random.default_rng(0).standard_normal(x.shape))
    change = (exact.log_phi(t, x + step) - exact.log_phi(t, x - step)) / 2
    # A central difference, whose error is of the order of the step cubed.
    torch.testing.assert_close((exact.control(t, x) * step).sum(1), change, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    "options",
    [{"dim": 0}, {"dim": 2.5}, {"branches": 0}, {"seed": -1}, {"sigma": 0.0}, {"mass": 1.5}, {"killing": 0.0}]
    + [{"pull": math.nan}, {"warp": -1.0}, {"mass": 1.0, "survivors": True}],
)
def test_an_impossible_mixture_is_refused_by_name_and_value(options):
    name, value = next(iter(options.items()))
    with pytest.raises(nsb.InputError, match=f"{name}.*got {value:g}"):
        Mixture(**{"dim": 2} | options)


@pytest.mark.parametrize("name", ["paper", "classical", "warped12", "twisted12", "gaussian5"])
def test_the_exact_bridge_scores_0_and_the_prior_1(name):
    case = CASES[name]()
    reference = case.reference(1000)
    assert reference.score(case) == pytest.approx((0, 0, 0), abs=1e-12)
    assert reference.score(prior_as_model(case.prior)) == pytest.approx((1, 1, reference.kl))


def test_the_score_of_a_known_mistake():
    exact = CASES["warped12"]()
    reference = exact.reference(1000)
    model = SimpleNamespace(
        control=lambda t, x: (0.7 * exact.control(t, x)).float(),
        killing_rate=lambda t, x: (2 * exact.killing_rate(t, x)).float(),
    )
    score, killed = reference.score(model), float(reference.weight @ reference.killing_rate)
    # The model answers in single precision.
    assert score.drift_error == pytest.approx(0.3**2, rel=1e-5)
    assert score.divergence == pytest.approx(0.3**2 * reference.drift_kl + (1 - math.log(2)) * killed, rel=1e-5)


def test_only_the_divergence_is_defined_when_the_bridge_is_the_prior():
    case = CASES["own_deaths"]()
    model = SimpleNamespace(control=case.control, killing_rate=lambda t, x: 2 * case.prior.killing_at(t, x))
    score = case.reference().score(model)
    assert math.isnan(score.path_error) and math.isnan(score.drift_error)
    assert score.divergence == pytest.approx((1 - math.log(2)) * case.killed_mass, rel=0.01)  # the quadrature's error


@pytest.mark.parametrize("name", ["paper", "box"])
def test_known_densities_are_those_that_the_grid_solves(name):
    case = CASES[name]()
    problem = case.problem()
    for law, density, width in [(problem.starts, case.starts, 1), (problem.deaths, case.deaths, 2)]:
        rows = torch.from_numpy(np.random.default_rng(0).uniform(0, 1, (2000, width)))
        rows[:, -1] = 2 * rows[:, -1] - 0.5
        np.testing.assert_allclose(law.log_prob(rows).exp(), density(*rows.numpy().T), atol=1e-6)


def test_the_papers_laws_have_finite_gradients_and_exact_draws():
    problem, draws = paper_problem(), paper_problem(50_000, seed=1)
    edges = torch.tensor([-1, 0, 1 / 3, 0.6, 1, 2], dtype=torch.float64)
    for law, rows in [(problem.starts, edges[:, None]), (problem.deaths, torch.cartesian_prod(edges, edges))]:
        assert torch.autograd.grad(law.log_prob(rows.requires_grad_()).sum(), rows)[0].isfinite().all()
    bump, arch = 1 / 12 - 1 / (2 * math.pi**2), 1 / 4 - 2 / math.pi**2  # the variances of sin^2 and sin on [0, 1]
    assert_mean((draws.starts.rows - 0.5).square(), bump)
    assert_mean((draws.deaths.rows - torch.tensor([2 / 3, 0.5])).square(), torch.tensor([4 / 9 * bump, arch]))


def test_the_gaussian_measures_tell_the_bridge_from_an_independent_coupling():
    exact, n = CASES["gaussian5"](), 20_000
    rng, t = np.random.default_rng(0), exact.times[:, None, None]
    start, fresh, wiggle = torch.from_numpy(rng.standard_normal((3, n, 5)))

    def paths(covariance):
        end = covariance * start + (1 - covariance**2) ** 0.5 * fresh
        positions = (1 - t) * (start - 0.1) + t * (end + 0.1) + (t * (1 - t)).sqrt() * wiggle
        return SimpleNamespace(times=exact.times, positions=positions)

    # Fitting 2 d numbers to n draws costs a KL of d / n on average, and a covariance has an error of 0.004 here.
    assert exact.marginal_kl(paths(exact.covariance)) < 3 * 5 / n < 0.05 < exact.marginal_kl(paths(0))
    assert exact.end_covariance(paths(exact.covariance)) == pytest.approx(exact.covariance, abs=0.015)
    assert exact.reference().kl == pytest.approx(exact.kl, rel=0.02)  # 4 standard errors


def test_a_coordinate_with_no_noise_adds_nothing_to_the_kl():
    t, x = torch.zeros(1).double(), torch.zeros(1, 2).double()
    reference = Reference(t, x, t + 1, x + torch.tensor([0, 3]), t, nsb.Prior([0, 2]))
    assert reference.kl == pytest.approx(1.5**2 / 2)
