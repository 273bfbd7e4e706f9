"""Drawing particles that really die."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from nsb._problem.marginals import Points, draw_rows
from nsb._process.euler import Displacement, Memory, integrate, step
from nsb._process.potentials import OnGrid, Potentials, capped_rate
from nsb._process.timetable import cell_edges
from nsb._util.names import default_columns, unused

if TYPE_CHECKING:
    from pandas import DataFrame

CHUNK = 4096  # particles at a time, so that a network's activations stay in the cache
_GRIDS, _LEAST_CHUNK = 8, 256  # the error of one grid's quadrature would be shared by all of a start's particles
_LOT_NUMBERS = 2**22  # in memory at a time, however many particles are asked for
_GOLDEN = (5**0.5 - 1) / 2  # its multiples shift any number of grids evenly


@dataclass(frozen=True)
class Paths:
    """Particles in the user's units, in double precision.

    >>> bridge.sample(5, times=[0, 2]).alive[0]
    tensor([True, True, True, True, True])
    """

    times: Tensor
    """Shape (k,)."""
    positions: Tensor
    """Shape (k, n, d), frozen after death."""
    death_time: Tensor
    """Shape (n,), and inf for a survivor."""
    death_place: Tensor
    """Shape (n, d). For a survivor, its place at the horizon."""
    columns: tuple[str, ...] | None = None
    """The names of the d coordinates."""

    @property
    def alive(self) -> Tensor:
        """Shape (k, n): who lives at each of the times."""
        return self.death_time > self.times[:, None]

    def to_frame(self) -> "DataFrame":
        """A pandas data frame with a row for each particle at each time. A name that a coordinate has gains a "_".

        >>> frame = bridge.sample(5, times=[0, 1, 2]).to_frame()
        >>> len(frame), list(frame)
        (15, ['particle', 't', 'alive', 'x1', 'x2', 'death_time'])
        """
        from pandas import DataFrame

        k, n, d = self.positions.shape
        columns = self.columns or default_columns(d)
        particle = torch.arange(n).repeat_interleave(k)
        own = {"particle": particle, "t": self.times.repeat(n), "alive": self.alive.T.flatten()}
        table = {unused(name, columns): column for name, column in own.items()}
        table |= dict(zip(columns, self.positions.transpose(0, 1).flatten(0, 1).T, strict=True))
        table[unused("death_time", columns)] = self.death_time[particle]
        return DataFrame({name: column.numpy() for name, column in table.items()})


def lots(rows: int, numbers: int, seed: int) -> Iterator[tuple[slice, int]]:
    """Rows of so many `numbers` each, in lots that fit in memory. Each lot has a seed, and the first has `seed`."""
    size = max(_LOT_NUMBERS // numbers, 1)
    for lot, first in enumerate(range(0, rows, size)):
        yield slice(first, min(first + size, rows)), seed + (lot << 32)


def with_times(grid: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """The grid with these times added as nodes, and the node of each."""
    times = times.to(grid)
    grid = torch.cat([grid, times]).unique()
    return grid, torch.searchsorted(grid, times)


def sample(potentials: Potentials, starts: Points, n: int, times: Tensor, steps: int) -> Paths:
    """n particles drawn from the starts at time 0."""
    chunks = ((rows, draw_rows(starts, len(rows)), times.new_zeros(len(rows))) for rows in torch.arange(n).split(CHUNK))
    return _gather(potentials, chunks, n, times, steps)


def forecast(potentials: Potentials, starts: Tensor, start_times: Tensor, n: int, times: Tensor, steps: int) -> Paths:
    """n particles from each row of `starts`, which wait there until that row's time."""

    def chunks() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        # Each start time becomes a node of its chunk's grid, so a chunk takes only a few that lie close together.
        ordered, order = start_times.sort(stable=True)
        counts = ordered.unique_consecutive(return_counts=True)[1]
        for group in order.split([int(each.sum()) for each in counts.split(steps)]):
            for part in group.split(max(_GRIDS * CHUNK // n, 1)):
                mixed = (n * part + torch.arange(n)[:, None]).flatten()
                for rows in mixed.split(min(max(-(-len(mixed) // _GRIDS), _LEAST_CHUNK), CHUNK)):
                    yield rows, starts[rows // n], start_times[rows // n]

    return _gather(potentials, chunks(), n * len(starts), times, steps)


@torch.no_grad()
def _gather(
    potentials: Potentials, chunks: Iterator[tuple[Tensor, Tensor, Tensor]], n: int, times: Tensor, steps: int
) -> Paths:
    """Simulate each chunk: its rows among the n particles, their starts and their start times, in the user's units."""
    units = potentials.dynamics.units
    dim = len(units.shift)
    paths = Paths(times, times.new_empty(len(times), n, dim), times.new_empty(n), times.new_empty(n, dim))
    shift = float(torch.rand(()))
    for rows, starts, start_times in chunks:
        shift = (shift + _GOLDEN) % 1
        grid, nodes = with_times(potentials.grid(steps, shift), units.moment(torch.cat([times, start_times])))
        kept, entries = nodes.split([len(times), len(rows)])
        first = min(int(entries.min()), len(grid) - 2)  # the grid needs a step, even for starts at the horizon
        x, death_time = _walk(
            potentials, units.inward(starts).to(grid), grid[entries], grid[first:], (kept - first).clamp_min(0)
        )
        # Adding displacements to the starts keeps the starts exact in double precision.
        x = starts + (x[1:] - x[0]).cpu().double() * units.scale
        paths.positions[:, rows], paths.death_place[rows] = x[:-1], x[-1]
        paths.death_time[rows] = torch.maximum(units.begin + death_time * units.horizon, start_times)
    return paths


def _walk(
    potentials: Potentials, starts: Tensor, start_times: Tensor, times: Tensor, nodes: Tensor
) -> tuple[Tensor, Tensor]:
    """The places at the first node, at `nodes` and at the last node, and the times of death.

    A particle dies at the node where its summed hazard passes its exponential clock. That is the place where the
    rate was evaluated, so nobody dies where the rate is zero. The time is spread over the node's cell.
    Each start time is one of `times`, and until then its particle neither moves nor dies.
    """
    grid = OnGrid(potentials, times)
    memory = Memory.blank(starts)
    edges, last = cell_edges(times), len(times) - 1
    widths, steps = edges.diff().tolist(), times.diff().tolist()
    living = torch.arange(len(starts), device=starts.device)
    clocks = torch.empty(len(starts), dtype=starts.dtype).exponential_().to(starts)
    ends = torch.full_like(living, -1)
    last_entry = int(torch.searchsorted(times, start_times.max()))

    def visit(node: int, x: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal living, clocks, memory
        log_phi, grad = grid.phi_field(node, x)
        rate = capped_rate(grid.log_death(node, x[None])[0], log_phi, grid.log_rate_limit[node])
        if node <= last_entry:
            clocks -= rate * (edges[node + 1] - start_times[living]).clamp(0, widths[node])
        else:
            clocks.sub_(rate, alpha=widths[node])
        dead = clocks < 0
        if not dead.any():
            return x, grad
        ends[living[dead]] = node
        kept = (~dead).nonzero()[:, 0]
        living, clocks = living[kept], clocks[kept]
        memory = memory.at(kept)
        return x.index_select(0, kept), grad.index_select(0, kept)

    def advance(node: int, x: Tensor, draw: Tensor) -> Displacement | Tensor:
        nonlocal memory
        alive, grad = visit(node, x.index_select(0, living)) if len(living) else (x[:0], x[:0])
        if not len(alive):
            return torch.zeros_like(x)
        # Those who wait get no noise either, which would enter the step's estimate of the curvature.
        started = (start_times[living] <= times[node])[:, None] if node < last_entry else 1.0
        move = step(potentials.dynamics, times[node], steps[node], alive, grad, draw[: len(alive)] * started, memory)
        memory, own = move.memory, move.displacement

        def scatter(part: Tensor) -> Tensor:
            return torch.zeros_like(x).index_copy_(0, living, part * started)

        return Displacement(scatter(own.drift), lambda draw: scatter(own.diffusion(draw[: len(alive)])))

    wanted, order = torch.cat([nodes.new_zeros(1), nodes, nodes.new_full((1,), last)]).unique(return_inverse=True)
    x = integrate(advance, starts, wanted.tolist())
    if len(living):
        visit(last, x[-1, living])
    ends, edges = ends.cpu(), edges.cpu().double()
    begin = torch.maximum(edges[ends.clamp_min(0)], start_times.cpu().double())
    moments = potentials.start.timetable.death_times(begin, edges[ends + 1], torch.rand(len(ends)).double())
    return x[order], moments.masked_fill_(ends < 0, torch.inf)
