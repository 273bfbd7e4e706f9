"""Cases with censored lives, half-known deaths, and snapshots on the way."""

from functools import partial

import numpy as np
import torch
from scipy.stats import beta, logistic, norm, skewnorm

import nsb
from tests.grid import Grid
from tests.truth.blend import Blend
from tests.truth.censored import Censored
from tests.truth.gridded import GridCase
from tests.truth.product import Independent

_LINE = Grid(((-4, 4),), (480,), 240)
_STARTS = Blend((0.6, skewnorm(2, -0.9, 0.45)), (0.4, norm(0.4, 0.35)))
_PLACES = Blend((0.65, skewnorm(2, 0.7, 0.4)), (0.35, norm(-1.1, 0.25)))
_TIMES = Blend((0.35, beta(3, 9)), (0.65, beta(9, 4)))
# The living gather on the left, swing to the right, and split.
_GATHERED = Blend((1, skewnorm(3, -0.9, 0.6)))
_SWUNG = Blend((1, skewnorm(-2, 0.7, 0.65)))
_SPLIT = Blend((0.45, norm(-0.6, 0.3)), (0.55, norm(0.8, 0.35)))


def _slope():
    """V is ten times as high on the right as on the left."""
    return nsb.Prior(0.7, lambda t, x: 0.15 + 1.35 * torch.sigmoid(3 * x[:, 0]), nsb.LinearDrift([[-0.3]]))


def places_only():
    """Few start near the deposit on the right, so its deaths come late, and those on the left early."""
    return GridCase(_slope(), _LINE, _STARTS, _PLACES, mass=0.6, known="places")


def places_only_2d():
    """Places on an arc and in a blob, and a patch of high V that crosses the plane."""

    def killing(t, x):
        return 0.2 + 1.5 * torch.exp(-((x[:, 0] + 1 - 2 * t) ** 2 + (x[:, 1] - 0.5) ** 2))

    prior = nsb.Prior(0.7, killing, nsb.LinearDrift(np.array([[-0.3, -0.6], [0.6, -0.3]])))
    starts = Blend((1, skewnorm(2, -0.4, 0.55), lambda x: norm(0.3 * x, 0.4)))
    places = Blend((0.7, norm(0, 0.6), lambda x: norm(1 - 0.5 * x**2, 0.3)), (0.3, norm(0.6, 0.3), norm(-0.8, 0.3)))
    return GridCase(prior, Grid(((-3.2, 3.2),) * 2, (104, 104), 60), starts, places, mass=0.55, known="places")


def times_only(survivors=None):
    """Two waves of deaths, where the prior's are nearly even."""
    return GridCase(_slope(), _LINE, _STARTS, _TIMES, survivors, mass=0.65, known="times")


def snapshots1():
    """Full deaths on both sides of every snapshot, and free survivors.

    The deaths' tails lie inside the snapshots'. Otherwise more would die in a far cell, in one step, than live there.
    """
    deaths = Blend(
        (0.4, beta(2.5, 4), lambda t: skewnorm(3, -1 + 0.6 * t, 0.5)),
        (0.6, beta(4, 2.5), lambda t: norm(0.1 + 0.8 * t, 0.3)),
    )
    snapshots = {0.25: _GATHERED, 0.5: _SWUNG, 0.75: _SPLIT}
    return GridCase(_slope(), _LINE, _STARTS, deaths, mass=0.5, snapshots=snapshots)


def snapshots_alive():
    """Many die between the first two snapshots, and few before or after."""
    snapshots, alive = {0.3: _GATHERED, 0.65: _SWUNG}, {0.3: 0.92, 0.65: 0.5}
    return GridCase(_slope(), _LINE, _STARTS, None, _SPLIT, mass=0.58, snapshots=snapshots, alive=alive)


def snapshots_places():
    """One Lambda(z) serves all three stretches of time, which therefore cannot be solved apart."""
    snapshots, alive = {0.3: _GATHERED, 0.65: _SWUNG}, {0.3: 0.85, 0.65: 0.65}
    return GridCase(_slope(), _LINE, _STARTS, _PLACES, _SPLIT, 0.6, known="places", snapshots=snapshots, alive=alive)


def snapshots_times():
    snapshots = {0.3: _GATHERED, 0.65: _SWUNG}
    return GridCase(_slope(), _LINE, _STARTS, _TIMES, _SPLIT, 0.65, known="times", snapshots=snapshots)


def snapshots16():
    """Four copies each of four lines: one swings, one splits, one narrows and widens, and one turns its skew."""
    courses = [
        [norm(0, 0.6), skewnorm(3, -0.1, 0.8), skewnorm(-3, 0.3, 0.8), norm(0.2, 0.7)],
        [norm(0, 0.6), norm(-0.2, 0.6), Blend((0.5, norm(-0.6, 0.45)), (0.5, norm(0.7, 0.45))), logistic(0.2, 0.4)],
        [logistic(0, 0.4), norm(0.1, 0.45), logistic(-0.1, 0.45), norm(0, 0.55)],
        [skewnorm(3, -0.6, 0.9), skewnorm(-3, 0.4, 0.9), skewnorm(3, -0.3, 0.9), skewnorm(-3, 0.5, 0.9)],
    ]
    lines, grid = [], Grid(((-6, 6),), (480,), 240)
    for course in courses:
        first, second, third, last = (law if isinstance(law, Blend) else Blend((1, law)) for law in course)
        lines.append(GridCase(nsb.Prior(0.8), grid, first, None, last, 0.0, snapshots={0.3: second, 0.65: third}))
    return Independent(4 * lines, 200_000)


OBSERVED = {
    "censored4": partial(Censored, 4, lost=0.4),
    "places_only": places_only,
    "places_only_2d": places_only_2d,
    "times_only": times_only,
    "times_only_survivors": partial(times_only, _SPLIT),
    "snapshots1": snapshots1,
    "snapshots_alive": snapshots_alive,
    "snapshots_places": snapshots_places,
    "snapshots_times": snapshots_times,
    "snapshots16": snapshots16,
}
