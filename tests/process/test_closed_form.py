"""The start's φ against plain means over the prior's exact transitions."""

import math

import pytest
import torch

import nsb
from nsb._closed_form.experts import Block
from nsb._closed_form.mixture import Mixture, hermite
from nsb._fitting.solver import Solver
from nsb._util.random import stream

PULL, KILLING, OFFSET = 0.7, 0.4, torch.tensor([0.5, -0.3], dtype=torch.float64)
SIGMA = torch.tensor([[0.9, 0.0], [0.4, 0.6]], dtype=torch.float64)


@pytest.fixture(scope="module")
def bridge():
    with stream(0, "test"):
        t, (starts, places, survivors) = torch.rand(3000), torch.randn(3, 3000, 2)
        places = 0.5 * places + t[:, None] + torch.randint(2, (3000, 1)) * torch.tensor([2.0, -1.0])
    prior = nsb.Prior(SIGMA, KILLING, nsb.LinearDrift(-PULL * torch.eye(2), OFFSET))
    return Solver(nsb.Problem(prior, starts, nsb.Deaths(t, places, 0.5), 1.0, survivors=survivors), rounds=10).draft()


def moved(x, lag):
    decay = (-PULL * lag).exp()[:, None]
    noise = torch.randn(len(lag), 2, dtype=torch.float64) @ SIGMA.T * ((1 - decay**2) / (2 * PULL)).sqrt()
    return decay * x + (1 - decay) * OFFSET / PULL + noise


@pytest.mark.parametrize("t", [0.0, 0.6])
def test_phi_is_what_the_prior_collects(bridge, t):
    n, x = 40_000, torch.tensor([[0.8, 0.1]], dtype=torch.float64)
    with stream(0, "test"):
        lag = (1 - t) * torch.randint(1, 400, (n,)).double() / 400
        places, ends = moved(x, lag), moved(x, torch.full_like(lag, 1 - t))
    dying = (1 - t) * bridge.killing_rate(t + lag, places) * (bridge.log_phi(t + lag, places) - KILLING * lag).exp()
    collected = dying + (bridge.log_phi(1.0, ends) - KILLING * (1 - t)).exp()
    allowed = 4 * float(collected.std()) / math.sqrt(n) + 0.01 * float(collected.mean())  # noise, and the quadrature
    assert float(bridge.log_phi(t, x).exp()) == pytest.approx(float(collected.mean()), abs=allowed)


def test_the_control_is_the_gradient_of_log_phi_and_rows_do_not_mix(bridge):
    t = torch.tensor([0.3, 0.9, 0.3, 0.0, 0.3, 1.0], dtype=torch.float64)
    x = torch.linspace(-1, 2, 12, dtype=torch.float64).view(6, 2).requires_grad_()
    (grad,) = torch.autograd.grad(bridge.log_phi(t, x).sum(), x)
    alone = torch.cat([bridge.control(*each) for each in zip(t, x.detach(), strict=True)])
    for found in (bridge.control(t, x.detach()), grad @ SIGMA @ SIGMA.T):
        torch.testing.assert_close(found, alone, rtol=1e-3, atol=1e-4)


def test_the_shared_tilt_is_not_amplified_where_the_ends_are_narrow():
    block, t, span = Block(2, 1, 1), torch.tensor([0.1, 0.5]), torch.tensor([0.5, 0.2, 0.0, 1.0])
    block.units += 1
    block.whole.table[1, 0, 2] = 3.0  # so the variance is e⁻⁶ at the first time, and 1 at the second
    plain = block.forms(t, span)
    block.tilts.data[0, -1, 2] = 0.1
    assert (block.forms(t, span) - plain)[:, 0, 2].tolist() == pytest.approx([0.1, 0.1], abs=0.01)


def test_a_component_keeps_a_finite_variance_at_times_when_it_has_no_rows():
    mixture = Mixture(4, 2, 1)
    mixture.table[3, :, 2] = torch.tensor([30.0, -30.0])
    forms = mixture.moments(hermite(torch.tensor([0.0, 1.0]), torch.tensor([0.5, 0.15, 0.0, 1.0]))).forms()
    assert forms.square().isfinite().all()
