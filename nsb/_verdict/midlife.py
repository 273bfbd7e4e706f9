"""How well a process trained on the ends of tracks predicts where they are in between."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from nsb._bridge.bridge import Bridge
from nsb._data.dataset import Dataset
from nsb._problem.marginals import Points, draw_rows
from nsb._problem.prior import Prior
from nsb._process.dynamics import Noise
from nsb._process.euler import Displacement, integrate
from nsb._util.energy import BLOCK, energy_distance, some_rows
from nsb._util.random import stream

_EIGHTHS = (1, 2, 3, 4)
_PRIOR_STEPS = 256  # the fewest, over the whole horizon


def midlife_score(bridge: Bridge, dataset: Dataset) -> dict[str, Any]:
    """The energy distance from the bridge's living to the real tracks, in the user's units.

    The same is given for the held-out tracks alone and for the prior alone. Empty if there is nothing to predict.
    """
    tracks = dataset.tracks
    if tracks is None or not (tracks.sizes > 2).any():
        return {}
    times, n = midlife_times(dataset.horizon), sample_size(bridge.dim)
    model, real = bridge_living(bridge, times, n), [some_rows(dataset.living(t), n) for t in times]
    held_out = [some_rows(dataset.living(t, held_out=True), n) for t in times]
    prior = prior_living(bridge.prior, dataset, n, steps=bridge.steps)
    score: dict[str, Any] = {"times": times}
    for prefix, sides in {"": (model, real), "held_out_": (model, held_out), "prior_": (prior, real)}.items():
        score[f"{prefix}energy_distance"], score[f"{prefix}by_time"] = mean_distance(*sides)
    return {} if score["energy_distance"] is None else score


def midlife_times(horizon: float) -> list[float]:
    return [horizon * eighths / 8 for eighths in _EIGHTHS]


def sample_size(dim: int) -> int:
    return min(20_000, max(2**20 // dim, 2 * BLOCK))


def bridge_living(bridge: Bridge, times: Sequence[float], n: int, seed: int = 0) -> list[np.ndarray]:
    """At each time, the places of those of n particles that are alive."""
    paths = bridge.sample(n, times, seed)
    return [places[alive].numpy() for places, alive in zip(paths.positions, paths.alive, strict=True)]


@torch.no_grad()
def prior_living(prior: Prior, dataset: Dataset, n: int, seed: int = 0, steps: int = 0) -> list[np.ndarray]:
    """The same for the prior, at the mid-life times. Its summed hazard is carried as a last coordinate."""
    stride = math.ceil(max(steps, _PRIOR_STEPS) / 8)
    dt = dataset.horizon / (8 * stride)

    def advance(node: int, state: Tensor, draw: Tensor) -> Displacement:
        t, x = state.new_full((n,), (node + 0.5) * dt), state[:, :-1]
        sigma = prior.sigma if isinstance(prior.sigma, Tensor) and prior.sigma.ndim == 2 else prior.sigma_at(t, x)
        noise = Noise(sigma, diagonal=sigma.ndim == 2 and sigma is not prior.sigma)
        drift = torch.column_stack([prior.drift_at(t, x), prior.killing_at(t, x)]) * dt
        return Displacement(drift, lambda draw: pad(noise.times(draw[:, :-1]) * math.sqrt(dt), (0, 1)))

    weights = None if dataset.start_weights is None else torch.tensor(dataset.start_weights)
    with stream(seed, "prior"):
        starts = draw_rows(Points.of(torch.tensor(dataset.starts), weights), n)
        clocks = starts.new_empty(n).exponential_()
        states = integrate(advance, torch.column_stack([starts, -clocks]), [0, *(k * stride for k in _EIGHTHS)])
    return [state[(state[:, -1] < 0) & state.isfinite().all(1), :-1].numpy() for state in states[1:]]


def mean_distance(model: Sequence[np.ndarray], real: Sequence[np.ndarray]) -> tuple[float | None, list[float | None]]:
    """The mean energy distance, and that at each time. A time when a side has under two particles has none."""
    values = [energy_distance(x, y) if min(len(x), len(y)) > 1 else None for x, y in zip(model, real, strict=True)]
    known = [value for value in values if value is not None]
    return (sum(known) / len(known) if known else None), values
