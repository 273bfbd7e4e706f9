"""The law of the times of death, as a kernel estimate whose resolution follows the deaths and not the horizon."""

from typing import NamedTuple

import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from nsb._closed_form.factors import FEWEST
from nsb._process.timetable import BINS, Histogram, position
from nsb._util.draws import Sample

_BULK = 0.99  # of the deaths, which get at least half of the bins
_MARGIN = 1.25  # of time, after that bulk
_EARLIEST = 1e-6  # that single precision can resolve beside the horizon
_ROUGHNESS = 0.4065  # ∫ (2K − K∗K)² for a width of 1, since that is the kernel which the estimate amounts to
_LAW_WIDTH = 0.002  # of the kernel, for plentiful draws from a law


class Smoothed(NamedTuple):
    histogram: Histogram
    freedom: float  # the number of parameters that the kernel amounts to


def smoothed_times(sample: Sample) -> Smoothed:
    middle = _middle(sample.rows.t, sample.weights)
    positions = Sample(sample.rows._replace(t=position(sample.rows.t, middle)), sample.weights)
    width = _kernel_width(positions)
    shares = _shares(positions.rows.t, sample.weights, width)
    return Smoothed(Histogram(shares, middle), _ROUGHNESS / width)


def law_of_times(t: Tensor) -> Histogram:
    middle = _middle(t, None)
    return Histogram(_shares(position(t, middle), None, _LAW_WIDTH), middle)


def _middle(t: Tensor, weights: Tensor | None) -> float:
    ordered, order = t.sort()
    shares = (torch.ones_like(t) if weights is None else weights[order]).double().cumsum(0)
    bulk = ordered[torch.searchsorted(shares, _BULK * shares[-1])]
    return min(max(_MARGIN * float(bulk), _EARLIEST), 0.5)


def _shares(positions: Tensor, weights: Tensor | None, width: float) -> Tensor:
    """That of each bin. With K a Gaussian kernel of this width, it is in proportion to

        pilot · K(counts / pilot),  where pilot = K(counts).

    The second factor, from Jones, Linton and Nielsen (1995), gives the peaks back what the first spreads to the tails.
    """
    counts = torch.bincount((positions * BINS).long().clamp(0, BINS - 1), weights, BINS).double()
    pilot = _blurred(counts, width)
    shares = pilot * _blurred(counts / pilot.clamp_min(1e-300), width)
    return shares / shares.sum()


def _blurred(values: Tensor, width: float) -> Tensor:
    return torch.from_numpy(gaussian_filter1d(values.numpy(), width * BINS, mode="reflect"))


def _kernel_width(sample: Sample) -> float:
    """The one with the best held-out likelihood, by halves."""
    if len(sample) < FEWEST:
        return max(float(sample.rows.t.std(correction=0)) * len(sample) ** -0.2, 0.02)
    halves = sample.split(len(sample) // 2)
    raw = [_shares(half.rows.t, half.weights, 1e-6) for half in halves]

    def score(width: float) -> float:
        smoothed = [_shares(half.rows.t, half.weights, width) + 1e-3 / BINS for half in halves]
        return float(raw[0] @ smoothed[1].log() + raw[1] @ smoothed[0].log())

    return max((0.003 * 1.4**k for k in range(-4, 13)), key=score) * 2**-0.2
