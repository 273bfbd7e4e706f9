"""Laws in the plane that no small Gaussian mixture can hold. A point (x, y) is written x + iy.

Like a Blend, each has a density whose arguments broadcast, and an exact sampler. `outside(rows)` says which rows miss
the smallest region that holds 99% of the law.
"""

from functools import cached_property

import numpy as np

_CHUNK = 2000


class _Region:
    def outside(self, rows):
        return self._heights(rows) < self._level

    @cached_property
    def _level(self):
        # With these draws the region's mass has a standard error of 0.03%.
        return np.quantile(self._heights(self.draw(100_000, np.random.default_rng(0))), 0.01)

    def _heights(self, rows):
        parts = np.array_split(rows, 1 + len(rows) // _CHUNK)
        return np.concatenate([self.place_density(*part.T) for part in parts])


class Blurred(_Region):
    """The mean of N(point, width^2 I) over the points, which may trace a curve."""

    def __init__(self, points, width):
        self.points, self.width = np.asarray(points, complex), width

    def __call__(self, x, y):
        return _blur(self.points, self.width, x, y)

    place_density = __call__

    def draw(self, n, rng):
        return _scatter(rng.choice(self.points, n), self.width, rng)


class Chessboard:
    """Uniform on the eight dark unit squares of [-2, 2]^2. Its region is those squares, and so holds all of it."""

    def __call__(self, x, y):
        return ((np.floor(x) + np.floor(y)) % 2 == 0) * (abs(x) < 2) * (abs(y) < 2) / 8

    def draw(self, n, rng):
        column = rng.integers(-2, 2, n)
        row = 2 * rng.integers(-1, 1, n) + column % 2
        return np.column_stack([column, row]) + rng.random((n, 2))

    def outside(self, rows):
        return self(*rows.T) == 0


class Dying(_Region):
    """Deaths (t, x, y): t has the scipy law `times`, and the place is `curve` with its points at motion(t, points).

    The region is one of places for each time, so a death on the right curve at the wrong time is outside it.
    """

    def __init__(self, times, curve, motion=lambda t, points: points):
        self.times, self.curve, self.motion = times, curve, motion

    def __call__(self, t, x, y):
        return self.times.pdf(t) * self.place_density(t, x, y)

    def place_density(self, t, x, y):
        return _blur(self.motion(t[..., None], self.curve.points), self.curve.width, x, y)

    def draw(self, n, rng):
        t = self.times.rvs(size=n, random_state=rng)
        return np.column_stack([t, _scatter(self.motion(t, rng.choice(self.curve.points, n)), self.curve.width, rng)])


def _blur(points, width, x, y):
    # The floor on the exponent keeps the products from being subnormal, which is slow.
    across, along = (
        np.exp(np.maximum(-0.5 * ((place[..., None] - centre) / width) ** 2, -300))
        for place, centre in ((x, points.real), (y, points.imag))
    )
    return np.einsum("...k,...k->...", across, along) / (2 * np.pi * width**2 * points.shape[-1])


def _scatter(points, width, rng):
    return np.column_stack([points.real, points.imag]) + width * rng.standard_normal((len(points), 2))
