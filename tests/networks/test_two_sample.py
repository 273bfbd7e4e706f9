import math

import pytest
import torch

from nsb._networks.two_sample import area_under_curve, compare, donsker_varadhan
from nsb._util.draws import Draws


@pytest.fixture(autouse=True)
def _seed():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def noise(n, dim):
    return Draws(torch.ones(n), torch.randn(n, dim))


def ring(n, dim, width):
    """A ring of unit variance in the first two coordinates, among Gaussian ones."""
    x, angle = torch.randn(n, dim), 2 * math.pi * torch.rand(n)
    x[:, :2] = math.sqrt(2 - 2 * width**2) * torch.stack([angle.cos(), angle.sin()], 1) + width * x[:, :2]
    return Draws(torch.rand(n), x)


def test_the_estimates_and_their_errors_match_theory_at_the_true_log_ratio():
    # N(1, 1) against N(0, 1) has the log ratio x − ½, a KL of ½ and an AUC of Φ(1/√2).
    runs = [(torch.randn(500) + 0.5, torch.randn(2000) - 0.5) for _ in range(200)]
    for estimate, truth in ((donsker_varadhan, 0.5), (area_under_curve, (1 + math.erf(0.5)) / 2)):
        values, errors = torch.tensor([estimate(*run) for run in runs]).T
        assert abs(values.mean() - truth) < 4 * values.std() / math.sqrt(len(runs))
        assert abs(errors.mean() / values.std() - 1) < 0.2  # four standard errors of a spread of 200


def test_draws_that_all_miss_the_data_show_no_more_than_the_log_of_their_number():
    kl, _ = donsker_varadhan(torch.full((50,), 20.0), torch.full((1000,), -20.0))
    assert kl == pytest.approx(math.log(1001), abs=1e-3)


@pytest.mark.parametrize(("rows", "dim"), [(45, 1), (300, 4), (3000, 9)])
def test_one_law_reads_zero(rows, dim):
    result = compare(noise(6000, dim), noise(rows, dim), noise(rows // 9, dim), effort=0.1)
    assert abs(result.kl) <= 3 * result.kl_error + 1e-6
    assert abs(result.auc - 0.5) <= 3 * result.auc_error + 1e-6
    assert result.directions.shape == (2, 1 + dim) and result.directions.isfinite().all()


def test_a_shift_is_measured_and_its_direction_found():
    model = noise(20_000, 16)
    model.x[:, 3] += 0.5
    result = compare(model, noise(10_000, 16), noise(5000, 16), effort=0.1)
    assert abs(result.kl - 0.5**2 / 2) < 3 * result.kl_error < 0.03
    assert result.directions[0, 1 + 3].abs() > 0.9  # a random direction has 0.2
    assert result.critic(noise(2000, 16)).mean() > result.critic(model).mean() + 0.15  # exactly, 2 KL = 0.25


def test_a_blurred_ring_is_found_among_noisy_coordinates():
    turn = torch.linalg.qr(torch.randn(16, 16)).Q
    sides = ring(20_000, 16, 0.2), ring(4000, 16, 0.07), ring(2000, 16, 0.07)
    result = compare(*(Draws(t, x @ turn) for t, x in sides), effort=0.3)
    truth = math.log(0.2 / 0.07) + ((0.07**2 + 0.035**2) / 0.2**2 - 1) / 2  # of the radii, as Gaussians
    assert 0.7 * truth < result.kl < truth + 3 * result.kl_error
    assert (result.directions[:, 1:] @ turn[:2].T).norm(dim=1).min() > 0.95


def test_a_fault_in_time_alone_is_found():
    model, train, held_out = (Draws(torch.rand(n), torch.randn(n, 2)) for n in (10_000, 3000, 2000))
    result = compare(Draws(model.t.sqrt(), model.x), train, held_out, effort=0.1)
    assert 0.15 < result.kl < 1 - math.log(2) + 3 * result.kl_error
    assert result.directions[0, 0].abs() > 0.95


def test_a_model_that_has_memorised_its_rows_is_caught():
    train = noise(1000, 8)
    t, x = train.at(torch.randint(1000, (10_000,)))
    result = compare(Draws(t, x + 0.1 * torch.randn_like(x)), train, noise(200, 8), effort=0.1)
    assert "copies" in result.found and result.kl > 2


def test_constant_and_repeated_columns_do_no_harm():
    sides = [noise(n, 5) for n in (3000, 500, 200)]
    for _, x in sides:
        x[:, 0], x[:, 1] = 2.0, x[:, 2]
    sides[0].x[:, 4] += 1
    result = compare(*sides, effort=0.1)
    assert abs(result.kl - 0.5) < 3 * result.kl_error < 0.3


def test_bad_input_is_refused():
    model, rows = noise(200, 2), noise(50, 2)
    with pytest.raises(ValueError, match="effort must be in"):
        compare(model, rows, rows, effort=0)
    with pytest.raises(ValueError, match="held_out must have at least 2 rows, not 1"):
        compare(model, rows, noise(1, 2))
    with pytest.raises(ValueError, match="model must be finite"):
        compare(Draws(model.t, model.x / 0), rows, rows)


def test_one_wrong_variance_among_many_is_found():
    model = noise(20_000, 32)
    model.x[:, 7] *= 1.5
    result = compare(model, noise(10_000, 32), noise(5000, 32), effort=0.1)
    truth = math.log(1.5) + (1.5**-2 - 1) / 2
    assert 0.8 * truth < result.kl < truth + 3 * result.kl_error
    assert "spreads" in result.found and result.directions[0, 1 + 7].abs() > 0.95


def test_clusters_that_one_gaussian_has_blurred_are_found_with_few_rows():
    """Six clusters in 24 dimensions, against the Gaussian with their covariance. No plane holds them."""
    torch.manual_seed(0)
    centres = 0.8 * torch.randn(6, 24)
    rows = centres[torch.randint(6, (1500,))] + torch.randn(1500, 24)
    blurred = rows.mean(0) + torch.randn(3000, 24) @ torch.linalg.cholesky(rows.T.cov()).T
    result = compare(*(Draws(torch.ones(len(x)), x) for x in (blurred, *rows.chunk(2))), effort=0.3)
    assert "modes" in result.found and result.kl > 0.7  # the other terms read 0.5
