"""The law of the times of death, as a kernel estimate."""

import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from nsb._closed_form.factors import FEWEST
from nsb._process.timetable import BINS
from nsb._util.draws import Sample


def time_shares(t: Tensor, weights: Tensor | None, jitter: float) -> Tensor:
    """The share of each bin of time, once jittered."""
    counts = torch.bincount((t * BINS).long().clamp(0, BINS - 1), weights, BINS).double()
    return torch.from_numpy(gaussian_filter1d((counts / counts.sum()).numpy(), jitter * BINS, mode="reflect"))


def time_jitter(sample: Sample) -> float:
    """The kernel width with the best held-out likelihood, by halves."""
    if len(sample) < FEWEST:
        return max(float(sample.rows.t.std(correction=0)) * len(sample) ** -0.2, 0.02)
    halves = sample.split(len(sample) // 2)
    raw = [time_shares(half.rows.t, half.weights, 1e-6) for half in halves]

    def score(jitter: float) -> float:
        smoothed = [time_shares(half.rows.t, half.weights, jitter) + 1e-3 / BINS for half in halves]
        return float(raw[0] @ smoothed[1].log() + raw[1] @ smoothed[0].log())

    return max((0.003 * 1.4**k for k in range(13)), key=score) * 2**-0.2
