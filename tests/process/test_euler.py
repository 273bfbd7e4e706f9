"""The time step against an exact bridge, and what torchsde is given."""

import pytest
import torch

import nsb
from nsb._process.euler import Displacement, Stepper, girsanov_log_weight, integrate
from nsb._util.random import stream
from tests.truth.quadratic import Quadratic, in_own_units

DIM, PATHS, END_VARIANCE = 64, 4000, 0.5


@pytest.fixture(autouse=True)
def seeded():
    with stream(0, "test"):
        yield


def kl_from_the_exact_bridge(steps, corrected):
    """The prior is Brownian, so its Euler steps are exact, and φ(t, ·) is a Gaussian of variance END_VARIANCE + 1 − t.

    The log weights w have a known mean of exp(w), which is 1, so exp(w) − 1 − w has the mean KL and little noise.
    """
    dynamics, dt = in_own_units(nsb.Prior(1.0), DIM), 1 / steps
    starts, log_weight = torch.ones(PATHS, DIM).double(), torch.zeros(PATHS).double()
    stepper = Stepper(dynamics, starts)

    def log_phi(t, x):
        variance = torch.tensor(END_VARIANCE + 1 - t).double()
        return -(x.square().sum(1) / variance + DIM * variance.log()) / 2

    def advance(node, x, draw):
        step = stepper if corrected else Stepper(dynamics, x)  # with no memory, it is plain Euler
        move = step(torch.tensor(node * dt), dt, x, -x / (END_VARIANCE + 1 - node * dt), draw)
        log_weight.add_(girsanov_log_weight(move, draw, dt))
        return move.displacement

    ends = integrate(advance, starts, [0, steps])[1]
    log_weight += log_phi(1, ends) - log_phi(0, starts)
    weights = log_weight.exp()
    assert float(weights.mean()) == pytest.approx(1, abs=4 * float(weights.std()) / PATHS**0.5)
    return float((weights - 1 - log_weight).mean())


def test_the_correction_raises_the_order_of_the_steps_kl_from_one_to_two():
    plain, corrected = ([kl_from_the_exact_bridge(steps, each) for steps in (16, 32)] for each in (False, True))
    squared_curvature = 1 / END_VARIANCE - 1 / (END_VARIANCE + 1)  # integrated over time
    # A tenth covers the noise, which is 4%, and the next order.
    assert plain == pytest.approx([DIM * squared_curvature / (4 * steps) for steps in (16, 32)], rel=0.1)
    assert corrected[0] / corrected[1] > 3.5 and corrected[1] < plain[1] / 20


@pytest.mark.parametrize("backward", [False, True])
def test_a_move_is_the_priors_drift_and_the_noise_of_its_increment(backward):
    dynamics, (x, grad, draw), t = Quadratic(warped=True).dynamics, torch.randn(3, 5, 2), torch.tensor(0.3)
    stepper = Stepper(dynamics, x, backward)
    stepper(t, 0.1, x, -grad, -draw)
    move, noise = stepper(t, 0.1, x, grad, draw), dynamics.noise(t, x)
    drift = (-0.1 if backward else 0.1) * dynamics.drift(t, x)
    torch.testing.assert_close(move.displacement.at(draw), drift + noise.times(move.increment))
    control = noise.times(noise.transposed_times(grad))
    torch.testing.assert_close(move.displacement.drift, drift + 0.1 * control)


def test_each_step_is_taken_once_with_the_draw_that_it_was_shown():
    seen = []

    def advance(node, x, draw):
        seen.append((node, x, draw))
        return x if node == 2 else Displacement(-x / 2, lambda draw: x.cos() * draw)

    found = integrate(advance, x := torch.randn(7, 3), [0, 2, 5])
    assert [node for node, _, _ in seen] == list(range(5))
    states = [x]
    for node, given, draw in seen:
        torch.testing.assert_close(given, states[-1])
        states.append(2 * given if node == 2 else given / 2 + given.cos() * draw)
    torch.testing.assert_close(found, torch.stack(states)[[0, 2, 5]])


def test_a_control_that_points_outward_does_not_explode_where_the_noise_grows():
    """Unbounded, dx = (1 + x²) x dt would leave every range before the time 0.35."""
    x = torch.ones(50, 1)
    stepper = Stepper(in_own_units(nsb.Prior(lambda t, x: (1 + x.square()).sqrt()), 1), x)

    def advance(node, x, draw):
        return stepper(torch.tensor(node / 24), 1 / 24, x, x, draw).displacement

    assert 10 < integrate(advance, x, [0, 24])[1].abs().max() < 1e5
