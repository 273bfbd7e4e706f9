"""Drawing particles that really die."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from nsb._problem.marginals import Points, draw_indices
from nsb._problem.releases import Releases
from nsb._process.potentials import Potentials
from nsb._process.walk import Walk
from nsb._util.names import default_columns, unused
from nsb._util.random import private_randomness, resample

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
    on_wall: Tensor | None = None
    """Shape (n,): who has died on a wall. None if the prior has no wall that absorbs."""
    start_time: Tensor | None = None
    """Shape (n,), if the problem's own starts have times. Until then a particle is at its start, and is not alive."""
    source: np.ndarray | None = None
    """Shape (n,): each particle's label, if the problem's own starts have sources."""
    family: Tensor | None = None
    """Shape (k + 1, n), if the prior has births: how many particles a path stands for at the times, and at its end."""

    @property
    def alive(self) -> Tensor:
        """Shape (k, n): who lives at each of the times."""
        alive = self.death_time > self.times[:, None]
        return alive if self.start_time is None else alive & (self.start_time <= self.times[:, None])

    @property
    def weights(self) -> Tensor:
        """Shape (k, n): how many living particles each path stands for. Without births it is `alive`, as numbers.

        >>> bridge.sample(3, times=[0]).weights.tolist()
        [[1.0, 1.0, 1.0]]
        """
        return self.alive.double() if self.family is None else self.alive * self.family[:-1]

    @property
    def end_weights(self) -> Tensor:
        """Shape (n,): how many particles each path stands for at its `death_place`.

        >>> bridge.sample(3).end_weights.tolist()
        [1.0, 1.0, 1.0]
        """
        return torch.ones_like(self.death_time) if self.family is None else self.family[-1]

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
        own |= {} if self.family is None else {"weight": self.weights.T.flatten()}
        table = {unused(name, columns): column for name, column in own.items()}
        table |= dict(zip(columns, self.positions.transpose(0, 1).flatten(0, 1).T, strict=True))
        table[unused("death_time", columns)] = self.death_time[particle]
        known = {unused(name, columns): column[particle.numpy()] for name, column in particulars(self).items()}
        return DataFrame({name: column.numpy() for name, column in table.items()} | known)


def particulars(paths: Paths) -> dict[str, np.ndarray]:
    """What is known of each particle only under walls, releases or sources."""
    known = {name: getattr(paths, name) for name in ("on_wall", "start_time", "source")}
    return {name: np.asarray(each) for name, each in known.items() if each is not None}


def living(paths: Paths, moment: int) -> Tensor:
    """The places of the living at one of the times, with equal weights. Families are drawn by their sizes."""
    places, weights = (each[moment, paths.alive[moment]] for each in (paths.positions, paths.weights))
    if paths.family is None or not len(places):
        return places
    with private_randomness():
        return places[resample(weights, len(places))]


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
    """n particles drawn from the starts, each at its own time."""
    released = starts.times if isinstance(starts, Releases) else None
    drawn = torch.empty(n, dtype=torch.long)

    def chunks() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for rows in torch.arange(n).split(CHUNK):
            drawn[rows] = own = draw_indices(starts, len(rows))
            yield rows, starts.rows[own], times.new_zeros(len(rows)) if released is None else released[own]

    paths = _gather(potentials, chunks(), n, times, steps)
    if not isinstance(starts, Releases):
        return paths
    source = np.array(starts.labels)[starts.sources[drawn].numpy()] if starts.labels else None
    return replace(paths, start_time=None if released is None else released[drawn], source=source)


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
    units, walls = potentials.dynamics.units, potentials.dynamics.prior.walls.deadly
    dim = len(units.shift)
    on_wall = torch.zeros(n, dtype=torch.bool)
    paths = Paths(times, times.new_empty(len(times), n, dim), times.new_empty(n), times.new_empty(n, dim))
    family = times.new_ones(len(times) + 1, n) if potentials.fates.branches else None
    shift = float(torch.rand(()))
    for rows, starts, start_times in chunks:
        shift = (shift + _GOLDEN) % 1
        few = start_times if len(start_times.unique()) <= steps else start_times.min()[None]
        grid, nodes = with_times(potentials.grid(steps, shift), units.moment(torch.cat([times, few])))
        kept, entries = nodes.split([len(times), len(few)])
        first = min(int(entries.min()), len(grid) - 2)  # the grid needs a step, even for starts at the horizon
        walk = Walk(potentials, units.inward(starts).to(grid), units.moment(start_times).to(grid), grid[first:])
        x, death_time, absorbed = walk.run(kept := (kept - first).clamp_min(0))
        if family is not None:
            family[:, rows] = walk.log_family(kept).cpu().double().exp()
        # Adding displacements to the starts keeps the starts exact in double precision.
        x = starts + (x[1:] - x[0]).cpu().double() * units.scale
        death_time = torch.maximum(units.begin + death_time * units.horizon, start_times)
        if absorbed.any():
            x[-1, absorbed] = walls.projected(death_time[absorbed], x[-1, absorbed])
            x[:-1] = torch.where((absorbed & (times[:, None] >= death_time))[..., None], x[-1], x[:-1])
        paths.positions[:, rows], paths.death_place[rows] = x[:-1], x[-1]
        paths.death_time[rows], on_wall[rows] = death_time, absorbed
    return replace(paths, on_wall=on_wall if walls else None, family=family)
