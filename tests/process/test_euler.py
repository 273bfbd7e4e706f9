"""The time step against an exact bridge, and what torchsde is given."""

import pytest
import torch

import nsb
from nsb._process.euler import Displacement, Memory, girsanov_log_weight, integrate, step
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
    memory = Memory.blank(starts)

    def log_phi(t, x):
        variance = torch.tensor(END_VARIANCE + 1 - t).double()
        return -(x.square().sum(1) / variance + DIM * variance.log()) / 2

    def advance(node, x, draw):
        nonlocal memory
        move = step(dynamics, torch.tensor(node * dt), dt, x, -x / (END_VARIANCE + 1 - node * dt), draw, memory)
        memory = move.memory if corrected else memory  # with no memory, it is plain Euler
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


def test_a_backward_move_is_the_priors_drift_and_the_noise_of_its_increment():
    dynamics, (x, grad, draw), t = Quadratic(warped=True).dynamics, torch.randn(3, 5, 2), torch.tensor(0.3)
    memory = step(dynamics, t, 0.1, x, -grad, -draw, Memory.blank(x), -1).memory
    move, noise = step(dynamics, t, 0.1, x, grad, draw, memory, -1), dynamics.noise(t, x)
    drift = -0.1 * dynamics.drift(t, x)
    torch.testing.assert_close(move.displacement.at(draw), drift + noise.times(move.increment))
    control = noise.times(noise.transposed_times(grad))
    torch.testing.assert_close(move.displacement.drift, drift + 0.1 * control)


def test_a_forward_move_depends_on_the_control_only_through_its_increment():
    """That is what makes Girsanov's weights those of the prior's own step."""
    dynamics = in_own_units(nsb.Prior(lambda t, x: 1 + x.sin() / 2, drift=lambda t, x: t[:, None] - x**3), 2)
    (x, grad, draw), t = torch.randn(3, 5, 2), torch.tensor(0.3)
    steered = step(dynamics, t, 0.1, x, grad, draw, Memory.blank(x))
    same = steered.increment / 0.1**0.5
    free = step(dynamics, t, 0.1, x, 0 * grad, same, Memory.blank(x))
    torch.testing.assert_close(steered.displacement.at(draw), free.displacement.at(same))


def error_of_the_paths(prior, x, exact, steps):
    """exact(x, W) is the prior's place at time 1, given its Brownian motion there."""
    dynamics, brownian = in_own_units(prior, x.shape[1]), torch.zeros_like(x)

    def advance(node, x, draw):
        move = step(dynamics, torch.tensor(node / steps), 1 / steps, x, 0 * x, draw, Memory.blank(x))
        brownian.add_(move.increment)
        return move.displacement

    return float((integrate(advance, x, [0, steps])[1] - exact(x, brownian)).square().mean().sqrt())


def test_a_rotation_is_followed_to_second_order():
    matrix = torch.tensor([[0.0, 3.0], [-3.0, 0.0]])
    prior, x = nsb.Prior(1e-9, drift=nsb.LinearDrift(matrix)), torch.ones(1, 2)
    coarse, fine = (error_of_the_paths(prior, x, lambda x, _: x @ matrix.matrix_exp().T, n) for n in (16, 32))
    assert coarse / fine == pytest.approx(4, rel=0.05)  # Euler's ratio is 2


def test_a_geometric_brownian_motion_is_followed_to_first_order():
    prior, x = nsb.Prior(lambda t, x: x / 2), torch.ones(PATHS, 1)
    coarse, fine = (error_of_the_paths(prior, x, lambda x, w: (w / 2 - 1 / 8).exp(), n) for n in (16, 64))
    assert coarse / fine == pytest.approx(4, rel=0.2)  # Euler's ratio is 2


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
    dynamics = in_own_units(nsb.Prior(lambda t, x: (1 + x.square()).sqrt()), 1)

    def advance(node, x, draw):
        return step(dynamics, torch.tensor(node / 24), 1 / 24, x, x, draw, Memory.blank(x)).displacement

    assert 10 < integrate(advance, x, [0, 24])[1].abs().max() < 1e5
