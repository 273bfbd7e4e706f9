"""Refining b, σ and V together, so that the prior's own simulations forecast the tracks at the lags that matter.

Raising σ to cover a smooth track's wandering also spreads the cloud and changes who meets the places that kill, so the
drift and the rate that fit single steps are no longer the right ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nsb._learning.descent import descend
from nsb._learning.records import Folds, Records
from nsb._problem.learned import Committee, relative_rate
from nsb._problem.mass import ROUNDING
from nsb._util.energy import energy_score
from nsb._util.random import private_randomness

STEPS = 12  # of a simulation over the span
_LAGS = (0.2, 0.4, 0.65, 0.9)  # as shares of the span; the next row after each is forecast
_PARTICLES = 6
_BATCH = 32
_CHECKED = 256
_LEARNING_RATE = 0.005
_MOST_STEPS = 300
_BRIER_WEIGHT = 3.0  # makes it about as curved as the log-likelihood, as √d does for the energy score


@dataclass(frozen=True)
class Estimate:
    """A prior for each fold, in the units of `Records`. They share the noise."""

    drift: Committee
    drift_unit: Tensor
    killing: Committee
    mean_rate: float
    covariance: Tensor


def refine(records: Records, first: Estimate) -> Estimate:
    floor, root = records.least_variance(), torch.linalg.cholesky(first.covariance)
    # The floor is kept apart from what is fitted, so that no step can go below it.
    values, vectors = torch.linalg.eigh(first.covariance - floor.diag())
    free = vectors * values.clamp_min(0).sqrt()
    size, whitening = len(first.drift), root.inverse().float()

    def estimate(weights: Sequence[Tensor]) -> Estimate:
        factor = free + root @ weights[-1].double()
        drift, killing = Committee(*weights[:size]), Committee(*weights[size:-1])
        return replace(first, drift=drift, killing=killing, covariance=factor @ factor.T + floor.diag())

    folds = Folds(records, records.origins)
    checked = folds.checking(_CHECKED)

    def loss(weights: Sequence[Tensor]) -> Tensor:
        return _score(records, estimate(weights), folds.training(_BATCH), whitening)

    def check(weights: Sequence[Tensor]) -> Tensor:
        with private_randomness():  # the same noise at every check
            return _score(records, estimate(weights), checked, whitening)

    start = [*first.drift, *first.killing, torch.zeros(records.dim, records.dim)]
    return estimate(descend(start, loss, check, _LEARNING_RATE, _MOST_STEPS))


def _score(records: Records, prior: Estimate, origins: Tensor, whitening: Tensor) -> Tensor:
    """The energy score of the later places of the living plus the Brier score of survival, from rows (folds, n)."""
    dt, sigma = records.span / STEPS, torch.linalg.cholesky(prior.covariance).float()
    x, hazard = _simulate(prior, sigma, records.rows[origins], records.bounds, dt)

    origins = origins[..., None]
    wanted = records.span * torch.tensor(_LAGS, dtype=torch.float64)
    targets = records.after(origins, wanted)
    lags = records.times[targets] - records.times[origins]
    alive = records.times[targets] < records.ends[targets]
    seen = (lags * ROUNDING >= wanted) & (lags <= records.span * ROUNDING) & alive
    nodes = (lags / dt).float().clamp(max=STEPS)
    # Between two nodes a path is a Brownian bridge, and not a straight line.
    between = (nodes.frac() * (1 - nodes.frac()) * dt).sqrt()[..., None, None]
    places = _at(x, nodes)
    places = places + between * torch.randn_like(places) @ sigma.T
    misses = (places - records.rows[targets, 1:][..., None, :]) @ whitening.T
    energy = energy_score(misses, (-_at(hazard, nodes)[..., 0]).softmax(-1)) / (nodes.clamp_min(1) * dt).sqrt()

    times = records.times[origins] + dt * torch.arange(1, STEPS + 1)
    errors = (-hazard[:, :, 1:, :, 0]).exp() - (records.ends[origins] > times).float()[..., None]
    brier = (errors.sum(-1).square() - errors.square().sum(-1)) / (_PARTICLES * (_PARTICLES - 1))
    known = (times <= records.horizon) * records.view_weights(origins, times)
    return records.dim**0.5 * (energy * seen).mean() + _BRIER_WEIGHT * (brier * known).mean()


def _simulate(prior: Estimate, sigma: Tensor, origins: Tensor, bounds: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """Places and summed hazards, of shape (folds, n, STEPS + 1, particles, d or 1). Nobody is removed."""
    rows = [origins.repeat_interleave(_PARTICLES, 1)]
    noise = torch.randn(STEPS, *rows[0].shape[:2], len(sigma)) @ sigma.T * dt**0.5
    steps = torch.nn.functional.pad(noise, (1, 0), value=dt)
    unit = torch.nn.functional.pad(prior.drift_unit.T * dt, (1, 0))
    before = None
    for step in steps:
        # Adams and Bashforth's step. With Euler's, the drift would be fitted to the errors of so long a step.
        drift = prior.drift(rows[-1].clamp(*bounds))
        rows.append(rows[-1] + (drift if before is None else torch.lerp(before, drift, 1.5)) @ unit + step)
        before = drift
    paths = torch.stack(rows, 2)
    rates = relative_rate(prior.killing(paths.flatten(1, 2).clamp(*bounds)))
    rates = rates.view(*paths.shape[:3], 1) * (prior.mean_rate * dt)
    hazard = rates.cumsum(2) - (rates + rates[:, :, :1]) / 2
    x, hazard = (each.unflatten(1, (-1, _PARTICLES)).transpose(2, 3) for each in (paths[..., 1:], hazard))
    return x, hazard


def _at(paths: Tensor, nodes: Tensor) -> Tensor:
    """Interpolate the paths' third axis at fractional nodes of shape (folds, n, lags)."""
    shares = (1 - (nodes[..., None] - torch.arange(STEPS + 1)).abs()).clamp_min(0)
    return (shares @ paths.flatten(3)).unflatten(3, paths.shape[3:])
