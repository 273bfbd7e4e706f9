"""The verdict's estimators and rules, each against a known answer."""

import pytest
import torch

import nsb
from nsb._constraints.posed import constraints_of
from nsb._fitting.solver import Solver
from nsb._networks.two_sample import compare
from nsb._process.start import Fates
from nsb._samples.probes import peak_noise
from nsb._util.draws import Draws
from nsb._verdict.advice import Training
from nsb._verdict.ends import Ends
from nsb._verdict.estimate import Estimate
from nsb._verdict.evidence import _distance
from nsb._verdict.gap import at_zero_step, twin_gaps
from nsb._verdict.tolerances import allowed_distance, allowed_error, allowed_mass, allowed_mismatch
from nsb._verdict.verdict import _charge
from tests.truth.quadratic import in_own_units


def test_the_gap_ignores_the_start_the_time_step_and_a_stray_path():
    def gaps(step_variance, n=40_000):
        log_w = 5 * torch.randn(n // 2).repeat(2) + (0.6 + step_variance) ** 0.5 * torch.randn(n)
        log_w[0] += 60
        return twin_gaps(torch.full((2, n), 0.5), log_w + torch.tensor([[0.4], [-0.4]]))

    gap = at_zero_step(gaps(2.0), gaps(1.0))
    assert gap.mean == pytest.approx((0.6 + 0.4**2) / 2, abs=3 * gap.error) and gap.error < 0.04


def test_rare_ends_have_their_law_and_no_repeats():
    x, ends = torch.rand(20_000, 1), Ends()
    ends.offers, ends.chances = [Draws(torch.ones(len(x)), x)], [1e-4 * x[:, 0].double()]
    ends.chances[0][0] *= 30
    drawn = ends.draw().x
    assert len(drawn) > 9000 and len(drawn.unique()) > len(drawn) - 20  # single precision has a few ties
    assert float(drawn.mean()) == pytest.approx(2 / 3, abs=0.01)


def test_copies_of_the_training_rows_are_told_from_a_shift():
    def rows(x):
        return Draws(torch.ones(len(x)), x)

    train, held_out, noise = torch.randn(400, 8), torch.randn(400, 8), torch.randn(4000, 8)
    models = train.repeat(10, 1) + 0.1 * noise, noise + 0.5
    copying, shifted = (compare(rows(x), rows(train), rows(held_out), 0.1) for x in models)
    assert copying.copied > copying.kl / 2 > 0.5 and shifted.copied < 0.1 < shifted.kl


def test_a_large_kl_or_a_small_mass_buys_no_margin():
    half, rare, most = (Fates(mass, True, True, 1.0) for mass in (0.5, 0.01, 0.99))
    assert [allowed_error(kl, half) for kl in (0, 1, 10, 90)] == pytest.approx([0.01, 0.08, 0.8, 2.4])
    assert allowed_mismatch(2.4, half) == 1
    assert [allowed_mass(each) for each in (half, rare, most)] == pytest.approx([0.01, 0.002, 0.002])


def test_longer_training_is_advised_only_while_the_kl_moves():
    def advice(kl, width=64):
        return Training([{"kl": each} for each in kl.tolist()], 24, 0.01, width, 64).advice("training", allowed=0.1)

    noise = 0.05 * torch.randn(200)
    assert "rounds=400" in advice(torch.linspace(1, 2, 200) + noise)
    assert "rounds=" not in advice(2 + noise) and "width=" not in advice(2 + noise)
    assert "width=64" in advice(2 + noise, width=16)


def test_a_loud_place_raises_a_mismatch_but_not_the_doubt_of_it():
    slight = Estimate(0.014, 0.011)
    assert (_charge(slight, 1), _charge(slight, 7)) == pytest.approx((0.003, 0.087))


@pytest.mark.parametrize(("floor", "converged", "solved"), [(0.001, 0.016, 0.016), (0.011, 0.022, 0.033)])
def test_the_allowed_distance(floor, converged, solved):
    assert [allowed_distance(floor, 0, by_rows) for by_rows in (False, True)] == pytest.approx([converged, solved])


def test_peak_noise_is_the_largest_noise_over_its_mean():
    x = torch.tensor([[0.0, 0.0]] * 48 + [[1.0, 0.0]] * 16)
    varying = nsb.Prior(lambda t, x: torch.column_stack([1 + 2 * x[:, 0], 5 + 0 * t]))
    probes = Draws(torch.zeros(64), x)
    found = [peak_noise(in_own_units(prior, 2), probes) for prior in (varying, nsb.Prior([1.0, 5.0]))]
    assert found == pytest.approx([9 / (0.75 + 0.25 * 9), 1])


@pytest.mark.parametrize(
    ("converged", "solved", "line"),
    [
        (True, True, "Converged after 9 rounds. Expect 8 to 21% path error."),
        (
            False,
            True,
            "Solved as far as 441 rows can tell. Expect 8 to 21% path error, mostly from the size of the sample.",
        ),
        (False, False, "Not converged, and not solved, after 9 rounds."),
    ],
)
def test_the_first_line_says_which_of_three_things_holds(converged, solved, line):
    known = {"error_range": [0.0801, 0.207], "rows": 441, "reasons": [], "rounds": 9, "target_killed_mass": 0.5}
    assert str(nsb.Report(converged=converged, solved=solved, **known)) == line


@pytest.mark.parametrize(("sampling_error", "blamed"), [(0.15, True), (0.05, False)])
def test_the_sample_is_blamed_only_for_most_of_the_error(sampling_error, blamed):
    known = {"error_range": [0.08, 0.3], "reasons": [], "rounds": 9, "target_killed_mass": 0.5}
    errors = {"estimated_error": 0.16, "allowed_error": 0.1, "sampling_error": sampling_error}  # 0.2 nats in all
    report = nsb.Report(converged=False, solved=True, **known, **errors)
    assert ("size of the sample" in str(report)) == blamed


def test_tied_rows_are_judged_as_they_were_given():
    """The model's places are just as training spreads the data's two, so only the rows as given can tell them apart."""
    places = torch.randint(2, (3000, 1)).double() * 2 - 1
    problem = nsb.Problem(nsb.Prior(5.0, 1.0), torch.randn(500, 1), survivors=places, killed_mass=0.5)
    solver = Solver(problem, init="prior")
    (fate,) = (each for each in constraints_of(solver.scaled) if each.ends == "survivors")
    assert len(fate.source.tied.rows.x.unique()) == 2 < len(fate.source.draw(100).x.unique())
    distance, floor = _distance(solver.state.legs[0], fate, fate.source.draw(1500), fate.source.draw(1500))
    assert distance > 3 * floor
