"""The steps beside walls, against known laws. With Λ = 1 on the walls and no V, the process is the prior."""

import numpy as np
import pytest
import shapely
import torch
from scipy.stats import kstest, norm

import nsb
from nsb._fitting.solver import Solver
from nsb._process.simulation import Starts, simulate
from nsb._util.random import stream

N = 20_000
NOISE = 4 * 0.5 / N**0.5  # four standard errors of a share


def unsteered(prior, start, level=0.0, **more):
    """A bridge with log Λ = `level` on its walls."""
    mass = 0.5 if prior.walls.absorbing else 0.0
    bridge = Solver(nsb.Problem(prior, start, killed_mass=mass, **more), rounds=1, steps=2, paths=16, width=4).draft()
    if mass:
        bridge._legs[0].potentials.absorption.offsets.fill_(level)
    return bridge


def first_passage(t, height, drift):
    """The chance that a Brownian motion has reached 0 by the time t."""
    near, far = (norm.cdf((sign * drift * t - height) / np.sqrt(t)) for sign in (-1, 1))
    return near + np.exp(-2 * height * drift) * far


@pytest.mark.parametrize(
    ("prior", "drift"),
    [
        (nsb.Prior(2.0, drift=-1.0, walls=[nsb.Wall.plane(1)]), -0.5),
        (nsb.Prior(2.0, walls=[nsb.Wall(lambda t, x: x[:, 0] + 0.8 * t)]), 0.4),
    ],
    ids=["a drift", "a wall that moves"],
)
def test_four_steps_give_the_law_of_first_passage(prior, drift):
    """Testing only the steps' ends would lose more than 0.15 of the mass."""
    paths = unsteered(prior, [1.5]).sample(N, [], steps=4)
    times = np.linspace(0.1, 1, 10)
    assert (paths.death_time.numpy()[:, None] <= times).mean(0) == pytest.approx(
        first_passage(times, 0.75, drift), abs=NOISE
    )
    dead = paths.death_time.isfinite()
    assert paths.on_wall.equal(dead)
    assert prior.walls[0].distance(paths.death_time[dead], paths.death_place[dead]).abs().max() < 1e-9


def test_a_corner_takes_its_mass_under_a_correlated_noise_and_late_starts():
    sigma = torch.tensor([[1.0, 0, 0], [0, 0.5, 0], [0.7, 0.7, 0.3]])
    prior = nsb.Prior(sigma, walls=[nsb.Wall.box([0, 0, -np.inf], np.inf)])
    paths = unsteered(prior, [[0.5, 0.4, 0.0]] * 2, start_times=[0, 0.6]).sample(N, [0.5, 1], steps=6)
    alive = np.mean([(1 - first_passage(t, 0.5, 0)) * (1 - first_passage(t, 0.8, 0)) for t in (1, 0.4)])
    assert float(paths.alive[1].double().mean()) == pytest.approx(alive, abs=NOISE)
    late = paths.start_time > 0.5
    assert not paths.alive[0, late].any() and paths.positions[0, late].unique(dim=0).tolist() == [[0.5, 0.4, 0]]


def test_a_disc_takes_its_mass():
    """From the centre, the survival is a series over the zeros of J₀, of which two terms are enough."""
    paths = unsteered(nsb.Prior(0.6, walls=[nsb.Wall.ball([0, 0], 1)]), [[0.0, 0.0]]).sample(N, [], steps=24)
    alive = 1.602 * np.exp(-0.18 * 2.4048**2) - 1.065 * np.exp(-0.18 * 5.5201**2)
    assert float(paths.death_time.isinf().double().mean()) == pytest.approx(alive, abs=NOISE)


def test_the_weights_are_the_priors_under_any_control():
    potentials = unsteered(nsb.Prior(1.0, drift=[-0.5, 0], walls=[nsb.Wall.plane([1, 0])]), [[0.75, 0.0]], -2.0)
    leg = potentials._legs[0].potentials
    with stream(0, "test"):
        leg.phi.last.data.normal_(0, 0.2)
        start = leg.dynamics.units.inward(torch.tensor([[0.75, 0.0]]).double())
        paths = simulate(leg, Starts(start.repeat(N, 1)), torch.linspace(0, 1, 13))
    absorbed = first_passage(1, 0.75, -0.5)
    assert float(paths.log_chances[-1].exp().mean()) > 1 - absorbed + 0.2  # so the control matters
    assert float(paths.log_prior[-1].exp().mean()) == pytest.approx(1 - absorbed, rel=0.03)
    assert float((paths.log_w + paths.log_phi[0]).exp().mean()) == pytest.approx(
        1 - absorbed + absorbed / np.e**2, rel=0.03
    )


def test_a_wall_where_nobody_dies_gives_the_meander():
    """From beside the wall, the place at the end has Rayleigh's law."""
    paths = unsteered(nsb.Prior(1.0, walls=[nsb.Wall.plane(1)]), [0.01], -60.0).sample(4000, [], steps=16)
    assert paths.death_time.isinf().all() and kstest(paths.death_place[:, 0], "rayleigh").statistic < 0.035


def test_reflection_is_along_the_noise():
    """Then the height is a folded Gaussian, and what is independent of it keeps its own."""
    prior = nsb.Prior([[1.0, 0], [0.8, 0.6]], walls=[nsb.Wall.plane([1, 0], absorbing=False)])
    x = unsteered(prior, [[0.3, 0.0]]).sample(4000, [], steps=4).death_place
    assert kstest(x[:, 0], "foldnorm", (0.3,)).statistic < 0.03
    assert kstest((x[:, 1] - 0.8 * (x[:, 0] - 0.3)) / 0.6, "norm").statistic < 0.03


@pytest.mark.parametrize("absorbing", [True, False])
def test_nobody_jumps_a_thin_wall_or_dies_on_its_far_side(absorbing):
    ring = shapely.box(-1.001, -0.501, 1.001, 0.501).difference(shapely.box(-1, -0.5, 1, 0.5))
    prior = nsb.Prior(1.0, drift=[3.0, 0], walls=[nsb.Wall.from_shapes(ring, absorbing)])
    paths = unsteered(prior, [[0.0, 0.0]]).sample(2000, np.linspace(0, 1, 5), steps=4)
    assert (paths.positions.abs() <= torch.tensor([1, 0.5]) + 1e-9).all()
    assert (prior.walls[0].distance(0, paths.positions[paths.alive]) > 0).all()
