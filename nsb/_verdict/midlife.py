"""How well a process trained on the ends of tracks predicts where they are in between."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._bridge.sde import SDE
from nsb._data.dataset import Dataset
from nsb._problem.marginals import Points, draw_rows
from nsb._problem.prior import Prior
from nsb._process.sampling import living
from nsb._util.energy import BLOCK, energy_distance, some_rows
from nsb._util.random import stream

_EIGHTHS = (1, 2, 3, 4)
_EULER_STEPS, _SRK_STEPS = 256, 64  # the fewest for the prior, over the whole horizon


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
    return [living(paths, moment).numpy() for moment in range(len(paths.times))]


@torch.no_grad()
def prior_living(prior: Prior, dataset: Dataset, n: int, seed: int = 0, steps: int = 0) -> list[np.ndarray]:
    """The same for the prior, at the mid-life times. Its summed hazard is carried as a last coordinate."""
    # Rößler's method of order 3/2 needs a σ that is constant. Euler's takes any, in more steps.
    method, fewest = ("euler", _EULER_STEPS) if callable(prior.sigma) else ("srk", _SRK_STEPS)
    horizon, count = dataset.horizon, 8 * math.ceil(max(steps, fewest) / 8)

    def by_rows(coefficient: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
        return lambda t, x: coefficient(t.expand(len(x)), x)

    sde = SDE(prior, dataset.starts.shape[1], by_rows(prior.drift_at), by_rows(prior.killing_at))
    times = torch.tensor([0.0, *midlife_times(horizon)], dtype=torch.float64)
    weights = None if dataset.start_weights is None else torch.tensor(dataset.start_weights)
    with stream(seed, "prior"):
        starts = draw_rows(Points.of(torch.tensor(dataset.starts), weights), n)
        clocks = starts.new_empty(n).exponential_()
        states = torchsde.sdeint(sde, torch.column_stack([starts, -clocks]), times, method=method, dt=horizon / count)
    return [state[(state[:, -1] < 0) & state.isfinite().all(1), :-1].numpy() for state in states[1:]]


def mean_distance(model: Sequence[np.ndarray], real: Sequence[np.ndarray]) -> tuple[float | None, list[float | None]]:
    """The mean energy distance, and that at each time. A time when a side has under two particles has none."""
    values = [energy_distance(x, y) if min(len(x), len(y)) > 1 else None for x, y in zip(model, real, strict=True)]
    known = [value for value in values if value is not None]
    return (sum(known) / len(known) if known else None), values
