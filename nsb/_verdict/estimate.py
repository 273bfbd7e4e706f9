"""A Monte Carlo mean with its standard error."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

from torch import Tensor


class Estimate(NamedTuple):
    mean: float
    error: float

    @classmethod
    def of(cls, values: Tensor) -> "Estimate":
        return cls(float(values.mean()), float(values.std(correction=0)) / math.sqrt(max(len(values) - 1, 1)))

    @classmethod
    def total(cls, terms: Iterable[tuple["Estimate", float]]) -> "Estimate":
        """The sum of multiples of independent estimates."""
        return reduce(lambda total, term: total.plus(*term), terms, cls(0.0, 0.0))

    def plus(self, other: "Estimate", factor: float = 1.0) -> "Estimate":
        """The sum with a multiple of an independent estimate."""
        return Estimate(self.mean + factor * other.mean, math.hypot(self.error, factor * other.error))

    def at_least(self, errors: float) -> float:
        """The mean less so many standard errors, for a quantity that cannot be negative."""
        return max(self.mean - errors * self.error, 0.0)

    def within(self, tolerance: float, errors: float) -> bool:
        return abs(self.mean) <= tolerance + errors * self.error
