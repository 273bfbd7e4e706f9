"""Points in time and place, and weighted samples of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from nsb._util.random import resample
from nsb._util.weights import worth

_CHUNK = 8192


class Draws(NamedTuple):
    """Times of shape (n,) and places of shape (n, d). Starts and survivors have one constant time."""

    t: Tensor
    x: Tensor

    def at(self, rows: Tensor | slice) -> "Draws":
        return Draws(self.t[rows], self.x[rows])

    def to(self, like: Tensor) -> "Draws":
        return Draws(self.t.to(like), self.x.to(like))

    def chunks(self) -> list["Draws"]:
        return [Draws(*pair) for pair in zip(self.t.split(_CHUNK), self.x.split(_CHUNK), strict=True)]

    @classmethod
    def join(cls, parts: list["Draws"]) -> "Draws":
        return Draws(torch.cat([each.t for each in parts]), torch.cat([each.x for each in parts]))


class Sample:
    """Rows with weights, drawn as they are."""

    def __init__(self, rows: Draws, weights: Tensor | None = None) -> None:
        self.rows, self.weights = rows, weights

    def __len__(self) -> int:
        return len(self.rows.t)

    @property
    def worth(self) -> int:
        """The effective number of rows."""
        return len(self) if self.weights is None else max(round(worth(self.weights.cpu().double().numpy())), 1)

    def pick(self, n: int) -> Tensor:
        return torch.randint(len(self), (n,)) if self.weights is None else resample(self.weights, n)

    def draw(self, n: int) -> Draws:
        return self.rows.at(self.pick(n))

    def some(self, most: int) -> Draws:
        """An unweighted sample, of no more rows than the data are worth."""
        if self.weights is None:
            return self.rows.at(torch.randperm(len(self))[:most])
        return self.draw(min(most, self.worth))

    def split(self, held: int) -> tuple["Sample", "Sample"]:
        order = torch.randperm(len(self))
        kept, out = (
            Sample(self.rows.at(rows), None if self.weights is None else self.weights[rows])
            for rows in (order[held:], order[:held])
        )
        return kept, out
