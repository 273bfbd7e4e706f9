"""Weighted points in time and place, the axes along which they are seen, and their smoothed densities."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter

from nsb._problem.clock import Clock

FEW = 1500  # up to this many data are shown one by one

_BINS = 128
_LONGEST_NAME = 36
_FAR = 1000  # spreads from zero, past which tick labels would differ only in their last digits


@dataclass(frozen=True, eq=False)
class Cloud:
    times: np.ndarray  # (n,); all NaN if they were not observed
    places: np.ndarray  # (n, d); likewise
    weights: np.ndarray  # (n,), as shares of all the particles
    observed: bool = False  # whether each row is a real observation, and not a draw

    @classmethod
    def of(cls, times: np.ndarray | float, places: np.ndarray, mass: float, observed: bool = False) -> Self:
        n = len(places)
        return cls(np.broadcast_to(times, n), places, np.full(n, mass / max(n, 1)), observed)

    def __len__(self) -> int:
        return len(self.places)

    @property
    def few(self) -> bool:
        return self.observed and len(self) <= FEW

    def known_along(self, axis: "Axis") -> bool:
        return bool(
            np.isfinite(self.times[:1] if axis.direction is None else self.places[:1, axis.direction != 0]).all()
        )


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a figure: a direction in space, or time if `direction` is None."""

    label: str
    limits: tuple[float, float]
    direction: np.ndarray | None = None
    origin: np.ndarray | None = None
    shift: float = 0.0  # from its values to the numbers at its ticks

    @classmethod
    def time(cls, end: float, clock: Clock) -> Self:
        """Its values count from the start, and its ticks are on the clock."""
        zero = clock.name(-clock.origin) if clock.date else f"{clock.birth:.12g}" if clock.birth else ""
        unit = " ".join(filter(None, [clock.unit, zero and f"since {zero}"]))
        if unit.removesuffix("s") == clock.column.lower().removesuffix("s"):
            unit = ""
        return cls(short(clock.column) + (f" ({unit})" if unit else ""), (0, end), shift=clock.origin)

    @classmethod
    def along(cls, label: str, direction: np.ndarray, origin: np.ndarray, groups: Sequence[np.ndarray]) -> Self:
        """An axis that is long enough for all but the outliers of each group of places."""
        ranges = [np.quantile((x - origin) @ direction, [0.002, 0.998], method="nearest") for x in groups if len(x)]
        low, high = float(np.min(ranges)), float(np.max(ranges))
        margin = 0.05 * (high - low) or 1.0
        return cls(label, (low - margin, high + margin), direction, origin)

    @classmethod
    def column(cls, index: int, names: Sequence[str], groups: Sequence[np.ndarray]) -> Self:
        values = np.concatenate([x[:, index] for x in groups])
        centre, spread = float(np.median(values)), float(values.std())
        label, direction, origin = short(names[index]), np.zeros(len(names)), np.zeros(len(names))
        direction[index] = 1
        if 0 < _FAR * spread < abs(centre):
            origin[index] = round(centre, -math.ceil(math.log10(10 * spread)))
            label += f" {'−' if centre > 0 else '+'} {abs(origin[index]):,.15g}"
        return cls.along(label, direction, origin, groups)

    def __call__(self, times: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The values on this axis, for places of shape (..., d) and times that broadcast to (...)."""
        if self.direction is None:
            return np.broadcast_to(times, places.shape[:-1])
        return np.where(self.direction != 0, places - self.origin, 0) @ self.direction

    def of(self, cloud: Cloud) -> np.ndarray:
        return self(cloud.times, cloud.places)

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(*self.limits, _BINS + 1)

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2


Plane = tuple[Axis, Axis]


def density(cloud: Cloud, axes: Sequence[Axis], like: Sequence[Cloud] = (), blur: float = 1.0) -> np.ndarray:
    """The mass per unit volume at the axes' centres, by a Gaussian kernel.

    Clouds that are to be compared name one another in `like`, so that the kernel blurs them equally.
    """
    widths = blur * np.max([_bandwidths(each, axes) for each in like or [cloud]], axis=0)
    sizes = np.array([np.ptp(axis.limits) / _BINS for axis in axes])
    counts, _ = np.histogramdd([axis.of(cloud) for axis in axes], [axis.edges for axis in axes], weights=cloud.weights)
    # Reflection keeps the mass of deaths that crowd at time 0 or at the horizon.
    return gaussian_filter(counts, np.clip(widths / sizes, 0.7, _BINS / 8), mode="reflect") / sizes.prod()


def _bandwidths(cloud: Cloud, axes: Sequence[Axis]) -> np.ndarray:
    """Scott's rule, with the quartiles as a guard against long tails."""
    if not cloud.weights.any():
        return np.zeros(len(axes))
    values = np.array([axis.of(cloud) for axis in axes])
    spread = np.minimum(values.std(1), np.ptp(np.quantile(values, [0.25, 0.75], axis=1), axis=0) / 1.35)
    effective = cloud.weights.sum() ** 2 / np.square(cloud.weights).sum()
    return spread * effective ** (-1 / (4 + len(axes)))


def when(clock: Clock, t: float) -> str:
    """A time for a title."""
    near = min(clock.times or [t], key=lambda each: abs(each - t))
    name = clock.name(near if clock.labels and math.isclose(near, t, rel_tol=1e-6) else float(f"{t:.4g}"))
    return f"{short(clock.column)} = {short(name)}"


def short(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
