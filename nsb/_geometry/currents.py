"""Velocities on a rectangular grid, as a function of a problem's time and place."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Self

import numpy as np
import torch
from torch import Tensor

from nsb._geometry.coasts import turned
from nsb._geometry.coordinates import Coordinates, indices, map_axes
from nsb._spelling.labels import SECONDS
from nsb._util.errors import InputError


@dataclass(frozen=True, eq=False)
class Currents:
    velocities: Tensor  # (time, x, y, 2), in the grid's own coordinates
    per_second: bool  # or else per unit of the problem's time
    land: Tensor  # (x, y)
    x: Tensor
    y: Tensor
    seam: float | None  # if x is a longitude
    axes: Sequence[str]  # the names of x and y
    times: Tensor | None
    kind: str  # of those: "number", or in seconds "date" or "duration"
    start: float | None  # their value at the problem's time 0
    time_unit: str | None
    coordinates: Coordinates | None
    _on_devices: dict[torch.device, Tensor] = field(default_factory=dict, init=False, repr=False)

    def at(self, t: Tensor, x: Tensor) -> Tensor:
        """Linear between the grid's points, and constant beyond its border."""
        if any(isinstance(each, str) for each in self.coordinates or ()):
            raise InputError("this drift names its coordinates, so it needs a problem; use problem.prior.drift")
        if x.device not in self._on_devices:
            self._on_devices[x.device] = self.velocities.to(x.device)
        axes = list(map(int, self.coordinates or (0, 1)))
        east, north = x[:, axes].double().T
        cells = self._moments(t.double().expand(len(x))), _cell(self.x, turned(east, self.seam)), _cell(self.y, north)
        corners = [
            (when * across * up)[:, None] * self._on_devices[x.device][k, i, j]
            for (k, when), (i, across), (j, up) in product(*cells)
        ]
        drift = torch.zeros_like(x)
        drift[:, axes] = (torch.stack(corners).sum(0) * (self._seconds if self.per_second else 1)).to(x)
        return drift

    def posed(self, columns: Sequence[str], unit: str | None, date: np.datetime64 | None) -> Self:
        """For a problem with these columns, this `unit` of time, and this `date` at its time 0."""
        if unit and self.time_unit not in (None, unit):
            raise InputError(f"the drift has time_unit={self.time_unit}, but the problem's times are in {unit}")
        stated = self.coordinates and indices(self.coordinates, columns, "the drift")
        start = self.start
        if start is None and date is not None and self.kind == "date":
            start = float((date - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        coordinates = stated or map_axes(self.axes, columns, "the drift's grid")
        return replace(self, coordinates=coordinates, time_unit=self.time_unit or unit, start=start)

    @property
    def assumes_days(self) -> bool:
        return self.time_unit is None and (self.per_second or self.kind != "number")

    def check_covers(self, horizon: float) -> None:
        if self.times is None:
            return
        first, last = ((float(each) - self._start) / self._pace for each in self.times[[0, -1]])
        slack = float(self.times.diff().max()) / self._pace / 2  # a mean stands for the time around it
        if first > slack or last < horizon - slack:
            raise InputError(
                f"the currents cover the times from {first:g} to {last:g}, but the problem runs from 0 to {horizon:g}; "
                "check their start and time_unit"
            )

    @property
    def _seconds(self) -> int:
        return SECONDS[self.time_unit or "days"]

    @property
    def _pace(self) -> int:
        """Of the grid's times, in a unit of the problem's."""
        return 1 if self.kind == "number" else self._seconds

    @property
    def _start(self) -> float:
        assert self.times is not None
        return float(self.times[0]) if self.start is None else self.start

    def _moments(self, t: Tensor) -> list[tuple[Tensor, Tensor]]:
        if self.times is None:
            return [(torch.zeros_like(t, dtype=torch.long), torch.ones_like(t))]
        return _cell(self.times, self._start + self._pace * t)


def _cell(axis: Tensor, values: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The two points of the axis around each value, each with its weight."""
    axis = axis.to(values)
    upper = torch.searchsorted(axis, values.detach().contiguous()).clamp(1, len(axis) - 1)
    share = ((values - axis[upper - 1]) / (axis[upper] - axis[upper - 1])).clamp(0, 1)
    return [(upper - 1, 1 - share), (upper, share)]
