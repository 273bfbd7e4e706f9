"""The deaths that come before the horizon, as rows (t, z) or as a law, and their share of all that were given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nsb._problem.given import Given, as_numpy
from nsb._problem.marginals import Deaths, Law, Points, Truncated
from nsb._problem.mass import ROUNDING, up_to_horizon
from nsb._problem.partial import widened
from nsb._problem.prior import Prior
from nsb._problem.validation import DRAWS, checked_draws
from nsb._problem.walled import Surveyor, WalledDeaths
from nsb._util.arrays import require
from nsb._util.errors import InputError

_BATCHES = 64  # of draws from a law, after which its share has a standard error under 0.001


@dataclass(frozen=True)
class Window:
    """The time and the space of a problem."""

    prior: Prior
    horizon: float
    columns: tuple[str, ...]
    surveyor: Surveyor | None
    aligned: Callable[[Given], Given]  # puts rows in the order of the columns

    def law(self, law: Law) -> tuple[Points | Law | None, float]:
        rows, dim = checked_draws(law, "deaths"), len(self.columns)
        if rows.shape[1] != 1 + dim:
            raise InputError(
                f"the law of the deaths must draw rows (t, z) of {1 + dim} numbers, since the starts have "
                f"dimension {dim}, but got {rows.shape[1]}"
            )
        require(rows[:, 0] >= 0, rows[:, 0], "death times drawn from the law must not be negative")
        share = 1.0
        if (rows[:, 0] > self.horizon * ROUNDING).any():
            timely = sum(int((law.sample(DRAWS)[:, 0] <= self.horizon).sum()) for _ in range(_BATCHES))
            share = timely / _BATCHES / DRAWS
        return (Truncated(law, self.horizon, share) if share else None), share

    def points(self, deaths: Deaths, weights: Tensor | None) -> tuple[Points | Law | None, float]:
        places = self._places(deaths)
        on_wall = None if deaths.on_wall is None else deaths.on_wall.expand(deaths.count)
        if on_wall is not None and on_wall.any() and not self.prior.walls.absorbing:
            raise InputError("on_wall says that some deaths are on a wall, but the prior has no wall that absorbs")
        if deaths.coordinates is not None and on_wall is not None and on_wall.any():
            raise InputError("deaths on a wall need every coordinate; leave coordinates out")
        if self.surveyor and deaths.observed.places and deaths.coordinates is None:
            places, on_wall = self.surveyor.deaths(deaths, places, self.horizon)
        if on_wall is None:
            return self._timely(deaths, places, weights)
        points, share = self._timely(deaths, torch.column_stack([places, on_wall]), weights)
        if points is None:
            return None, share
        rows, flags = points.rows[:, :-1], points.rows[:, -1] > 0
        return WalledDeaths(rows, points.weights, points.cell, points.count, flags), share

    def _places(self, deaths: Deaths) -> Tensor:
        """With NaN for what was not observed."""
        given = Given("deaths", deaths.places, deaths.columns)
        if deaths.coordinates is not None:
            return widened(given, deaths.coordinates, self.columns).rows
        if deaths.observed.places:
            return self.aligned(given).rows
        return torch.tensor(torch.nan, dtype=torch.float64).expand(deaths.count, len(self.columns))

    def _timely(self, deaths: Deaths, places: Tensor, weights: Tensor | None) -> tuple[Points | None, float]:
        if not deaths.observed.times:
            return Points.of(torch.column_stack([places[:, 0] * torch.nan, places]), weights, deaths.cell), 1.0
        timely = up_to_horizon(
            deaths.times.numpy(), places.numpy(), as_numpy(weights), as_numpy(deaths.cell), self.horizon
        )
        if not timely.share:
            return None, 0.0
        rows = torch.from_numpy(np.column_stack([timely.times, timely.places]))
        weights, cell = (None if each is None else torch.from_numpy(each) for each in (timely.weights, timely.cell))
        return Points.of(rows, weights, cell), timely.share
