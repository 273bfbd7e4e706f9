"""A prior for users who know neither σ nor V. Each choice comes with a sentence that explains it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from nsb._data.dataset import Dataset
from nsb._data.whole_tracks import Tracks
from nsb._util.names import shown

_Drift = Callable[[np.ndarray, np.ndarray], np.ndarray]


def auto_killing(dataset: Dataset, inside: float = 1.0) -> tuple[float, str]:
    """The constant rate that best explains the deaths, of which the share `inside` are on no wall.

    It is their number over the time lived.
    """
    mass, horizon = dataset.killed_mass, dataset.horizon
    if mass and not inside:
        return 0.0, "killing=auto chose 0, since every death is on a wall."
    if mass == 0:
        return 0.0, "killing=auto chose 0, since nothing dies."
    if dataset.censored is not None:
        times, dead, weights, entry, _ = dataset.lives
        in_sight = max(weights @ (times.clip(max=horizon) - entry), weights.sum() * horizon / 1000)
        rate, why = float(weights @ dead / in_sight), "the deaths over the total time in view"
    elif dataset.has_death_times:
        lived = mass * np.average(dataset.death_times, weights=dataset.death_weights) + (1 - mass) * horizon
        rate, why = (
            mass / max(float(lived) - dataset.mean_start, horizon / 1000),
            "the deaths over the total time lived",
        )
    else:
        rate, why = _even_rate(dataset), "the rate that kills the killed mass by the horizon"
    why += ", without those on a wall" * (inside < 1)
    return rate * inside, f"killing=auto chose {rate * inside:.3g} per unit of time: {why}."


def _even_rate(dataset: Dataset) -> float:
    return -math.log1p(-min(dataset.killed_mass, 0.999)) / dataset.horizon


def auto_sigma(dataset: Dataset, drift: Any = None) -> tuple[list[float], str]:
    """One σ for each coordinate, given the prior's `drift` in any form that Prior takes."""
    velocity = _as_function(drift, dataset)
    # Below this, a spread is the rounding of the coordinates themselves.
    noise = (1e-13 * abs(dataset.starts).max(axis=0)) ** 2 / dataset.horizon
    variance = _from_endpoints(dataset, velocity)
    why = "the noise that carries the starts' mean and spread to those of the ends in a mean life"
    if len(dataset.death_times) and not dataset.has_death_places and dataset.survivors is None:
        why = "a guess from the starts' spread, since no later place is known; set prior.sigma if you know it"
    if dataset.tracks is not None and dataset.held_out is not None:
        wander = _from_tracks(dataset.tracks.subset(~dataset.held_out), dataset.horizon, velocity)
        moves = wander > noise + 1e-12 * variance
        if moves.any():
            variance = np.where(moves, wander, variance)
            why = "how far the tracks' summed increments, less the drift, stray from a straight line over a life"
    constant = variance <= noise
    if constant.any():
        variance[constant] = 1 / dataset.horizon if constant.all() else np.exp(np.log(variance[~constant]).mean())
        borrowed = "1 per √horizon" if constant.all() else "the others' geometric mean"
        why += f"; a column that never varies takes {borrowed}"
    return told_sigma(variance, dataset, why)


def told_sigma(variance: np.ndarray, dataset: Dataset, why: str) -> tuple[list[float], str]:
    sigma = np.sqrt(variance).tolist()
    chosen = shown((f"{value:.3g} for {name}" for name, value in zip(dataset.columns, sigma, strict=True)), 6)
    return sigma, f"sigma=auto chose {chosen} per √(unit of time): {why}."


def _from_tracks(tracks: Tracks, horizon: float, velocity: _Drift) -> np.ndarray:
    """σ², from the distance between each track and its chord.

    Real tracks are smooth, so single increments understate how far they wander. What σ decides in a bridge is the
    spread between the endpoints, which for a life L is σ² t (L - t) / L, whatever constant drift is added.
    """
    t, x = tracks.times, tracks.positions
    first = tracks.bounds[:-1].repeat(tracks.sizes)
    last = first + (tracks.rows_until(horizon) - 1).repeat(tracks.sizes)
    b = velocity(t.clip(max=horizon), x)
    steps = (b[1:] + b[:-1]) / 2 * np.diff(t).clip(min=0)[:, None]
    x = x - x[first] - np.concatenate([np.zeros_like(x[:1]), steps.cumsum(axis=0)])
    inner = (t > 0) & (t < t[last])
    if not inner.any():
        return np.zeros(x.shape[1])
    first, last, share = first[inner], last[inner], t[inner] / t[last[inner]]
    strays = x[inner] - x[first] - share[:, None] * (x[last] - x[first])
    # Each track has one vote, or the few longest would decide.
    expected = np.bincount(first, share * (1 - share) * t[last])
    return (strays**2 / expected[first, None]).sum(axis=0) / np.count_nonzero(expected)


def _from_endpoints(dataset: Dataset, velocity: _Drift) -> np.ndarray:
    """σ², from the change in mean and variance between the starts and the ends (deaths and survivors).

    Unpaired clouds only bound σ from below, so the noise is also made to cover half of their spread.
    """
    starts, start_shares = dataset.starts, _shares(len(dataset.starts), dataset.start_weights)
    parts = []
    if dataset.has_death_places:
        times, weights = dataset.death_times, dataset.death_weights
        if dataset.censored is not None:
            weights = dataset.lives.death_weights()
        if not dataset.has_death_times:
            moments = dataset.horizon * (np.arange(100) + 0.5) / 100
            times = np.full(len(times), np.average(moments, weights=np.exp(-_even_rate(dataset) * moments)))
        parts.append((times, dataset.death_places, max(dataset.killed_mass, 1e-9) * _shares(len(times), weights)))
    if (living := dataset.survivors) is not None:
        shares = max(1 - dataset.killed_mass, 1e-9) * _shares(len(living), dataset.survivor_weights)
        parts.append((np.full(len(living), dataset.horizon), living, shares))
    parts = parts or [(np.full(len(starts), dataset.horizon), starts, start_shares)]
    times, ends, shares = (np.concatenate(each) for each in zip(*parts, strict=True))
    shares = shares / shares.sum()
    ends = np.where(np.isnan(ends), starts[np.arange(len(ends)) % len(starts)], ends)  # in the free coordinates

    life = max(shares @ times - dataset.mean_start, dataset.horizon / 100)
    carried = life * (start_shares @ velocity(np.zeros(len(starts)), starts) + shares @ velocity(times, ends)) / 2
    starts, ends = starts - starts[0], ends - starts[0]  # keeps a constant column exactly constant
    before, after = start_shares @ starts, shares @ ends
    early, late = start_shares @ (starts - before) ** 2, shares @ (ends - after) ** 2
    return ((after - before - carried) ** 2 + np.maximum(abs(late - early), (early + late) / 8)) / life


def _shares(n: int, weights: np.ndarray | None) -> np.ndarray:
    return np.full(n, 1 / n) if weights is None else weights / weights.sum()


def _as_function(drift: Any, dataset: Dataset) -> _Drift:
    if drift is None:
        return lambda t, x: np.zeros_like(x)
    import torch

    from nsb._problem.prior import Prior

    # A problem refuses a drift that does not fit the data.
    prior = replace(dataset, on_wall=None).problem(Prior(1.0, 1.0, drift)).prior
    return lambda t, x: prior.drift_at(torch.tensor(t), torch.tensor(x)).detach().numpy()
