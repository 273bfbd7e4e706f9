"""A velocity and a growth rate for any cell, as means over the time between snapshots.

The fields themselves do not serve. Just before a snapshot the drift gathers the paths onto the data, and families
split; just after it they do neither.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._forecasts.neighbours import nearest
from nsb._process.sampling import Paths

_PATHS, _NEIGHBOURS, _PARENTS = 8192, 48, 4
_MOST_TIMES, _EVEN_TIMES = 32, 9  # cells with more times than the first are taken at the nearest of so many
_FEWEST_DESCENDANTS = 0.5 / _NEIGHBOURS  # stands for none, whose logarithm is infinite


class Moves(NamedTuple):
    """Of the paths that live at the beginning of one span of time."""

    begin: Tensor  # (n, d)
    end: Tensor  # (n, d): where they are at its end, or have died
    lived: Tensor  # (n,)
    descendants: Tensor  # (n,)
    span: float

    @classmethod
    def of(cls, paths: Paths, k: int) -> Self:
        (early, late), alive = paths.times[k : k + 2].tolist(), paths.alive[k]
        lived, descendants = paths.death_time.clamp(max=late) - early, paths.weights[k + 1] / paths.weights[k]
        begin, end = paths.positions[k : k + 2, alive]
        return cls(begin, end, lived[alive], descendants[alive], late - early)

    def growth(self, x: Tensor) -> Tensor:
        descendants = self.descendants[nearest(x, self.begin, _NEIGHBOURS)].mean(1)
        return descendants.clamp_min(_FEWEST_DESCENDANTS).log() / self.span

    def parents_growth(self, x: Tensor) -> Tensor:
        """That of the places from which paths arrive at x."""
        parents = self.begin[nearest(x, self.end, _PARENTS)]
        return self.growth(parents.flatten(0, 1)).view(len(x), -1).mean(1)


@dataclass(frozen=True)
class Flow:
    """One sample of the bridge, cut at the snapshots and at the cells' times."""

    spans: list[Moves]
    knots: Tensor  # for each cell, the index of its time among the cuts

    @classmethod
    def of(cls, bridge: Bridge, t: Tensor, seed: int) -> Self:
        own = t.unique()
        own = own if len(own) <= _MOST_TIMES else torch.linspace(0, bridge.horizon, _EVEN_TIMES).to(t)
        times = torch.cat(
            [own, t.new_tensor([0, bridge.horizon, *(each["time"] for each in bridge.report.snapshots or [])])]
        )
        times = times.unique()
        paths = bridge.sample(_PATHS, times, seed)
        return cls(
            [Moves.of(paths, k) for k in range(len(times) - 1)], torch.bucketize(t, (times[1:] + times[:-1]) / 2)
        )

    def velocity(self, x: Tensor, chart: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
        """The displacement over the time lived, of the paths that begin or end near a cell, just before and after it.

        Noise moves those that begin there towards the crowd, and those that end there away from it, so it cancels.
        Displacements are measured in the `chart`.
        """
        found = torch.full_like(chart(x), torch.nan)
        moved = [chart(each.end) - chart(each.begin) if len(each.lived) else found[:0] for each in self.spans]
        for k, cells in self._by_time():
            beside = slice(max(k - 1, 0), k + 1)
            ends = torch.cat([places for each in self.spans[beside] for places in (each.begin, each.end)])
            if len(ends):
                displacements = torch.cat([each.repeat(2, 1) for each in moved[beside]])
                lived = torch.cat([each.lived.repeat(2) for each in self.spans[beside]])
                near = nearest(x[cells], ends, _NEIGHBOURS)
                found[cells] = sum(displacements[each] for each in near.T) / lived[near].sum(1, keepdim=True)
        return found

    def growth(self, x: Tensor) -> Tensor:
        """The log of the descendants at the next time, over the time until then. The last cells get their parents'."""
        found = x.new_full((len(x),), torch.nan)
        for k, cells in self._by_time():
            moves = self.spans[min(k, len(self.spans) - 1)]
            if len(moves.lived):
                found[cells] = moves.growth(x[cells]) if k < len(self.spans) else moves.parents_growth(x[cells])
        return found

    def _by_time(self) -> Iterator[tuple[int, Tensor]]:
        return ((k, self.knots == k) for k in self.knots.unique().tolist())
