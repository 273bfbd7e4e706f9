"""The timetable of the deaths, and a reading of the time that runs faster where they are frequent."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

BINS = 2048
_RESOLVED = 1e-5  # a share of the deaths that is well above the rounding of their sums


def interpolate(table: Tensor, t: Tensor) -> Tensor:
    """Read a table of values at even points of [0, 1]."""
    position = t.clamp(0, 1) * (len(table) - 1)
    left = position.long().clamp(max=len(table) - 2)
    return torch.lerp(table[left], table[left + 1], (position - left).to(table.dtype))


def invert(table: Tensor, value: Tensor) -> Tensor:
    """The t at which an increasing table takes this value."""
    left = (torch.searchsorted(table, value.contiguous(), right=True) - 1).clamp(0, len(table) - 2)
    part = (value - table[left]) / (table[left + 1] - table[left]).clamp_min(torch.finfo(table.dtype).tiny)
    return (left + part.clamp(0, 1)) / (len(table) - 1)


def accumulate(shares: Tensor) -> Tensor:
    total = shares.cumsum(0)
    return torch.cat([total.new_zeros(1), total / total[-1]])


def position(t: Tensor, middle: Tensor | float) -> Tensor:
    """Where among the bins each time lies, from 0 to 1. Half of them come before the time `middle`."""
    return torch.where(t < middle, t * (0.5 / middle), 0.5 + (t - middle) * (0.5 / (1 - middle)))


class Histogram(NamedTuple):
    """A law of times. Its bins are even on either side of the `middle`, which is early if all the deaths are."""

    shares: Tensor
    middle: float = 0.5


class Timetable(nn.Module):
    """Holds q(t), the density of the death times, in the bins of a `Histogram`.

    Its reading is a mean of the position among those bins, with the weight `even`, and of the share of deaths before t.
    Time steps are even in the reading and the networks take it as their input, so both resolve a short burst of deaths.
    With survivors given, the reading also speeds up towards the end, where φ grows sharp.
    """

    middle: Tensor
    density: Tensor  # over the positions
    readings: Tensor

    def __init__(self, deaths: Histogram | None = None, sharpness: float | None = None, even: float = 1.0) -> None:
        super().__init__()
        shares, middle = deaths or Histogram(torch.ones(BINS))
        self.register_buffer("middle", torch.tensor(middle, dtype=torch.float32))
        self.register_buffer("density", _density(shares))
        speed = self.density.double() + even
        if sharpness is not None:
            edges = self.edges()
            speed += _ending(1 - (edges[1:] + edges[:-1]) / 2, sharpness) * edges.diff() * BINS
        self.register_buffer("readings", accumulate(speed).float())

    @classmethod
    def of_several(cls, laws: list[tuple[Histogram, float]], sharpness: float | None, even: float) -> "Timetable":
        """For a mixture of these laws of times, in these proportions. It has the bins of the largest."""
        middle = max(laws, key=lambda each: each[1])[0].middle
        edges = cls(Histogram(torch.ones(BINS), middle)).edges().double()
        shares = torch.stack([-share * cls(law).left(edges).diff() for law, share in laws]).sum(0)
        return cls(Histogram(shares, middle), sharpness, even)

    def forward(self, t: Tensor) -> Tensor:
        return interpolate(self.readings, position(t, self.middle))

    def at_readings(self, readings: Tensor) -> Tensor:
        return self._time(invert(self.readings, readings))

    def log_density(self, t: Tensor) -> Tensor:
        bins = (position(t, self.middle) * BINS).long().clamp(0, BINS - 1)
        return (self.density[bins] * 0.5 / torch.where(t < self.middle, self.middle, 1 - self.middle)).log()

    def log_cell_density(self, times: Tensor) -> Tensor:
        """Of the mean of q over each node's cell. With it, a grid kills the right mass however sharp a burst is."""
        edges = cell_edges(times)
        shares = -self.left(edges).diff()
        return torch.where(shares > _RESOLVED, (shares / edges.diff()).log(), self.log_density(times))

    def cell_detail(self, times: Tensor) -> Tensor:
        """For each node, the KL of the times of death in its cell from even ones, which a grid cannot see."""
        edges = self.edges()
        log_q = self.log_density((edges[1:] + edges[:-1]) / 2)
        summed = nn.functional.pad((self.density * log_q).cumsum(0), (1, 0)) / self.density.sum()
        cells = cell_edges(times)
        shares = -self.left(cells).diff()
        mean_log_q = interpolate(summed, position(cells, self.middle)).diff() / shares
        return torch.where(shares > 100 * _RESOLVED, mean_log_q - self.log_cell_density(times), 0).clamp_min(0)

    def grid(self, steps: int, survival: float, shift: float = 0.0) -> Tensor:
        """Times from 0 to 1, with the inner ones moved back by `shift` of a step.

        When few survive, the killing rate grows like 1 / (1 - t) at the end, so the last step is halved repeatedly.
        """
        device = self.density.device
        even = (torch.arange(1, steps + 1, device=device) - 0.05 - 0.9 * shift) / steps
        halvings = min(max(math.ceil(-math.log2(survival * steps)), 0), 8)
        last = 1 - (1 - even[-1]) / 2 ** torch.arange(1, halvings + 1, device=device)
        inner = self.at_readings(torch.cat([even, last]).to(self.density))
        return torch.cat([inner.new_zeros(1), inner, inner.new_ones(1)]).unique()

    def left(self, t: Tensor) -> Tensor:
        """The share of the deaths that come after t. It is summed from the end, so that small shares stay precise."""
        return interpolate(accumulate(self.density.flip(0)), 1 - position(t, self.middle))

    def later_deaths(self, t: Tensor, ranks: Tensor) -> tuple[Tensor, Tensor]:
        """The times at these `ranks`, in [0, 1], among the deaths after each t, and the share of those deaths."""
        left = self.left(t)
        later = self._time(1 - invert(accumulate(self.density.flip(0)), left[:, None] * (1 - ranks)))
        return torch.maximum(later, t[:, None]), left

    def death_times(self, begin: Tensor, end: Tensor, uniform: Tensor) -> Tensor:
        """Draws from q between `begin` and `end`, in double precision on the CPU."""
        table = accumulate(self.density.cpu().double())
        first, last = (interpolate(table, position(each, float(self.middle))) for each in (begin, end))
        return self._time(invert(table, torch.lerp(first, last, uniform))).clamp(begin, end)

    def take_deaths(self, other: "Timetable") -> None:
        """Hold the other's q, and keep the readings."""
        self.density = _density(-other.left(self.edges().double()).diff())

    def edges(self) -> Tensor:
        return self._time(torch.linspace(0, 1, BINS + 1).to(self.density))

    def _time(self, positions: Tensor) -> Tensor:
        middle = self.middle.to(positions.device)
        return torch.where(positions < 0.5, 2 * middle * positions, middle + (2 * positions - 1) * (1 - middle))


def _density(shares: Tensor) -> Tensor:
    """The floor keeps logarithms finite, and costs a millionth of the killed mass."""
    shares = shares.float().clamp_min(0)
    return shares * (BINS / shares.sum()) + 1e-6


def _ending(left: Tensor, sharpness: float) -> Tensor:
    """The reading's extra speed with so much time `left`.

    The prior's variance is `sharpness` times that of the survivors' details.
    """
    return 0.75 / (left + 0.005).sqrt() + min(sharpness / 50, 0.4) / (left + 1 / sharpness)


def cell_widths(times: Tensor) -> Tensor:
    """The weights of the trapezoid rule."""
    return cell_edges(times).diff(dim=0)


def cell_edges(times: Tensor) -> Tensor:
    return torch.cat([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
