"""The processes that share the work of a round."""

import math
from typing import TypeVar

from torch import Tensor

T = TypeVar("T")


class Team:
    """One process alone. Under Lightning, module.py gives a team of any number of ranks."""

    rank = 0
    size = 1

    def part(self, count: int) -> int:
        """This rank's part of a number of rows."""
        return max(math.ceil(count / self.size), 2)

    def mean(self, values: Tensor) -> Tensor:
        return values

    def backward(self, loss: Tensor) -> None:
        """Leave the ranks' mean gradient in the weights."""
        loss.backward()

    def agreed(self, decision: T) -> T:
        """The first rank's, since machines that round differently could decide differently."""
        return decision
