"""The targets of the half-step for φ have the exact means, up to an error of first order in the time step."""

from dataclasses import replace

import pytest
import torch

import nsb
from nsb._closed_form.experts import Experts
from nsb._fitting.phi_step import feynman_kac
from nsb._networks.fields import field
from nsb._networks.network import Shape
from nsb._process.potentials import Potentials
from nsb._process.simulation import Starts, simulate
from nsb._process.start import Fates, Start
from nsb._process.timetable import Timetable
from nsb._util.random import stream
from tests.truth.quadratic import Quadratic, in_own_units

START = torch.tensor([[0.9, -0.6]])
STEPS = 3, 6, 12


@pytest.fixture(params=[False, True], ids=["linear", "warped"])
def case(request):
    with stream(0, "test"):
        yield Quadratic(warped=request.param)


def assert_first_order(estimates, exact):
    """Each halving of the step about halves the error, and what is left at a step of 0 is noise."""
    (coarse, _), (middle, middle_noise), (fine, fine_noise) = ((mean - exact, noise) for mean, noise in estimates)
    # The finest error is too near its noise for a ratio, and the middle one is known to three standard errors.
    assert 1.5 * middle.norm() < coarse.norm() < 3 * (middle.norm() + 3 * middle_noise.norm())
    # Four standard errors, and the second order, which the two coarser steps show four times as large.
    allowed = 4 * (2 * fine_noise).hypot(middle_noise) + (2 * middle - coarse).abs() / 4
    assert ((2 * fine - middle).abs() < allowed).all() and allowed.norm() < 0.05 * exact.norm()


def test_feynman_kac_targets_give_phi_under_a_wrong_control(case):
    """With only the mass given, Λ is a constant, so φ = S + Λ (1 − S), where S is the prior's chance of surviving."""
    start = Start(Timetable(), Fates(0.2, False, False, 1.0), Experts(2), Experts(2)).requires_grad_(False)
    potentials = Potentials(case.dynamics, start, Shape(2, 4, 1, 2, 2))
    for parameter in potentials.phi.parameters():
        parameter.data.normal_(0, 0.2)
    zero = torch.zeros(1)
    constant = potentials.log_death(zero, START).exp() / case.dynamics.killing(zero, START)

    def log_phi(x):
        return torch.lerp(constant, torch.ones(1), case.log_expectation(1.0, x).exp()).log()

    def estimate(steps, n=60_000):
        paths = simulate(potentials, Starts(START.repeat(n, 1)), torch.linspace(0, 1, steps + 1))
        ratios = (feynman_kac(paths)[0] - log_phi(START)).exp().double()
        return ratios.mean(), ratios.std() / n**0.5

    exact = field(log_phi, START).grad[0].detach()
    assert (potentials.phi_field(zero, START).grad - exact).norm() > exact.norm() / 2
    assert_first_order(map(estimate, STEPS), torch.ones(()))


def test_targets_that_look_less_far_ahead_have_less_noise_and_the_exact_phi_as_their_fixed_point():
    """Under a constant V, the start's own φ is the exact one. Its paths are given the weights of a poor control."""
    dynamics = in_own_units(nsb.Prior(1.0, 1.0), 2)
    start = Start(Timetable(), Fates(0.5, False, False, 1.0), Experts(2), Experts(2)).requires_grad_(False)
    with stream(0, "test"):
        potentials = Potentials(dynamics, start, Shape(2, 4, 1, 2, 2))
        paths = simulate(potentials, Starts(START.repeat(20_000, 1)), torch.linspace(0, 1, 33))
        steps = 0.1 * torch.randn_like(paths.log_prior) - 0.1**2 / 2  # whose exponentials have the mean 1
        paths = replace(paths, log_prior=paths.log_prior + steps.cumsum(0))
    whole, near = ((feynman_kac(paths, trace)[0] - paths.log_phi[0]).exp() for trace in (1.0, 0.7))
    assert [float(whole.mean()), float(near.mean())] == pytest.approx([1, 1], abs=0.012)  # four standard errors
    assert near.var() < whole.var() / 4
