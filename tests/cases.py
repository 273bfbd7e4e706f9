"""Named problems with known answers. docs/ground-truth.md lists them and the methods that they share."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.stats import beta, gamma, gumbel_r, logistic, norm, skewnorm, uniform
from scipy.stats import t as student

import nsb
from nsb._exact.mixture import Mixture
from nsb._exact.paper import paper_problem
from tests.curved import CURVED, HELD_BACK, SHEETS, UNSEEN
from tests.grid import Grid
from tests.truth.blend import Blend
from tests.truth.entropic import Entropic
from tests.truth.gaussian import Gaussian
from tests.truth.gridded import GridCase
from tests.truth.observed import OBSERVED
from tests.truth.twisted import Twisted
from tests.truth.walled import WALLED


def paper(mass=4 / (3 * np.pi), samples=None):
    def starts(x):
        return (1 - np.cos(2 * np.pi * x)) * (x > 0) * (x < 1)

    def deaths(t, z):
        return 3 * np.pi / 4 * np.sin(np.pi * z) * (1 - np.cos(3 * np.pi * t - np.pi)) * (z > 0) * (z < 1) * (t > 1 / 3)

    grid = Grid(((-1.25, 2.25),), (700,), 480)
    pose = partial(paper_problem, mass=mass)
    return GridCase(nsb.Prior(0.25, 0.3), grid, starts, deaths, mass=mass, samples=samples, pose=pose)


def _double_well():
    return nsb.Prior(
        sigma=lambda t, x: 0.55 + 0.15 * torch.sin(2 * x),
        killing=lambda t, x: 0.2 + 0.3 * x[:, 0] ** 2,
        drift=lambda t, x: x - x**3,
    )


_WELL_GRID = Grid(((-2.8, 2.8),), (700,), 240)
_LEFT_WELL = Blend((1, skewnorm(3, -1.2, 0.4)))
_TWO_HUMPS = Blend((0.6, gumbel_r(-0.9, 0.15)), (0.4, logistic(0.6, 0.1)))
_BOTH_WELLS = Blend((0.35, skewnorm(-3, -0.6, 0.35)), (0.65, skewnorm(2, 0.65, 0.3)))


def nonlinear():
    """Particles start in the left well, and most deaths are beyond the barrier."""
    deaths = Blend(
        (0.75, beta(4, 3, 0.25, 0.75), lambda t: skewnorm(2, 0.1 + 0.7 * t, 0.25)),
        (0.25, beta(3, 4, 0.1, 0.7), lambda t: logistic(-1.4 - 0.2 * t, 0.06)),
    )
    return GridCase(_double_well(), _WELL_GRID, _LEFT_WELL, deaths, mass=0.6)


def rotating():
    """The deaths form a drifting arc and a skewed streak, and the horizon is not 1."""
    drift = nsb.LinearDrift(np.array([[-0.4, -1.3], [1.3, -0.4]]))
    prior = nsb.Prior(np.array([[0.55, 0.0], [0.22, 0.5]]), 0.4, drift)
    starts = Blend((1, skewnorm(3, 0.5, 0.4), lambda x: norm(0.4 * (x - 0.8), 0.25)))
    deaths = Blend(
        (0.65, beta(4, 3, 0.3, 1.2), lambda t: norm(0.6 - 0.7 * t, 0.4), lambda t, x: norm(1.1 - 0.6 * x**2, 0.2)),
        (0.35, beta(3, 4, 0.2, 1.1), gamma(6, -0.5, 0.12), lambda t, x: logistic(-0.2 - 0.4 * x, 0.11)),
    )
    return GridCase(prior, Grid(((-2.8, 2.8),) * 2, (140, 140), 120, horizon=1.5), starts, deaths, mass=0.55)


def own_deaths():
    """The bridge is the prior, so the path error is undefined: read the score's divergence."""
    return GridCase(_double_well(), _WELL_GRID, _TWO_HUMPS)


def box():
    """Deaths fill a box in time and place, and V jumps inside it."""
    prior = nsb.Prior(0.5, lambda t, x: 0.2 + 0.8 * (x[:, 0] > 0.5).to(x))
    corner, sides = torch.tensor([[0.4, 0.2], [0.4, 0.8]], dtype=torch.float64)

    def log_prob(rows):
        inside = ((rows >= corner.to(rows)) & (rows <= (corner + sides).to(rows))).all(1)
        return (inside / sides.prod()).log()

    def pose(samples, seed):
        if samples:
            return GridCase(prior, grid, starts, deaths, mass=mass).problem(samples, seed)
        first = torch.distributions.Independent(torch.distributions.Normal(torch.zeros(1), 0.4), 1)
        law = nsb.Law(lambda n: corner + sides * torch.rand(n, 2, dtype=torch.float64), log_prob)
        return nsb.Problem(prior, first, nsb.Deaths.from_law(law, mass))

    grid, mass = Grid(((-3, 3),), (750,), 480), 0.45
    starts, deaths = Blend((1, norm(0, 0.4))), Blend((1, *map(uniform, corner.tolist(), sides.tolist())))
    return GridCase(prior, grid, starts, deaths, mass=mass, samples=None, pose=pose)


def survivors_deaths():
    deaths = Blend(
        (0.6, beta(3, 3, 0.15, 0.85), lambda t: skewnorm(3, -0.6 + 0.5 * t, 0.35)),
        (0.4, beta(3, 4, 0.1, 0.7), logistic(-1.2, 0.08)),
    )
    return GridCase(_double_well(), _WELL_GRID, _TWO_HUMPS, deaths, _BOTH_WELLS, mass=0.4)


def unbalanced():
    return GridCase(_double_well(), _WELL_GRID, _TWO_HUMPS, survivors=_BOTH_WELLS, mass=0.5)


def classical():
    return GridCase(nsb.Prior(0.6), _WELL_GRID, _TWO_HUMPS, survivors=_BOTH_WELLS, mass=0.0)


def small_noise():
    """Brownian and nearly all killed, several deviations of the noise away from the starts."""
    starts = Blend((0.6, skewnorm(2, -0.9, 0.45)), (0.4, norm(0.4, 0.3)))
    deaths = Blend(
        (0.55, beta(4, 3, 0.25, 0.75), lambda t: norm(-0.9 - 0.25 * t, 0.2)),
        (0.45, beta(4, 3, 0.3, 0.7), lambda t: skewnorm(2, 0.3 + 0.5 * t, 0.3)),
    )
    return GridCase(nsb.Prior(0.13, 1.0), Grid(((-2.5, 2.5),), (1500,), 480), starts, deaths, mass=0.97)


def heavy_tails():
    """Starts and deaths have the tails of Student's t with three degrees of freedom."""
    deaths = Blend((1, beta(3, 3), lambda t: student(3, 0.8 * t, 0.3 + 0.3 * t)))
    grid = Grid(((-9, 9),), (900,), 200)
    return GridCase(nsb.Prior(1.0, 0.5), grid, Blend((1, student(3, 0, 0.5))), deaths, mass=0.6, samples=20_000)


def coast(height=30, width=0.05):
    """V rises hundreds of times across a coast, and the deaths lie along it."""

    def killing(t, x):
        return 0.1 + height * torch.sigmoid((x[:, 0] - 0.8) / width)

    prior = nsb.Prior(0.6, killing, lambda t, x: 0.5 - 0.3 * x)
    deaths = Blend((0.9, beta(4, 2), skewnorm(2, 0.75, 0.15)), (0.1, beta(2, 2), norm(0, 0.4)))
    return GridCase(
        prior, Grid(((-3, 2.5),), (700,), 480), Blend((1, norm(-0.3, 0.3))), deaths, mass=0.7, samples=20_000
    )


def twisted(dim, seed=0):
    return Twisted(nonlinear(), dim, seed)


def mixture(dim, samples=Mixture.samples, **options):
    case = Mixture(dim, **options)
    case.samples = samples
    return case


CASES: dict[str, Callable] = {
    "paper": paper,
    "paper_draws": partial(paper, samples=200_000),
    "paper_99": partial(paper, 0.99, 200_000),
    "paper_all": partial(paper, 1.0, 200_000),
    "nonlinear": nonlinear,
    "rotating": rotating,
    "own_deaths": own_deaths,
    "box": box,
    "survivors_deaths": survivors_deaths,
    "unbalanced": unbalanced,
    "classical": classical,
    "small_noise": small_noise,
    "heavy_tails": heavy_tails,
    "coast": coast,
    "mixture2": partial(mixture, 2, samples=5000),
    "mixture4": partial(mixture, 4),
    "mixture8": partial(mixture, 8),
    "mixture8_survivors": partial(mixture, 8, survivors=True),
    "mixture16": partial(mixture, 16),
    "mixture16_ou": partial(mixture, 16, pull=1.0),
    "mixture16_90": partial(mixture, 16, mass=0.9),
    "mixture16_ou_90": partial(mixture, 16, pull=1.0, mass=0.9),
    "mixture16_few": partial(mixture, 16, samples=2000),
    "mixture24": partial(mixture, 24, samples=1500),
    "mixture64": partial(mixture, 64),
    "mixture128": partial(mixture, 128),
    "mixture512": partial(mixture, 512, samples=200_000),
    "twisted12": partial(twisted, 12),
    "warped12": partial(mixture, 12, pull=0.5, warp=0.6),
    "gaussian5": partial(Gaussian, 5),
    "gaussian20": partial(Gaussian, 20),
    "gaussian50": partial(Gaussian, 50),
    **CURVED,
    **UNSEEN,
    **SHEETS,
    **HELD_BACK,
    "steep_coast": partial(coast, 100, 0.025),
    **OBSERVED,
    **WALLED,
    "entropic16_1": partial(Entropic, 16, 1.0),
    "entropic16_10": partial(Entropic, 16, 10.0),
    "entropic64_0.1": partial(Entropic, 64, 0.1),
}
