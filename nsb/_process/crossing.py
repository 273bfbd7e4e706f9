"""One step towards a flat absorbing wall, along its normal. Lengths are in units of the step's own noise.

From the height u, under the drift ν, the prior arrives at v = u + ν + ζ with a standard normal ζ. It has not touched
the wall on the way with the chance 1 − exp(−2uv). The bridge weighs those arrivals by φ(v).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

REACH = 6.0  # the height from which the wall is not reached
_CELLS = 64
_WIDTH = 5.0  # of the arrivals that are tabulated, on either side
_STEEPEST = 20.0


class Survival(NamedTuple):
    noise: Tensor  # ζ
    log_weight: Tensor  # the prior's density of surviving to there, over the density with which it was drawn
    cost: Tensor  # the mean of −log_weight


def survive(u: Tensor, drift: Tensor, slope: Tensor, draw: Tensor) -> Survival:
    """Turn a standard normal `draw` into an arrival that has not touched the wall. `slope` is ∂ log φ / ∂u.

    φ is taken to be exp(κv) (1 − β + βv / u), with as much of the slope in the second factor as keeps that positive.
    So the step is a Bessel process's where φ vanishes on the wall, and no singular control is ever multiplied by dt.
    """
    u, drift, slope = u[:, None], drift[:, None], slope[:, None]
    linear = (slope * u).clamp(0, 1)
    tilt = torch.where(slope < 0, slope, (slope - 1 / u).clamp_min(0)).clamp(-_STEEPEST, _STEEPEST)
    mean = u + drift + tilt

    def log_shape(w: Tensor) -> Tensor:
        """Of φ at v = mean + w, up to a constant."""
        return tilt * (tilt + w) + (1 - linear + linear * (mean + w) / u).clamp_min(1e-30).log()

    low, high = (-mean).clamp_min(-_WIDTH), (mean.clamp(max=0).square() + _WIDTH**2).sqrt()
    width = (high - low) / _CELLS
    w = low + width * (torch.arange(_CELLS).to(u) + 0.5)
    untouched = -(-2 * u * (mean + w)).expm1()
    shapes = log_shape(w)
    log_masses = shapes - (tilt + w).square() / 2 + untouched.clamp_min(1e-30).log()
    log_total = log_masses.logsumexp(1, keepdim=True)
    masses = (log_masses - log_total).exp()
    log_total = log_total + (width / (2 * torch.pi) ** 0.5).log()

    below, rank = masses.cumsum(1), ndtr(draw)[:, None]
    cell = torch.searchsorted(below, rank).clamp(max=_CELLS - 1)
    within = 1 - (below.gather(1, cell) - rank) / masses.gather(1, cell).clamp_min(1e-30)
    drawn = low + width * (cell + within.clamp(0.01, 1))
    cost = (masses * shapes).sum(1, keepdim=True) - log_total
    return Survival((tilt + drawn)[:, 0], (log_total - log_shape(drawn))[:, 0], cost[:, 0])


def log_touching(u: Tensor, drift: Tensor) -> Tensor:
    """The prior's chance of touching the wall within the step: Φ(−u − ν) + exp(−2uν) Φ(ν − u)."""
    return torch.logaddexp(log_ndtr(-u - drift), log_ndtr(drift - u) - 2 * u * drift).clamp(max=0)


def touching_time(u: Tensor) -> Tensor:
    """A draw of the share of the step that has passed at the first touch, given one. It leaves the drift out."""
    u = u.clamp(max=REACH)
    return (u / ndtri(ndtr(-u) * (1 - torch.rand_like(u))).clamp(max=-1e-30)).square().clamp(0, 1)
