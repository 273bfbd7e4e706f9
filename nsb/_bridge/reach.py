"""Whether a point lies where a bridge's own particles live. Elsewhere its fields are extrapolated."""

import torch
from torch import Tensor

from nsb._bridge.bridge import Bridge

_PARTICLES = 2000
_MOMENTS = 64  # more start times than this are rounded
_FEWEST = 20  # distinct living particles, for their spacing to mean anything
_LEAST_REACH = 0.15  # deviations, which is all that a point source has
_BLOCK = 2048


def out_of_reach(bridge: Bridge, t: Tensor, x: Tensor) -> Tensor:
    """For shapes (m,) and (m, d), which points are much farther from the living than those are from one another.

    Distances need no density, which point sources and an unfinished bridge lack.
    """
    if len(t.unique()) > _MOMENTS:
        t = (t / bridge.horizon * _MOMENTS).round() / _MOMENTS * bridge.horizon
    moments, moment_of = t.unique(return_inverse=True)
    paths = bridge.sample(_PARTICLES, moments)
    centre, spread = paths.death_place.mean(0), torch.cat([paths.positions[0], paths.death_place]).std(0)
    far = torch.ones(len(x), dtype=torch.bool)
    for moment, (places, alive) in enumerate(zip(paths.positions, paths.alive, strict=True)):
        if alive.any():
            living, asked = ((each - centre) / spread for each in (places[alive].unique(dim=0), x[moment_of == moment]))
            nearest = torch.cat([torch.cdist(block, living).amin(1) for block in asked.split(_BLOCK)])
            far[moment_of == moment] = ~(nearest <= _reach(living))
    return far


def _reach(living: Tensor) -> float:
    if len(living) < _FEWEST:
        return _LEAST_REACH
    spacings = torch.cdist(living, living).fill_diagonal_(torch.inf).amin(1)
    usual, wide = spacings.median(), spacings.quantile(0.998)
    return max(float(usual + 2 * (wide - usual)), _LEAST_REACH)
