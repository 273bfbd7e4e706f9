"""The Fortet-Sinkhorn iteration on a grid with walls and late starts. It imports nothing from nsb.

A jump of the chain of grid.py that would cross a reflecting wall is dropped. One that would cross an absorbing wall
becomes a death at the crossing, and its rate is divided by the share of the jump that lies inside. That is linear
extrapolation to a ghost cell, which keeps the scheme of second order. The multipliers are constant within a time step,
since the rates beside a wall are too large for the trapezoid rule. The prior may not vary with time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from tests.grid import TINY, Grid, _divide, _fixed_point, _generator

_NEAREST = 0.25  # of a cell: one whose centre is nearer to an absorbing wall belongs to it, which bounds the rates
_DENSE = 1000  # cells, up to which a step is one exact matrix


class Crossings(NamedTuple):
    """The jumps into an absorbing wall."""

    cell: np.ndarray
    target: np.ndarray
    inside: np.ndarray  # the share of the jump, which is above 1 if the wall is just behind its target
    rate: np.ndarray
    place: np.ndarray
    area: np.ndarray  # of the wall, that each stands for


class WalledChain:
    """`walls` has a signed distance(x), and whether it absorbs, for each. The grid must reach a cell beyond them."""

    def __init__(self, grid, coefficients, walls):
        self.grid, points = grid, grid.points
        drift, sigma, self.killing = coefficients(0.0, points)
        absorbing, reflecting = (
            np.min([np.full(len(points), 1e9), *(distance(points) for distance, own in walls if own == kind)], axis=0)
            for kind in (True, False)
        )
        beyond = absorbing <= _NEAREST * grid.widths.min()
        self.open = ~beyond & (reflecting > 0)
        jumps = _generator(grid, drift, sigma, 0 * self.killing).tocoo()
        moves = (jumps.row != jumps.col) & self.open[jumps.row] & (jumps.data > 0)
        cell, target, rate = jumps.row[moves], jumps.col[moves], jumps.data[moves]
        kept, lost = self.open[target], beyond[target]
        across = np.bincount(cell, rate * (absorbing[cell] - absorbing[target]) ** 2 / 2, len(points))
        self.crossings = self._crossings(cell[lost], target[lost], rate[lost], absorbing, across)
        shape = len(points), len(points)
        inner = sparse.csr_array((rate[kept], (cell[kept], target[kept])), shape)
        leaving = inner.sum(1) + self.killing + self.onto_cells(self.crossings.rate)
        self.generator = (inner - sparse.diags_array(leaving)).tocsr()

    def _crossings(self, cell, target, rate, distance, across):
        """Jumps share a piece of the wall as they share the flux. `across` is nᵀσσᵀn / 2, in each cell."""
        points, fall = self.grid.points, distance[cell] - distance[target]
        inside = distance[cell] / fall
        place = points[cell] + inside.clip(max=2)[:, None] * (points[target] - points[cell])
        area = self.grid.widths.prod() * rate * fall / across[cell]
        return Crossings(cell, target, inside, rate / inside, place, area)

    def onto_cells(self, values):
        return np.bincount(self.crossings.cell, values, len(self.grid.points))

    def backward(self, value, source):
        """One step of ∂ₜφ + Lφ − Vφ + source = 0."""
        if len(value) <= _DENSE:
            return self._exact[0] @ value + self._exact[1] @ source
        euler, _, repeats = self._euler
        source = source * self.grid.dt / repeats
        for _ in range(repeats):
            value = (value + euler @ (euler @ value + source) + source) / 2
        return value

    def forward(self, density):
        """Its transpose: φ̂ after one step, and its integral over that step."""
        if len(density) <= _DENSE:
            return density @ self._exact[0], density @ self._exact[1]
        _, transpose, repeats = self._euler
        exposure = 0
        for _ in range(repeats):
            ahead = transpose @ density
            exposure = exposure + (density + ahead) * self.grid.dt / repeats / 2
            density = (density + transpose @ ahead) / 2
        return density, exposure

    @cached_property
    def _exact(self):
        n = self.generator.shape[0]
        whole = linalg.expm(self.grid.dt * np.block([[self.generator.toarray(), np.eye(n)], [np.zeros((n, 2 * n))]]))
        return [np.where(each > 1e-60, each, 0) for each in (whole[:n, :n], whole[:n, n:])]

    @cached_property
    def _euler(self):
        repeats = int(self.grid.dt * -self.generator.diagonal().min() / 0.9) + 1
        euler = sparse.eye_array(self.generator.shape[0], format="csr") + self.grid.dt / repeats * self.generator
        return euler, euler.T.tocsr(), repeats


@dataclass(frozen=True)
class WalledSolution:
    """Masses, and not densities. Those at the grid's times have one more row than those in its steps."""

    chain: WalledChain
    phi: np.ndarray  # (times, cells)
    living: np.ndarray
    released: np.ndarray
    killed: np.ndarray  # (steps, cells)
    multiplier: np.ndarray
    absorbed: np.ndarray  # (steps, crossings)
    wall_multiplier: np.ndarray

    def at_middle(self, step):
        """The living, ∇log φ and the killing rate, in each cell."""
        grid, crossings = self.chain.grid, self.chain.crossings
        phi, living = self.phi[step : step + 2].mean(0), self.living[step : step + 2].mean(0)
        ghosts = phi[crossings.cell] + (self.wall_multiplier[step] - phi[crossings.cell]) / crossings.inside
        cells, slopes = np.arange(len(phi)), []
        for stride, width in zip(np.cumprod([1, *grid.cells[:0:-1]])[::-1], grid.widths, strict=True):
            sides = []
            for move in (stride, -stride):
                beside = (cells + move).clip(0, len(phi) - 1)
                sides.append(np.where(self.chain.open[beside], phi[beside], phi))
                crossing = crossings.target - crossings.cell == move
                sides[-1][crossings.cell[crossing]] = ghosts[crossing]
            slopes.append((sides[0] - sides[1]) / (2 * width * (phi + TINY)))
        return living, np.column_stack(slopes), _divide(self.killed[step] / grid.dt, living)


def solve_walled(grid: Grid, coefficients, walls, starts, killed=None, absorbed=None, released=None, tolerance=1e-5):
    """The bridge from starts(*x), a density up to a factor. Each of the others is a mass and such a density of (t, *x).

    They are the deaths by V, those on the walls, and the later starts. Without either kind of deaths it is the prior.
    """
    chain = WalledChain(grid, coefficients, walls)
    crossings, middles = chain.crossings, grid.times[:-1] + grid.dt / 2

    def masses(given, times, places, sizes):
        if given is None:
            return np.zeros((len(times), len(places)))
        values = np.broadcast_to(given[1](times[:, None], *places.T), (len(times), len(places))) * sizes
        return given[0] * values / values.sum()

    entering = masses(released, grid.times, grid.points, np.outer(grid.durations, chain.open))
    first = starts(*grid.points.T) * chain.open
    entering[0] += first / first.sum() * (1 - entering.sum())
    inside = masses(killed, middles, grid.points, chain.open)
    on_walls = masses(absorbed, middles, crossings.place, crossings.area)
    is_prior, entries = killed is None and absorbed is None, entering > 0

    def sweep(log_phi):
        """The unknown is φ at the starts."""
        sources = np.zeros_like(entering)
        sources[entries] = entering[entries] * np.exp(-log_phi)
        phi_hat, exposures = [sources[0]], []
        for source in sources[1:]:
            density, exposure = chain.forward(phi_hat[-1])
            phi_hat.append(density + source)
            exposures.append(exposure)
        deaths = np.array(exposures) * chain.killing, np.array(exposures)[:, crossings.cell] * crossings.rate
        wanted = deaths if is_prior else (inside, on_walls)
        multiplier, wall_multiplier = map(_divide, wanted, deaths)
        # Rescaling the free survivors too removes the slow mode of plain iteration.
        phi = [np.full_like(first, (1 - wanted[0].sum() - wanted[1].sum()) / phi_hat[-1].sum())]
        for own, walled in zip(multiplier[::-1], wall_multiplier[::-1], strict=True):
            phi.append(chain.backward(phi[-1], own * chain.killing + chain.onto_cells(walled * crossings.rate)))
        phi, scale = np.array(phi[::-1]), phi[0][0]
        living = phi * (phi_hat - sources / 2 * (grid.times > 0)[:, None])
        fields = phi / scale, living, entering, wanted[0], multiplier / scale, wanted[1], wall_multiplier / scale
        return np.log(phi[entries] + TINY), fields

    fields, _ = _fixed_point(sweep, np.zeros(entries.sum()), entering[entries], tolerance, memory=8)
    return WalledSolution(chain, *fields)
