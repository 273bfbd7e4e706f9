"""Counting the killed mass. The file readers share these rules with Problem, so torch is not imported here."""

from typing import NamedTuple

import numpy as np

from nsb._util.errors import InputError
from nsb._util.weights import are_counts

ROUNDING = 1 + 1e-6  # a value equal to its bound may exceed it once rounded to float32


class Headcount(NamedTuple):
    """How many particles some rows stand for. A weight stands for that many particles."""

    name: str
    total: float
    weighted: bool
    whole: bool

    @classmethod
    def of(cls, name: str, n: int, weights: np.ndarray | None) -> "Headcount":
        if weights is None:
            return cls(name, n, weighted=False, whole=True)
        return cls(name, float(weights.sum()), weighted=True, whole=are_counts(weights))

    def __str__(self) -> str:
        return f"{self.total:,.10g} {self.name}"

    def share_of(self, starts: "Headcount", births: bool = False) -> float:
        if self.weighted != starts.weighted and not (self.whole and starts.whole):
            cause = "only one of the two has weights, and they are not whole numbers"
        elif births:
            return self.total / starts.total
        elif self.total > starts.total * ROUNDING:
            cause = f"{self} over {starts} is more than 1"
        else:
            return min(self.total / starts.total, 1.0)
        raise InputError(f"the killed mass cannot be taken from {self.name} and starts: {cause}; state killed_mass")


class Timely(NamedTuple):
    """The deaths up to the horizon, and their share of all deaths."""

    times: np.ndarray
    places: np.ndarray
    weights: np.ndarray | None
    cell: np.ndarray | None
    share: float


def up_to_horizon(
    times: np.ndarray, places: np.ndarray, weights: np.ndarray | None, cell: np.ndarray | None, horizon: float
) -> Timely:
    """Drop the deaths after the horizon, and those of zero weight. A grid cell that straddles it is cut there."""
    if cell is None:
        inside = (times <= horizon * ROUNDING).astype(float)
    else:
        begin = times - cell[:, 0] / 2
        inside = ((horizon - begin) / cell[:, 0]).clip(0, 1)
        inside = np.where(abs(inside - inside.round()) < 1e-4, inside.round(), inside)  # no slivers from rounded edges
        cell = np.column_stack([cell[:, 0] * inside, cell[:, 1:]])
        times = begin + cell[:, 0] / 2
    timely = inside if weights is None else inside * weights
    kept = timely > 0
    return Timely(
        times[kept].clip(0, horizon),
        places if kept.all() else places[kept],
        None if weights is None else timely[kept],
        None if cell is None else cell[kept],
        float(timely.sum() / (len(times) if weights is None else weights.sum())),
    )


def late_note(share: float, horizon: str, killed_mass: float) -> str:
    return (
        f"{100 * (1 - share):.3g}% of the deaths come after the horizon {horizon} and count as survivors, "
        f"which leaves a killed mass of {killed_mass:.4g}."
    )
