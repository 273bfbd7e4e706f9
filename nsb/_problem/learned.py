"""The drift and the killing rate that are learned from tracks. They are plain tensors, so a bridge can save them."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_REACH = 4.0  # inputs level off at this many deviations from the tracks' mean
_LOG_RANGE = 4.0  # V stays within a factor e⁴ of the tracks' mean rate


class Committee(NamedTuple):
    """k perceptrons side by side, each with one hidden layer and a linear shortcut. They are bounded and smooth."""

    first: Tensor  # (k, 1 + d, width)
    first_bias: Tensor  # (k, 1, width)
    last: Tensor  # (k, width, outputs)
    last_bias: Tensor  # (k, 1, outputs)
    shortcut: Tensor  # (k, 1 + d, outputs)

    def __call__(self, rows: Tensor) -> Tensor:
        """From standardised rows (t, x) of shape (k, n, 1 + d), each member's own, to shape (k, n, outputs)."""
        rows = (rows / _REACH).tanh() * _REACH
        hidden = torch.nn.functional.silu(torch.baddbmm(self.first_bias, rows, self.first))
        return torch.baddbmm(self.last_bias, hidden, self.last).baddbmm(rows, self.shortcut)

    def averaged(self) -> "Committee":
        """One wide member that gives the mean of them all."""
        members = len(self.first)
        return Committee(
            torch.cat(self.first.unbind(), 1)[None],
            torch.cat(self.first_bias.unbind(), 1)[None],
            torch.cat(self.last.unbind(), 0)[None] / members,
            self.last_bias.mean(0, keepdim=True),
            self.shortcut.mean(0, keepdim=True),
        )


def relative_rate(output: Tensor) -> Tensor:
    """V over the tracks' mean rate, from a committee's single output."""
    return ((output[..., 0] / _LOG_RANGE).tanh() * _LOG_RANGE).exp()


@dataclass(frozen=True, repr=False, eq=False)
class Learned:
    """A function f(t, x) in the user's units, on the device and in the precision of x."""

    columns: tuple[str, ...]
    shift: Tensor  # (1 + d,): the mean of the tracks' rows (t, x)
    scale: Tensor  # (1 + d,): their deviation
    bounds: Tensor  # (2, 1 + d): their range, standardised. Extrapolated past it, a drift may carry paths away
    weights: tuple[Tensor, ...]  # of a committee of one
    unit: Tensor  # turns the output into the user's units

    def output(self, t: Tensor, x: Tensor) -> Tensor:
        rows = (torch.column_stack([t.to(x), x]) - self.shift.to(x)) / self.scale.to(x)
        rows = rows.float().clamp(*self.bounds.to(x.device))
        return Committee(*(each.to(x.device) for each in self.weights))(rows[None])[0].to(x)

    def is_far(self, x: Tensor) -> Tensor:
        """Which coordinates of places (n, d) are beyond those to which the function responds."""
        return (x - self.shift[1:].to(x)).abs() > _REACH * self.scale[1:].to(x)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(columns={tuple(self.columns)})"


class LearnedDrift(Learned):
    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return self.output(t, x) @ self.unit.to(x).T


class LearnedKilling(Learned):
    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return relative_rate(self.output(t, x)) * self.unit.to(x)


def learned_among(*parts: object) -> Learned | None:
    return next((part for part in parts if isinstance(part, Learned)), None)


KINDS = {"drift": LearnedDrift, "killing": LearnedKilling}
