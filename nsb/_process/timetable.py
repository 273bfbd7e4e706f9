"""The timetable of the deaths, and a reading of the time that runs faster where they are frequent."""

import math

import torch
from torch import Tensor, nn

BINS = 2048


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


class Timetable(nn.Module):
    """Holds q(t), the density of the death times, in even bins.

    Its reading is the mean of t and of the share of deaths before t. Time steps are even in the reading and
    the networks take it as their input, so both resolve a short burst of deaths. With survivors given, the reading also
    speeds up towards the end, where φ grows sharp.
    """

    density: Tensor
    readings: Tensor

    def __init__(self, shares: Tensor | None = None, sharpness: float | None = None) -> None:
        super().__init__()
        shares = torch.ones(BINS) if shares is None else shares.float()
        # The floor keeps logarithms finite, and costs a millionth of the killed mass.
        density = shares * (BINS / shares.sum()) + 1e-6
        self.register_buffer("density", density)
        ending = 0 if sharpness is None else _ending(sharpness)
        self.register_buffer("readings", accumulate(density.double() + 1 + ending).float())

    def forward(self, t: Tensor) -> Tensor:
        return interpolate(self.readings, t)

    def log_density(self, t: Tensor) -> Tensor:
        return self.density[(t * BINS).long().clamp(0, BINS - 1)].log()

    def grid(self, steps: int, survival: float, shift: float = 0.0) -> Tensor:
        """Times from 0 to 1, with the inner ones moved back by `shift` of a step.

        When few survive, the killing rate grows like 1 / (1 - t) at the end, so the last step is halved repeatedly.
        """
        inner = (torch.arange(1, steps + 1, device=self.density.device) - 0.05 - 0.9 * shift) / steps
        halvings = min(max(math.ceil(-math.log2(survival * steps)), 0), 8)
        inner = torch.cat([inner, 1 - (1 - inner[-1]) / 2 ** torch.arange(1, halvings + 1, device=inner.device)]).to(
            self.density
        )
        return torch.cat([inner.new_zeros(1), invert(self.readings, inner), inner.new_ones(1)]).unique()

    def left(self, t: Tensor) -> Tensor:
        """The share of the deaths that come after t. It is summed from the end, so that small shares stay precise."""
        return interpolate(accumulate(self.density.flip(0)), 1 - t)

    def later_deaths(self, t: Tensor, ranks: Tensor) -> tuple[Tensor, Tensor]:
        """The times at these `ranks`, in [0, 1], among the deaths after each t, and the share of those deaths."""
        left = self.left(t)
        later = 1 - invert(accumulate(self.density.flip(0)), left[:, None] * (1 - ranks))
        return torch.maximum(later, t[:, None]), left

    def death_times(self, begin: Tensor, end: Tensor, uniform: Tensor) -> Tensor:
        """Draws from q between `begin` and `end`, in double precision on the CPU."""
        table = accumulate(self.density.cpu().double())
        return invert(table, torch.lerp(interpolate(table, begin), interpolate(table, end), uniform)).clamp(begin, end)


def _ending(sharpness: float) -> Tensor:
    """The reading's extra speed, where the prior's variance is `sharpness` times that of the survivors' details."""
    left = 1 - (torch.arange(BINS) + 0.5) / BINS
    return 0.75 / (left + 0.005).sqrt() + min(sharpness / 50, 0.4) / (left + 1 / sharpness)


def cell_widths(times: Tensor) -> Tensor:
    """The weights of the trapezoid rule."""
    return cell_edges(times).diff()


def cell_edges(times: Tensor) -> Tensor:
    return torch.cat([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
