"""Drawing particles that really die."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nsb._problem.marginals import Points, draw_rows
from nsb._process.clock import cell_edges
from nsb._process.euler import Stepper, integrate
from nsb._process.potentials import OnGrid, Potentials

CHUNK = 4096  # particles at a time, so that a network's activations stay in the cache


@dataclass(frozen=True)
class Paths:
    """Particles in the user's units, in double precision."""

    times: Tensor
    """Shape (k,)."""
    positions: Tensor
    """Shape (k, n, d), frozen after death."""
    death_time: Tensor
    """Shape (n,), and inf for a survivor."""
    death_place: Tensor
    """Shape (n, d). For a survivor, its place at the horizon."""

    @property
    def alive(self) -> Tensor:
        """Shape (k, n): who lives at each of the times."""
        return self.death_time > self.times[:, None]


def with_times(grid: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """The grid with these times added as nodes, and the node of each."""
    times = times.to(grid)
    grid = torch.cat([grid, times]).unique()
    return grid, torch.searchsorted(grid, times)


@torch.no_grad()
def sample(potentials: Potentials, starts: Points, n: int, times: Tensor, steps: int) -> Paths:
    units, dim = potentials.dynamics.units, starts.rows.shape[1]
    paths = Paths(times, times.new_empty(len(times), n, dim), times.new_empty(n), times.new_empty(n, dim))
    for begin in range(0, n, CHUNK):
        rows = slice(begin, min(begin + CHUNK, n))
        first = draw_rows(starts, rows.stop - begin)
        grid, nodes = with_times(potentials.grid(steps), times / units.horizon)
        x, death_time = _walk(potentials, units.inward(first).to(grid), grid, nodes)
        # Adding displacements to the starts keeps the starts exact in double precision.
        x = first + (x[1:] - x[0]).cpu().double() * units.scale
        paths.positions[:, rows], paths.death_place[rows] = x[:-1], x[-1]
        paths.death_time[rows] = death_time * units.horizon
    return paths


def _walk(potentials: Potentials, starts: Tensor, times: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """The places at the first node, at `nodes` and at the last node, and the times of death.

    A particle dies at the node where its summed hazard passes its exponential clock. That is the place where the
    rate was evaluated, so nobody dies where the rate is zero. The time is spread over the node's cell.
    """
    grid, stepper = OnGrid(potentials, times), Stepper(potentials.dynamics, starts)
    edges, last = cell_edges(times), len(times) - 1
    widths, steps = edges.diff().tolist(), times.diff().tolist()
    living = torch.arange(len(starts), device=starts.device)
    clocks = torch.empty(len(starts), dtype=starts.dtype).exponential_().to(starts)
    ends = torch.full_like(living, -1)

    def visit(node: int, x: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal living, clocks
        log_phi, grad = grid.phi.field(node, x)
        rate = torch.minimum(grid.log_death(node, x) - log_phi, grid.log_rate_limit[node]).exp_()
        clocks = clocks.sub_(rate, alpha=widths[node])
        dead = clocks < 0
        if not dead.any():
            return x, grad
        ends[living[dead]] = node
        kept = (~dead).nonzero()[:, 0]
        living, clocks = living[kept], clocks[kept]
        stepper.keep(kept)
        return x.index_select(0, kept), grad.index_select(0, kept)

    def advance(node: int, x: Tensor, draw: Tensor) -> Tensor:
        alive, grad = visit(node, x.index_select(0, living)) if len(living) else (x[:0], x[:0])
        if not len(alive):
            return torch.zeros_like(x)
        move = stepper(times[node], steps[node], alive, grad, draw[: len(alive)])
        return torch.zeros_like(x).index_copy_(0, living, move.displacement)

    wanted, order = torch.cat([nodes.new_zeros(1), nodes, nodes.new_full((1,), last)]).unique(return_inverse=True)
    x = integrate(advance, starts, wanted.tolist())
    if len(living):
        visit(last, x[-1, living])
    ends, edges = ends.cpu(), edges.cpu().double()
    moments = potentials.clock.death_times(edges[ends.clamp_min(0)], edges[ends + 1], torch.rand(len(ends)).double())
    return x[order], moments.masked_fill_(ends < 0, torch.inf)
