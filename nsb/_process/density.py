"""The living density P = φφ̂, fitted to the finished process."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from nsb._networks.density_ratio import learn_ratio
from nsb._networks.fields import field
from nsb._networks.gaussians import Gaussians, affordable
from nsb._networks.network import Network, Shape
from nsb._process.ensemble import Ensemble, simulate
from nsb._process.potentials import Potentials
from nsb._process.sampling import with_times
from nsb._process.timetable import cell_widths, interpolate
from nsb._util.draws import Draws, Sample
from nsb._util.random import resample

_TABLE = 257
_START_SHARE = 0.2
_MOST_NUMBERS = 2**25
_NODES, _BATCH, _UPDATES = 2**20, 1024, 800


def _pace(t: Tensor) -> Tensor:
    """A clock that dwells on the first moments, when a sharp ρ₀ is still being smoothed out."""
    return (t + t.clamp_min(0).sqrt()) / 2


class Density(nn.Module):
    """log P(t, x) = log (mass alive at t) + log (a Gaussian mixture at t) + a network's correction."""

    log_alive: Tensor

    def __init__(self, mixture: Gaussians, network: Network) -> None:
        super().__init__()
        self.mixture, self.network = mixture, network
        self.register_buffer("log_alive", torch.zeros(_TABLE))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        points = Draws(_pace(t), x)
        return interpolate(self.log_alive, t) + self.mixture.log_prob(points) + self.network(*points)

    def grad(self, t: Tensor, x: Tensor) -> Tensor:
        return field(lambda x: self(t, x), x).grad


class Census:
    """Collects the living from ensembles, each time with the same weight however few are left.

    Origins rest on the density at time 0, so that gets many more `starts`. Point sources have none, and give None.
    """

    def __init__(self, batches: int, dim: int, starts: Callable[[int], Draws] | None) -> None:
        self.most, self.starts = min(_MOST_NUMBERS // dim, 2**21) // batches, starts
        self.draws: list[Draws] = []
        self.alive: list[Tensor] = []

    def add(self, paths: Ensemble) -> None:
        pace = _pace(paths.times)
        # The network's polynomials are most supple at the two ends, so it needs the most data there.
        weights = paths.log_survival.softmax(1) * cell_widths((1 - 2 * pace).clamp(-1, 1).acos())[:, None]
        weights[0] = 0
        nodes = resample(weights, min(self.most, weights.numel()))
        self.draws.append(Draws(pace[nodes // weights.shape[1]], paths.x.flatten(0, 1)[nodes]))
        if self.starts:
            x = self.starts(round(_START_SHARE * len(nodes))).x.to(pace)
            self.draws.append(Draws(x.new_zeros(len(x)), x))
        table = torch.linspace(0, 1, _TABLE).to(pace)
        right = torch.searchsorted(paths.times, table).clamp(1, len(pace) - 1)
        part = (table - paths.times[right - 1]) / (paths.times[right] - paths.times[right - 1])
        alive = paths.log_survival.exp().mean(1)
        self.alive.append(torch.lerp(alive[right - 1], alive[right], part))

    def density(self, shape: Shape, updates: int, batch: int) -> Density:
        living, rows = Sample(Draws.join(self.draws)), min(affordable(shape.dim), 16 * (updates + shape.dim))
        mixture = Gaussians.choose(living.draw(rows), living.draw(rows // 2), largest=8)
        density = Density(mixture.improve(living.draw(8 * rows), 1), Network(shape)).to(living.rows.x.device)
        density.log_alive = torch.stack(self.alive).mean(0).clamp_min(1e-30).log()

        def pair(n: int) -> tuple[Draws, Draws]:
            real = living.draw(n)
            return real, mixture.draw(real.t)

        learn_ratio(density.network, pair, updates, batch)
        return density


@torch.no_grad()
def fit_density(
    potentials: Potentials, starts: Callable[[int], Draws], sources: bool, steps: int, effort: float
) -> Density:
    """From fresh paths. The `starts` are `sources` if they are a few points. The full `effort` is 1."""
    dim, batches = potentials.phi.shape.dim, math.ceil(effort * _NODES / steps / _BATCH)
    census = Census(batches, dim, None if sources else starts)
    for _ in range(batches):
        times = potentials.grid(steps)
        times, _ = with_times(times, times[1] / times.new_tensor([4, 16, 64]))  # for the first moments
        census.add(simulate(potentials, starts(_BATCH).x.to(times), times))
    shape = Shape.of(dim, min(potentials.phi.shape.width, 64), potentials.phi.shape.depth, experts=2)
    return census.density(shape, math.ceil(effort * _UPDATES), _BATCH).requires_grad_(False)
