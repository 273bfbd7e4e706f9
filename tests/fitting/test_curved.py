"""What training does for ends that no Gaussian mixture holds, and for deaths that a time step would jump over."""

import numpy as np
import pytest
import torch
from nsb._fitting.blend import Blend
from nsb._process.backward import BackwardProcess

import nsb
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._networks.network import Network, Shape
from nsb._util.draws import Draws
from nsb._util.random import stream
from tests.cases import CASES


def flat_deaths(thickness):
    """Two columns that move together, as a storm's wind and pressure do."""
    rng = np.random.default_rng(0)
    places = rng.normal(size=(600, 1)) + thickness * rng.normal(size=(600, 2))
    deaths = nsb.Deaths(rng.beta(3, 3, 600), places, 0.8)
    return Solver(nsb.Problem(nsb.Prior(1.0, 0.5), rng.normal(size=(40, 2)), deaths))


@pytest.fixture(scope="module")
def thick():
    return flat_deaths(0.5)


def test_thousands_of_modes_are_learned_from_few_rows():
    """Forward paths alone stall at a path error of 0.37."""
    case = CASES["eight8"]()
    solver = Solver(case.problem(5000), rounds=22, steps=16, paths=256, batch=384)
    train(solver, accelerator="cpu")
    assert case.reference().score(solver.draft()).path_error < 0.25


def test_thin_deaths_get_finer_steps(thick):
    assert thick.settings.steps == 32
    assert flat_deaths(0.04).settings.steps == pytest.approx(3.5 / 0.04, rel=0.15)


def test_matching_takes_over_as_the_lag_grows(thick):
    weights = [Blend.of(thick.legs[0].scaled, [lag]).matching for lag in (0.5, 3.0, 30.0)]
    assert weights == [0.0, 0.5, 1.0]


def test_thinning_keeps_the_main_directions_and_forgets_the_rest():
    with stream(0, "test"):
        network = Network(Shape(6, 16, 2, 2, 8, 1.0, frequency=2.0))
    before = torch.linalg.svdvals(network.first[:, :6].detach())
    network.thin(2, 10.0)
    after = torch.linalg.svdvals(network.first[:, :6].detach())
    torch.testing.assert_close(after, torch.cat([before[:2], torch.zeros(4)]), atol=1e-4, rtol=0)


def test_a_confining_drift_does_not_blow_up_the_backward_paths():
    rng = np.random.default_rng(0)
    prior = nsb.Prior(1.0, 0.0, lambda t, x: x - x**3)
    scaled = Solver(nsb.Problem(prior, rng.normal(size=40), survivors=rng.normal(size=40))).legs[0].scaled
    with stream(0, "test"):
        process = BackwardProcess(scaled.dynamics, Shape(1, 8, 2, 2, 8, 1.0), scaled.starts.draw(100).x)
        ends = Draws(torch.ones(200), torch.randn(200, 1))
        paths = process.simulate(ends, torch.ones(200, dtype=torch.bool), torch.linspace(0, 1, 33))
    assert paths.x.abs().max() < 8
    assert 20 < len(paths.x[-1].unique()) < 200
