"""The Fortet-Sinkhorn iteration on a grid in one or two dimensions. It imports nothing from nsb.

The prior becomes a Markov chain between neighbouring cells (central differences), stepped by Heun's method, and
deaths are counted by the trapezoid rule. The scheme is of second order and stays positive, and the forward step is
the transpose of the backward one, so that mass balances exactly. All constraints enter one iteration over the whole
horizon: nothing is split at the snapshots.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import integrate, ndimage, sparse, special

TINY = 1e-300


@dataclass(frozen=True)
class Grid:
    """Cells on a box with reflecting walls, which should be out of the particles' reach.

    Fields may jump at the `breaks`, each of which is among the `times` twice: just before it, and just after.
    """

    bounds: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    steps: int
    horizon: float = 1.0
    breaks: tuple[float, ...] = ()

    def scaled(self, factor):
        return replace(self, cells=tuple(round(n * factor) for n in self.cells), steps=round(self.steps * factor))

    @property
    def dt(self):
        return self.horizon / self.steps

    @cached_property
    def times(self):
        return np.linspace(0, self.horizon, self.steps + 1)[self.ticks]

    @cached_property
    def ticks(self):
        """The number of steps up to each of the times."""
        breaks = np.array(self.breaks) / self.dt
        if not np.allclose(breaks, breaks.round()):
            raise ValueError(f"the times {self.breaks} must be multiples of the time step {self.dt:g}")
        return np.sort(np.r_[np.arange(self.steps + 1), breaks.round().astype(int)])

    @cached_property
    def jumps(self):
        """The index of the time just before each break."""
        return np.flatnonzero(np.diff(self.ticks) == 0)

    @cached_property
    def durations(self):
        """The trapezoid rule's weight for each of the times."""
        return np.convolve(np.diff(self.times), [0.5, 0.5])

    def index(self, t):
        """Where t lies among the times, as a fraction. A break itself counts as just after it."""
        return t / self.dt + np.searchsorted(self.breaks, t, side="right")

    @cached_property
    def widths(self):
        return np.diff(self.bounds)[:, 0] / self.cells

    @cached_property
    def axes(self):
        return [
            low + (np.arange(n) + 0.5) * (high - low) / n
            for (low, high), n in zip(self.bounds, self.cells, strict=True)
        ]

    @cached_property
    def points(self):
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.cells))

    def integral(self, field):
        """The integral over time and space of a field of shape (times, cells)."""
        return self.durations @ field.sum(1) * self.widths.prod()

    def interpolate(self, field, t, x):
        """A field of shape (times, cells) at t (n,) and x (n, d): linear inside the box, constant outside."""
        index = np.column_stack([self.index(t), (x - self.points[0]) / self.widths]).T
        return ndimage.map_coordinates(field.reshape(-1, *self.cells), index, order=1, mode="nearest")


@dataclass(frozen=True)
class Solution:
    """Fields of shape (times, cells). phi(T, .) = 1 if the survivors are free; otherwise its scale is arbitrary.

    Given times of death and snapshots, phi has an arbitrary scale before each snapshot too.
    """

    grid: Grid
    phi: np.ndarray
    phi_hat: np.ndarray
    multiplier: np.ndarray  # Lambda
    killing: np.ndarray
    iterations: int

    @cached_property
    def living(self):
        return self.phi * self.phi_hat

    @cached_property
    def deaths(self):
        return self.multiplier * self.killing * self.phi_hat

    @cached_property
    def killed_mass(self):
        return self.grid.integral(self.deaths)

    @cached_property
    def kl(self):
        """KL(bridge || prior) by the dual formula."""
        jumps = self.grid.jumps
        ends, begins = (
            special.xlogy(self.living[at], self.phi[at]).sum() * self.grid.widths.prod()
            for at in (np.r_[jumps, -1], np.r_[0, jumps + 1])
        )
        return self.grid.integral(special.xlogy(self.deaths, self.multiplier)) + ends - begins

    @cached_property
    def _slopes(self):
        log_phi = np.log(self.phi + TINY).reshape(-1, *self.grid.cells)
        return [np.gradient(log_phi, width, axis=1 + axis) for axis, width in enumerate(self.grid.widths)]

    def grad_log_phi(self, t, x):
        return np.column_stack([self.grid.interpolate(slope, t, x) for slope in self._slopes])


def solve(
    grid,
    coefficients,
    starts,
    deaths=None,
    survivors=None,
    mass=None,
    tolerance=1e-8,
    chain=None,
    known="both",
    snapshots=None,
    alive=None,
):
    """The bridge of the prior whose coefficients(t, x) are b (n, d), sigma (n, d, d) and V (n,) at the one time t.

    starts(*x), deaths(t, *x) and survivors(*x) are densities up to a factor, whose arguments broadcast. If only
    "times" or "places" are `known`, it is deaths(t) or deaths(*x). Without `deaths` only the killed `mass` is
    prescribed. Without `mass` either, it is the prior's own. `snapshots` maps times inside the horizon to densities
    of the living, and `alive` to their shares, unless nobody dies or times of death give them. `chain` is a subclass
    of Chain with other transitions.
    """
    snapshots = dict(sorted((snapshots or {}).items()))
    chain = (chain or Chain)(replace(grid, breaks=()), coefficients)
    grid = replace(grid, breaks=tuple(snapshots))
    volume, killing = grid.widths.prod(), chain.killing[grid.ticks]

    def tabulate(density):
        values = np.broadcast_to(density(*np.ix_(*grid.axes)), grid.cells).ravel()
        return values / (values.sum() * volume)

    first = tabulate(starts)
    last = None if survivors is None else tabulate(survivors)
    if mass is None:
        mass = grid.integral(killing * _forward(grid, chain, np.vstack([first, np.ones((len(snapshots), len(first)))])))
    known = known if deaths else "mass"
    dying = mass * _tabulate_deaths(grid, deaths, known)
    if known in ("both", "times") or not mass:
        dead = integrate.cumulative_trapezoid(dying.sum(1) * volume, grid.times, initial=0)
        alive = dict(zip(snapshots, 1 - dead[grid.jumps], strict=True))
    living = np.array([first, *(alive[t] * tabulate(density) for t, density in snapshots.items())])
    wanted = _seen(grid, dying, known)

    def sweep(log_factors):
        """The unknowns are phi_hat(0, .) and each snapshot's g, all over the law that they are to meet."""
        phi_hat = _forward(grid, chain, living * np.exp(-log_factors.reshape(living.shape)))
        multiplier = _divide(wanted, _seen(grid, killing * phi_hat, known))
        # Free survivors are rescaled too. That removes the slow mode of plain iteration when nearly all are killed.
        end = np.full_like(first, 1 / (phi_hat[-1].sum() * volume)) if last is None else _divide(last, phi_hat[-1])
        phi = _backward(grid, chain, (1 - mass) * end, multiplier * killing, _divide(living[1:], phi_hat[grid.jumps]))
        image = np.log(np.vstack([phi[0], phi[grid.jumps + 1] * phi_hat[grid.jumps]]) + TINY)
        return image.ravel(), (phi, phi_hat, np.broadcast_to(multiplier, phi.shape))

    # The first guess is the prior's own flow, with g = 1.
    guess = np.vstack([np.zeros_like(first), np.log(living[1:] + TINY)]).ravel()
    (phi, phi_hat, multiplier), iterations = _fixed_point(sweep, guess, living.ravel() * volume, tolerance)
    scale = phi[-1, 0] if last is None and mass < 1 else 1.0
    return Solution(grid, phi / scale, phi_hat * scale, multiplier / scale, killing, iterations)


def _forward(grid, chain, factors):
    """phi_hat, which is the first factor at time 0 and is multiplied by another at each break."""
    pieces, density = [], 1.0
    for factor, steps in zip(factors, _stretches(grid), strict=True):
        pieces.append(chain.forward(factor * density, steps))
        density = pieces[-1][-1]
    return np.concatenate(pieces)


def _backward(grid, chain, end, source, before):
    """phi, whose factor g at each break is renewed on the way, so that it takes the values `before` the breaks."""
    stretches = zip([*before, end], np.split(source, grid.jumps + 1), _stretches(grid), strict=True)
    return np.concatenate([chain.backward(*stretch) for stretch in stretches])


def _stretches(grid):
    return [slice(*pair) for pair in pairwise([0, *grid.ticks[grid.jumps], grid.steps])]


def _seen(grid, deaths, known):
    """A density of deaths, summed over what is not known. Lambda is constant along the same axes."""
    if known in ("places", "mass"):
        deaths = grid.durations[None] @ deaths
    return deaths.sum(1, keepdims=True) if known in ("times", "mass") else deaths


def _divide(top, bottom):
    return np.where(bottom > TINY, top / np.maximum(bottom, TINY), 0.0)


def _tabulate_deaths(grid, density, known):
    """The mean of both sides of each time, so that a jump at one of the grid's times costs no order."""
    joint = {
        "both": density,
        "times": lambda t, *x: density(t),
        "places": lambda t, *x: density(*x),
        "mass": lambda t, *x: 1.0,
    }[known]
    sides = [np.clip(grid.times + shift * grid.dt, 0, grid.horizon) for shift in (-0.25, 0.25)]
    values = sum(joint(*np.ix_(times, *grid.axes)) for times in sides)
    values = np.broadcast_to(values, (len(grid.times), *grid.cells)).reshape(len(grid.times), -1)
    return values / grid.integral(values)


def _fixed_point(sweep, guess, weight, tolerance, memory=20, limit=2000):
    """Iterate with Anderson's acceleration until the weighted sum of the changes is `tolerance`."""
    images, residuals, best, fallback = [], [], np.inf, None
    for iteration in range(1, limit + 1):
        with np.errstate(over="ignore", invalid="ignore"):
            image, fields = sweep(guess)
            error = weight @ np.abs(image - guess)
        if error < tolerance:
            return fields, iteration
        if len(images) > 1 and not error < 2 * best:
            # The extrapolation went astray, and a plain step from the best point cannot.
            guess, images, residuals, best = fallback, [], [], np.inf
            continue
        if error < best:
            best, fallback = error, image
        images = [*images[-memory:], image]
        residuals = [*residuals[-memory:], np.sqrt(weight) * (image - guess)]
        mix = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=1e-10)[0]
        guess = image - mix @ np.diff(images, axis=0)
    raise RuntimeError(f"the grid solver's error is still {error:.2g} after {limit} iterations")


class Chain:
    """The killed prior's transitions over each time step."""

    def __init__(self, grid, coefficients):
        self.dt, self.steps = grid.dt, []
        killing, previous = [], None
        for t in grid.times[:-1] + grid.dt / 2:
            current = coefficients(t, grid.points)
            if previous is None or not all(map(np.array_equal, current, previous)):
                matrix, repeats = _transition(grid, _generator(grid, *current))
                step = matrix, matrix.T, repeats
            self.steps.append(step)
            killing.append(current[2])
            previous = current
        ends = [coefficients(t, grid.points)[2] for t in (0.0, grid.horizon)]
        self.killing = np.vstack([ends[0], np.add(killing[:-1], killing[1:]) / 2, ends[1]])

    def forward(self, density, steps):
        history = [density]
        for _, transpose, repeats in self.steps[steps]:
            for _ in range(repeats):
                density = transpose @ density
            history.append(density)
        return np.array(history)

    def backward(self, value, source, steps):
        history, half = [value], self.dt / 2 * source
        for n, (matrix, _, repeats) in reversed(list(enumerate(self.steps[steps]))):
            value = value + half[n + 1]
            for _ in range(repeats):
                value = matrix @ value
            value = value + half[n]
            history.append(value)
        return np.array(history[::-1])


def _generator(grid, drift, sigma, killing):
    """L - V as jump rates. Correlated noise jumps along the diagonal that has its sign."""
    dim, size = len(grid.cells), len(grid.points)
    diffusion = sigma @ sigma.transpose(0, 2, 1) / (2 * np.outer(grid.widths, grid.widths))
    cross = diffusion[:, 0, 1] if dim == 2 else 0.0
    jumps = []
    for axis, move in enumerate(np.eye(dim, dtype=int)):
        push = drift[:, axis] / (2 * grid.widths[axis])
        # Where the grid cannot resolve the drift, the least added diffusion that keeps both rates positive.
        spread = np.maximum(diffusion[:, axis, axis] - np.abs(cross), np.abs(push))
        jumps += [(move, spread + push), (-move, spread - push)]
    if dim == 2:
        jumps += [((i, j), np.maximum(i * j * cross, 0)) for i in (1, -1) for j in (1, -1)]
    cells = np.indices(grid.cells).reshape(dim, size).T
    targets = np.concatenate([np.ravel_multi_index((cells + move).T, grid.cells, mode="clip") for move, _ in jumps])
    rates = np.array([rate for _, rate in jumps])
    rows = np.tile(np.arange(size), len(jumps) + 1)
    return sparse.csr_array((np.r_[rates.ravel(), -rates.sum(0) - killing], (rows, np.r_[targets, rows[:size]])))


def _transition(grid, generator):
    """A matrix, and how often to apply it for one time step."""
    # An Euler step is positive while the chance of leaving a cell is under 1, and 0.8 damps the checkerboard too.
    repeats = int(grid.dt * -generator.diagonal().min() / 0.8) + 1
    identity = sparse.eye_array(generator.shape[0], format="csr")
    euler = identity + grid.dt / repeats * generator
    heun = (identity + euler @ euler) / 2
    # A band matrix's power is still narrow, and cheaper than many small products.
    return (sparse.linalg.matrix_power(heun, repeats), 1) if len(grid.cells) == 1 else (heun, repeats)
