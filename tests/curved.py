"""Named problems whose ends lie on curves, blobs and boards. tests/cases.py adds them to the catalogue.

CURVED have Brownian priors and many rows. UNSEEN have non-linear priors and fewer rows. SHEETS fill every
dimension. A point (x, y) of a curve is written x + iy.
"""

import numpy as np
import torch
from scipy.stats import beta, norm

import nsb
from tests.grid import Grid
from tests.truth.blend import Blend
from tests.truth.cloud import Geometric, Lured, Spun, sheet, tree
from tests.truth.hidden import Hidden, Stirred
from tests.truth.plane import BrownianPlane, Plane
from tests.truth.product import Product
from tests.truth.shapes import Blurred, Chessboard, Dying

ROWS = 100_000
_BROWNIAN_GRID = Grid(((-5, 5),) * 2, (250, 250), 50)
_NONLINEAR_GRID = Grid(((-3.6, 3.6),) * 2, (180, 180), 100)


def _circle(turns):
    return np.exp(2j * np.pi * turns)


def _normal(deviation, x=0.0, y=0.0):
    return Blend((1, norm(x, deviation), norm(y, deviation)))


_ALONG = np.linspace(0, 1, 200)
_AROUND = np.arange(200) / 200
_MOON = 1.5 * (_circle(_ALONG / 2) - (0.5 + 0.25j))

GAUSSIAN = _normal(0.7)
EIGHT = Blurred(2.5 * _circle(np.arange(8) / 8), 0.15)
MOONS = Blurred(np.r_[_MOON, -_MOON], 0.12)
RING = Blurred(2 * _circle(_ALONG), 0.1)
SPIRAL = Blurred(np.linspace(0.5, 2.5, 400) * _circle(np.linspace(0, 1.5, 400)), 0.1)


def classical(starts, survivors):
    return BrownianPlane(nsb.Prior(1.0), _BROWNIAN_GRID, starts, survivors=survivors, mass=0.0, samples=ROWS)


def killed(curve):
    deaths = Dying(beta(4, 3), curve)
    return BrownianPlane(nsb.Prior(1.0, 0.3), _BROWNIAN_GRID, GAUSSIAN, deaths, mass=0.7, samples=ROWS)


def vortex():
    """The prior turns fastest at the centre and kills most far from it. The deaths lie on a figure of eight."""

    def drift(t, x):
        turning = 3 / (1 + x.square().sum(1, keepdim=True))
        return turning * torch.stack([-x[:, 1], x[:, 0]], dim=1) - 0.3 * x

    prior = nsb.Prior(0.8, lambda t, x: 0.4 + 0.6 * x.square().sum(1), drift)
    figure = Blurred(1.7 * _circle(_AROUND).real + 0.9j * _circle(2 * _AROUND).imag, 0.12)
    plane = Plane(prior, _NONLINEAR_GRID, _normal(0.5, 0.4), Dying(beta(4, 3), figure), mass=0.6)
    return Hidden(plane, 12, 20_000, pull=1.0, seed=21)


def warped_curves():
    """A Gaussian goes to a three-leaved clover, a ring to a wave, and two blobs to a cross, all seen through a warp."""
    clover = Blurred((1.4 + 0.6 * _circle(3 * _AROUND).real) * _circle(_AROUND), 0.13)
    wave = Blurred(4 * _ALONG - 2 + 1j * _circle(1.5 * _ALONG).imag, 0.13)
    cross = Blurred(np.outer([1 + 1j, 1 - 1j], 3 * _ALONG[::2] - 1.5).ravel(), 0.13)
    ring, blobs = Blurred(1.2 * _circle(_AROUND), 0.2), Blurred([-1, 1], 0.35)
    return Product([classical(GAUSSIAN, clover), classical(ring, wave), classical(blobs, cross)], 30_000, 0.6, seed=22)


def moving_arc():
    """In a double well, the deaths lie on a third of a circle that grows and makes half a turn."""

    def drift(t, x):
        return torch.stack([2 * torch.tanh(2 * x[:, 0]) - 1.8 * x[:, 0], -0.5 * x[:, 1]], dim=1)

    prior = nsb.Prior(0.8, lambda t, x: 0.4 + 0.8 * torch.sigmoid(2 * x[:, 1]), drift)
    arc = Blurred(_circle((_ALONG[::2] - 0.5) / 3), 0.12)
    deaths = Dying(beta(3, 2.5), arc, lambda t, points: (0.9 + 0.8 * t) * _circle(t / 2) * points)
    plane = Plane(prior, _NONLINEAR_GRID, _normal(0.55), deaths, mass=0.5)
    return Hidden(plane, 24, 50_000, pull=0.5, seed=23)


def stirred(dim=12):
    """The deaths lie on two arcs that turn and widen, and each other coordinate sits in a double well."""
    arcs = Blurred(np.r_[_circle(_ALONG / 4), -_circle(_ALONG / 4)], 0.13)
    deaths = Dying(beta(4, 3), arcs, lambda t, points: (1.2 + t) * np.exp(2j * t) * points)
    plane = BrownianPlane(nsb.Prior(0.9, 0.4), _BROWNIAN_GRID, GAUSSIAN, deaths, mass=0.5)
    return Stirred(plane, dim, 50_000)


def warped_rings():
    """A Gaussian goes to a ring and two blobs go to moons, both seen through a warp."""
    return Product([classical(GAUSSIAN, RING), classical(Blurred([-1j, 1j], 0.4), MOONS)], 30_000, 0.5, seed=31)


def two_curves():
    """In a flow of counter-rotating cells, the deaths lie on a wave and the survivors on a horseshoe around it."""

    def drift(t, x):
        sine, cosine = torch.sin(1.5 * x), torch.cos(1.5 * x)
        return 1.2 * torch.stack([sine[:, 0] * cosine[:, 1], -cosine[:, 0] * sine[:, 1]], dim=1) - 0.2 * x

    prior = nsb.Prior(0.8, lambda t, x: 0.2 + 0.6 * torch.exp(-x[:, 1].square()), drift)
    wave = Blurred(2.6 * _ALONG - 1.3 + 0.5j * _circle(1.5 * _ALONG).imag, 0.12)
    horseshoe = Blurred(1.8 * _circle(0.75 * _ALONG - 0.125), 0.14)
    plane = Plane(prior, _NONLINEAR_GRID, _normal(0.55), Dying(beta(3, 3), wave), horseshoe, mass=0.4)
    return Hidden(plane, 10, 10_000, pull=1.0, seed=24)


def rare_deaths():
    """A damped pendulum of which 2% die, on a parabola. The prior kills about as many, so the KL is in the shape."""

    def drift(t, x):
        return torch.stack([x[:, 1] - 0.5 * x[:, 0], -1.5 * torch.sin(1.5 * x[:, 0]) - 0.7 * x[:, 1]], dim=1)

    prior = nsb.Prior(0.8, lambda t, x: 0.012 + 0.02 * x[:, 0].square(), drift)
    across = 2.6 * _ALONG - 1.3
    parabola = Blurred(across + 1j * (1.2 - across**2), 0.12)
    plane = Plane(prior, _NONLINEAR_GRID, _normal(0.55), Dying(beta(4, 3), parabola), mass=0.02)
    return Hidden(plane, 6, 5000, pull=1.0, seed=25)


CURVED = {
    "board": lambda: classical(GAUSSIAN, Chessboard()),
    "moons": lambda: classical(EIGHT, MOONS),
    "ring": lambda: killed(RING),
    "spiral": lambda: killed(SPIRAL),
    "eight8": lambda: Product([classical(GAUSSIAN, EIGHT)] * 4, ROWS),
    "moons16": lambda: Product([classical(GAUSSIAN, MOONS)] * 8, ROWS),
    "spiral32": lambda: Hidden(killed(SPIRAL), 32, ROWS),
}
SHEETS = {
    "sheet8": lambda: sheet(8, dying=True),
    "spun8": lambda: Spun(sheet(8, dying=True)),
    "geometric8": lambda: Geometric(sheet(8, dying=True)),
    "sheet32": lambda: sheet(32),
    "lured16": lambda: Lured(sheet(16)),
}
UNSEEN = {
    "stirred12": stirred,
    "vortex12": vortex,
    "warped_curves6": warped_curves,
    "moving_arc24": moving_arc,
    "two_curves10": two_curves,
    "rare_deaths6": rare_deaths,
}
# No design and no constant has been chosen on these. One that comes to choose anything must leave this list.
HELD_BACK = {
    "spun_tree12": lambda: Spun(tree(12)),
    "stirred40": lambda: stirred(40),
    "warped_rings4": warped_rings,
}
