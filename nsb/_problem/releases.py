"""Starts that have their own times, or come from named sources."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from nsb._problem.given import Given
from nsb._problem.marginals import Law, Points
from nsb._problem.mass import ROUNDING
from nsb._util.arrays import as_vector, require
from nsb._util.errors import InputError

_SLIGHT = 0.01  # a share of the starts, by which the deaths so far may exceed the releases, beside chance


@dataclass(frozen=True, eq=False)
class Releases(Points):
    times: Tensor | None  # None if all are 0
    sources: Tensor  # each row's index among the labels
    labels: list[Any]  # none if no source is named
    fitted: bool  # whether the sources' shares are unknown

    @property
    def shares(self) -> Tensor:
        totals = torch.bincount(self.sources, self.weights, max(len(self.labels), 1)).double()
        return totals / totals.sum()

    def with_shares(self, shares: Tensor) -> Self:
        """Within a source, the rows keep their proportions."""
        own = 1 / len(self.rows) if self.weights is None else self.weights
        weights = own * (shares.to(self.rows) / self.shares)[self.sources]
        return replace(self, weights=weights / weights.sum())


def start_times(starts: Points | Law) -> Tensor | None:
    return starts.times if isinstance(starts, Releases) else None


def read_releases(starts: Given, times: Any, labels: Any, fitted: Any, horizon: float) -> Points | Law:
    if not isinstance(fitted, bool):
        raise InputError(f"fit_sources must be True or False, but got {fitted!r}")
    if fitted and labels is None:
        raise InputError("fit_sources needs sources, which name the source of each start")
    if times is None and labels is None:
        return starts.marginal()
    if starts.law:
        raise InputError("start_times and sources need a row for each start, but the starts are a law; draw from it")
    n = len(starts.rows)
    if times is not None:
        if len(times := as_vector(times, "start_times")) != n:
            raise InputError(f"start_times must have one value for each of the {n} starts, but got {len(times)}")
        inside = (times >= 0) & (times <= horizon * ROUNDING)
        require(inside, times, f"start_times must lie between 0 and the horizon {horizon:g}")
        times = times.clamp(max=horizon) if times.any() else None
    names, sources = ([], torch.zeros(n, dtype=torch.long)) if labels is None else _factorised(labels, n)
    releases = Releases(starts.rows, None, None, n, times, sources, names, fitted)
    releases = releases if starts.weights is None else releases.weighted(starts.weights)
    if fitted and not (shares := releases.shares).all():
        raise InputError(f"the source {names[int(shares.argmin())]!r} has no start of positive weight")
    return releases


def check_deaths_follow(releases: Releases, deaths: Points, killed_mass: float) -> None:
    """Nobody dies before being released. Fitted shares could meet any deaths after the first release."""
    assert releases.times is not None
    released, order = releases.times.sort()
    late = deaths.rows[:, 0] + (0 if deaths.cell is None else deaths.cell[:, 0] / 2)
    moments, by_time = late.sort()
    if moments[0] * ROUNDING < released[0]:
        raise InputError(
            f"a death at time {moments[0]:g} comes before the first start, at {released[0]:g}; "
            "with start_times, the times of death are on the same clock, and are no ages"
        )
    counts = torch.searchsorted(released, moments * ROUNDING, right=True)
    started = _shares(releases)[order].cumsum(0)[counts - 1]
    dead = killed_mass * _shares(deaths)[by_time].cumsum(0)
    worst = int((dead - started).argmax())
    chance = 1.5 * (1 / releases.count + killed_mass**2 / deaths.count) ** 0.5  # three standard errors at most
    if not releases.fitted and dead[worst] - started[worst] > _SLIGHT + chance:
        raise InputError(
            f"by time {moments[worst]:g}, {dead[worst]:.0%} of all the particles have died, but only "
            f"{started[worst]:.0%} have started; with start_times, the times of death are on the same clock, and are "
            "no ages"
        )


def _shares(points: Points) -> Tensor:
    return points.rows.new_full((len(points.rows),), 1 / len(points.rows)) if points.weights is None else points.weights


def _factorised(labels: Any, n: int) -> tuple[list[Any], Tensor]:
    """The distinct labels in order, as plain numbers or as text, and each row's index among them."""
    values = np.asarray(labels.tolist() if hasattr(labels, "tolist") else labels, dtype=object)
    if values.shape != (n,):
        raise InputError(f"sources must have one label for each of the {n} starts, but got shape {values.shape}")
    missing = (k for k, each in enumerate(values) if each is None or str(each) in ("nan", "<NA>", "NaT"))
    if (row := next(missing, None)) is not None:
        raise InputError(f"sources must name the source of every start, but got {values[row]} at index [{row}]")
    plain = np.array(values.tolist())
    names, sources = np.unique(plain if plain.dtype.kind in "biuf" else values.astype(str), return_inverse=True)
    return names.tolist(), torch.from_numpy(sources)
