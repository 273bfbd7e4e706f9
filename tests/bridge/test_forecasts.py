"""Survival, the equation for torchsde, gradients and devices, on a stored bridge with a full σ and a linear drift."""

import pytest
import torch
import torchsde

import nsb
from nsb._bridge.reach import out_of_reach
from nsb._fitting.solver import Solver
from tests.devices import FAKE, FakeDevice
from tests.fixtures.make import FIELDS, HERE, PLACES

X = torch.tensor(PLACES, dtype=torch.float64)


@pytest.fixture
def bridge():
    return nsb.load(HERE / "bridge4-checkpoint4")


def untrained(prior, starts=PLACES):
    return Solver(nsb.Problem(prior, starts, horizon=2.0, killed_mass=0.3), steps=4, width=8).draft()


def test_torchsde_with_the_hazard_gives_the_sampler_s_survival_and_survivors(bridge):
    n, times = 4000, torch.tensor([0.5, 1.25, 2.0], dtype=torch.float64)
    start = torch.cat([X[1], X.new_zeros(1)]).expand(n, -1)
    noise = torchsde.BrownianInterval(0.5, 2.0, (n, 2), dtype=X.dtype, entropy=0)
    states = torchsde.sdeint(bridge.sde(hazard=True), start, times, noise, method="euler", dt=1 / 64)
    chances = (-states[..., 2]).exp()
    found = bridge.survival(times, X[1], 0.5, n=4 * n, steps=64)[:, 0]
    assert found[-1] < 0.85 and found == pytest.approx(chances.mean(1), abs=0.025)  # 4 standard errors, and a bias
    paths = bridge.sample(4 * n, [], steps=64, starts=X[1], start_time=0.5)
    ends, weights = paths.death_place[paths.death_time.isinf()], chances[-1] / chances[-1].sum()
    assert ends.mean(0) == pytest.approx(weights @ states[-1, :, :2], abs=0.1)  # 4 standard errors
    torch.testing.assert_close(ends.T.cov(), states[-1, :, :2].T.cov(aweights=weights), rtol=0, atol=0.15)


@pytest.mark.parametrize("sigma", [0.5, [[1, 0], [0.3, 0.8]], lambda t, x: 1 + t[:, None] + x.flip(1).square()])
@pytest.mark.parametrize("hazard", [False, True])
def test_the_default_solver_takes_every_kind_of_noise_and_passes_gradients(sigma, hazard):
    bridge, t = untrained(nsb.Prior(sigma, 0.3)), torch.tensor([1.0, 1.01])
    sde, y = bridge.sde(hazard), torch.cat([X, X.new_zeros(4, int(hazard))], 1).float().requires_grad_()
    found, wanted = sde.g(t[0], y)[:, :2], bridge.prior.sigma_at(X.new_ones(4), X).float()
    torch.testing.assert_close(*(each if each.ndim == 3 else each.diag_embed() for each in (found, wanted)))
    (grad,) = torch.autograd.grad(torchsde.sdeint(sde, y, t, dt=0.01)[-1, :, 0].sum(), y)
    assert grad[:, 0] == pytest.approx(1, abs=0.2)  # a short step hardly stretches
    with pytest.raises(nsb.InputError, match=rf"state must have shape \(n, {2 + hazard}\)"):
        sde.f(t[0], torch.zeros(4, 5))


def test_survival_of_the_whole_is_what_the_killed_mass_leaves(bridge):
    found = bridge.survival([2, 0])
    assert found.tolist() == [pytest.approx(1 - bridge.report.killed_mass, abs=0.03), 1]  # both are estimates


def test_survival_varies_between_seeds_no_more_than_counting_does(bridge):
    """This bridge's rate is jagged in time, so that one grid alone would vary by 0.04."""
    found = torch.cat([bridge.survival(1.25, X[1], 0.5, seed=seed) for seed in range(6)])
    assert found.std() < 0.02  # twice the standard error


def test_each_start_keeps_its_own_time_across_lots(bridge, monkeypatch):
    monkeypatch.setattr("nsb._process.sampling._LOT_NUMBERS", 3 * 3 * 400)
    found = bridge.survival([0, 1, 1.5, 2], X[[2] * 4], [0, 1, 1.5, 2], n=400)
    assert (found < 1).equal(torch.ones(4, 4, dtype=torch.bool).tril(-1))


@pytest.mark.parametrize("name", FIELDS)
def test_fields_are_differentiable_in_x_and_in_nothing_else(bridge, name):
    field, x, along = getattr(bridge, name), X.clone().requires_grad_(), X.new_tensor([0.6, -0.8])
    values = field(1.3, x)
    torch.testing.assert_close(values.detach(), field(1.3, X), rtol=1e-4, atol=1e-5)
    values.sum().backward()
    difference = (field(1.3, X + 0.01 * along) - field(1.3, X - 0.01 * along)).view(4, -1).sum(1) / 0.02
    torch.testing.assert_close(x.grad @ along, difference, rtol=0.01, atol=0.002)  # single precision over that step
    assert not field(1.3, X).requires_grad
    (leg,) = bridge._legs
    assert all(each.grad is None for model in (leg.potentials, leg.phi_hat) if model for each in model.parameters())


def test_a_moved_bridge_computes_there_and_answers_where_x_is(bridge):
    wanted = {name: getattr(bridge, name)(1.0, X) for name in FIELDS}
    survival = bridge.survival([1, 2], X, 0.3, n=50)
    with FakeDevice():
        assert bridge.to(FAKE) is bridge and bridge.device == FAKE
        for name, values in wanted.items():
            there = getattr(bridge, name)(1.0, X.to(FAKE))
            assert there.device == FAKE and getattr(bridge, name)(1.0, X).is_cpu
            torch.testing.assert_close(there.cpu(), values)
        torch.testing.assert_close(bridge.survival([1, 2], X, 0.3, n=50), survival)
    with FakeDevice(float64=False), pytest.raises(nsb.InputError, match="needs float64"):
        bridge.to(FAKE)
    with pytest.raises(nsb.InputError, match="device must be .* torch.float32"):
        bridge.to(torch.float32)


def test_the_bridge_s_own_particles_are_in_reach_and_strangers_are_not(bridge):
    t = torch.linspace(0, 2, 200, dtype=torch.float64)
    paths = bridge.sample(200, t[::10], seed=1)
    t, x = paths.times[:, None].expand(-1, 200)[paths.alive], paths.positions[paths.alive]
    assert out_of_reach(bridge, t, x).double().mean() < 0.005
    assert out_of_reach(bridge, t, x + X.new_tensor([12, 0])).all()


def test_point_sources_reach_only_themselves_at_first():
    bridge = untrained(nsb.Prior(1.0, 0.3), [-2.0, 2.0])
    t, x = X.new_tensor([0, 0, 2]), X.new_tensor([[2], [0], [0]])
    assert out_of_reach(bridge, t, x).tolist() == [False, True, False]


def test_paths_as_a_frame_keep_the_users_names():
    problem = nsb.Problem(nsb.Prior(1.0, 0.3), PLACES, killed_mass=0.5, columns=["T", "depth"])
    paths = Solver(problem, steps=4, width=8).draft().sample(20, [0, 0.5, 1])
    frame = paths.to_frame()
    assert list(frame) == ["particle", "t_", "alive", "T", "depth", "death_time"]
    assert frame[frame.t_ == 0.5][["T", "depth"]].to_numpy().tolist() == paths.positions[1].tolist()
    assert frame.alive.equals(frame.death_time > frame.t_) and not frame.alive.all()
