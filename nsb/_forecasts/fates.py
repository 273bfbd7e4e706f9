"""What the paths from each of some starts say of its future."""

from collections.abc import Callable

import torch
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._bridge.intervals import around
from nsb._problem.clock import Clock
from nsb._process.sampling import Paths


def deaths(
    paths: Paths, each: int, names: list[str], times: list[float], quantiles: list[float], clock: Clock
) -> dict[str, Tensor]:
    """From `each` paths a start: chances, and quantiles of the time and place of death, as far as `names` go.

    Where particles split, they are those of one line of descent.
    """
    death_time = paths.death_time.view(-1, each)
    died = death_time.isfinite()
    found = {"death_chance": died.double().mean(1)}
    found |= {f"survival_{clock.own(t):.15g}": (death_time >= t).double().mean(1) for t in times}
    ends = torch.column_stack([paths.death_time + clock.origin, paths.death_place]).unflatten(0, (-1, each))
    for name, values in zip(names, ends.where(died[..., None], torch.nan).unbind(2), strict=False):
        levels = values.nanquantile(values.new_tensor(quantiles), dim=1)
        found |= {f"death_{name}_q{100 * q:02g}": level for q, level in zip(quantiles, levels, strict=True)}
    return found


def places(paths: Paths, each: int, start_times: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation of the living, of shape (k, m, d). NaN before a start's time, or if none is alive."""
    weights = (paths.weights.unflatten(1, (-1, each)) * (paths.times[:, None] >= start_times)[..., None])[..., None]
    x, total = paths.positions.double().unflatten(1, (-1, each)), weights.sum(2)
    mean = (weights * x).sum(2) / total
    return mean, ((weights * (x - mean[:, :, None]).square()).sum(2) / total).sqrt()


def descendants(paths: Paths, each: int, start_times: Tensor, times: list[float], clock: Clock) -> dict[str, Tensor]:
    """Where particles split, how many live of each start's family at the paths' first `times`. NaN before its time."""
    if paths.family is None:
        return {}
    sizes = paths.weights.unflatten(1, (-1, each)).mean(2).where(paths.times[:, None] >= start_times, torch.nan)
    return {f"descendants_{clock.own(t):.15g}": size for t, size in zip(times, sizes, strict=False)}


def with_intervals(bridge: Bridge, figures: Callable[[Bridge], dict[str, Tensor]]) -> dict[str, Tensor]:
    """The bridge's figures. If it has replicates, each is followed by the ends of its 90% interval."""
    own, *others = map(figures, (bridge, *bridge.replicates))
    found = {}
    for name, values in own.items():
        found[name] = values
        if others:
            found[f"{name}_low"], found[f"{name}_high"] = around(values, [each[name] for each in others])
    return found


def forecast_times(stated: list[float] | None, clock: Clock, horizon: float) -> list[float]:
    """By default those of the snapshots after the first, and the horizon."""
    return sorted(set(stated or [*(t for t in clock.times if 0 < t < horizon), horizon]))
