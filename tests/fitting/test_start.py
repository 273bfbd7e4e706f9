"""Where the rounds begin: the closed form under priors that are not Brownian, and the networks alone."""

import numpy as np
import pytest
import torch

import nsb
from nsb._closed_form.factors import factorise
from nsb._closed_form.mixture import Mixture
from nsb._constraints.posed import constraints_of
from nsb._fitting.solver import Solver
from nsb._util.draws import Draws, Sample
from nsb._util.random import stream
from tests.truth.cloud import Geometric, Spun, sheet


@pytest.mark.parametrize(("kind", "part"), [(Spun, "spin"), (Geometric, "chart")])
def test_the_closed_form_follows_a_rotation_and_a_noise_that_varies_and_is_saved_so(kind, part, tmp_path):
    case = kind(sheet(3, dying=True, side=3))
    solver, reference = Solver(case.problem(8000), init="gaussian"), case.reference(2500)
    solver.draft().save(tmp_path)
    error = reference.score(nsb.load(tmp_path, case.prior)).path_error
    assert error == reference.score(solver.draft()).path_error < 0.04  # twice the usual error
    setattr(solver.state.keeper.best[0].start.deaths, part, None)
    assert reference.score(solver.draft()).path_error > 3 * error


@pytest.mark.parametrize("turned", [False, True], ids=["correlated", "in another frame"])
def test_a_matrix_noise_that_grows_with_the_place_is_evened_out(turned, tmp_path):
    """x = exp(y) @ frame for a Brownian y. The ends of y are its starts' moved by a, so its control is constant."""
    root = torch.tensor([[0.5, 0.0], [0.0 if turned else 0.3, 0.4]]).double()
    frame = torch.tensor([[1.0, 0.7], [-0.4, 1.0]] if turned else np.eye(2)).double()
    a, noise = torch.tensor([0.5, -0.4]).double(), torch.from_numpy(np.random.default_rng(0).normal(size=(3, 6000, 2)))

    def sigma(t, x):
        return frame.T @ ((x @ frame.inverse())[..., None] * root)

    prior = nsb.Prior(sigma, drift=lambda t, x: (x @ frame.inverse() * root.square().sum(1) / 2) @ frame)
    starts, ends = 0.3 * noise[0], 0.3 * noise[1] + noise[2] @ root.T + a
    solver = Solver(nsb.Problem(prior, starts.exp() @ frame, survivors=ends.exp() @ frame), init="gaussian", rounds=12)
    solver.draft().save(tmp_path)
    sizes = ((starts + ends) / 2)[:500].exp()
    control = nsb.load(tmp_path, prior).control(0.5, sizes @ frame) @ frame.inverse() / sizes
    assert (control - a).square().mean().sqrt() < 0.04


def test_a_mixture_has_a_shape_only_where_its_components_differ():
    mixture, span = Mixture(1, 2, 4), torch.tensor([1, 0.01, 1, 1])
    mixture.table[0, 0, 1:] = torch.tensor([2, 2, 0, 0.01, 0, 0, 1, 0])  # its means, and then its log variances
    shaped = mixture.shaped(torch.eye(4), span)
    wanted = torch.tensor([[0.5, 0.5, 0, 0], [0.5, 0.5, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]])
    assert torch.allclose(shaped @ shaped.T, wanted, atol=0.01)
    assert Mixture(1, 1, 4).shaped(torch.eye(4), span).shape == (4, 0)


def test_the_rounds_wear_down_the_weights_for_directions_with_no_shape():
    rng = np.random.default_rng(0)
    ends = rng.normal(size=(3000, 6)) * 2**0.5
    ends[:, 0] = rng.normal(rng.choice([-2, 2], 3000), 0.5)
    solver = Solver(
        nsb.Problem(nsb.Prior(1.0), rng.normal(size=(3000, 6)), survivors=ends),
        rounds=8,
        updates=48,
        paths=128,
        steps=6,
    )
    network = solver.state.legs[0].phi
    before = network.sidelong().item()
    while not solver.is_done:
        solver.advance()
    assert network.sidelong().item() < 0.7 * before


def test_a_shape_that_the_prior_gives_by_itself_gets_no_experts():
    """The first coordinate is steered to two places. The second only falls into the prior's own two wells."""
    rng, n = np.random.default_rng(0), 4000
    times, starts = rng.beta(6, 2, n), 0.3 * rng.normal(size=(n, 2))
    wells, dt = starts[:, 1].copy(), times / 100
    for _ in range(100):
        wells += (6 * np.tanh(3 * wells) - 4 * wells) * dt + dt**0.5 * rng.normal(size=n)

    def drift(t, x):
        return (6 * (3 * x).tanh() - 4 * x) * x.new_tensor([0, 1])

    deaths = nsb.Deaths(times, np.c_[rng.normal(rng.choice([-1.5, 1.5], n), 0.3), wells], 0.5)
    bridge = Solver(nsb.Problem(nsb.Prior(1.0, 0.5, drift), starts, deaths), init="gaussian").draft()
    steered, free = bridge.control(0.5, 0.7 * rng.normal(size=(500, 2))).square().mean(0)
    assert free < 0.01 * steered


def test_ends_around_many_points_get_a_component_for_each():
    with stream(0, "test"):
        centres = torch.randn(300, 24)
        x = centres.repeat(25, 1) + 0.2 * torch.randn(7500, 24)
        factors = factorise(Sample(Draws(torch.ones(len(x)), x)), torch.eye(24), 1.0)
        distances = torch.cdist(factors.draw(torch.ones(2000)).x, centres).amin(1)
    assert float(distances.square().mean()) == pytest.approx(24 * 0.2**2, rel=0.1)  # their own error adds a 25th


def test_the_networks_alone_learn_a_bridge_on_one_trunk_and_are_saved_so(tmp_path):
    case = sheet(2, dying=True, side=2)
    bridge = nsb.fit(case.problem(12_000), rounds=27, init="prior", paths=384, out=tmp_path)
    leg, reference = bridge._legs[0].potentials, case.reference(2500)
    assert not leg.start.deaths.layout and not list(leg.death.parameters())
    assert reference.score(bridge).path_error == reference.score(nsb.load(tmp_path)).path_error < 0.08


def test_an_unknown_start_is_refused():
    with pytest.raises(nsb.InputError, match="init must be one of auto, prior, gaussian, but got 'random'"):
        nsb.fit(sheet(2, side=2).problem(10), init="random")


def test_denoising_teaches_the_way_back_to_a_thin_ring():
    rng, n = np.random.default_rng(0), 12_000
    angles = rng.uniform(0, 2 * np.pi, n)
    ring = rng.normal(1.5, 0.03, (n, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    problem = nsb.Problem(nsb.Prior(1.0), rng.normal(size=(500, 2)), survivors=ring)
    solver = Solver(problem, rounds=4, init="prior")
    (leg,), (living,) = solver.state.legs, constraints_of(solver.scaled)
    optimiser = solver.state.optimiser(0.01)
    with stream(0, "test"):
        for loss in living.hints([leg], updates=150, batch=128):
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()

    def log_density(radius):
        x = leg.dynamics.units.inward(torch.tensor(ring[:200] * radius / 1.5))
        return leg.phi.outputs(torch.full((1,), 0.95), x)[-2] - x.square().sum(1) / 2

    assert (log_density(1.5) > torch.maximum(log_density(1.1), log_density(1.9)) + 1).all()
