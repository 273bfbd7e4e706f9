"""Training log φ̂ on the finished process.

Its living at the time t have the density φφ̂. So log φ + log φ̂ − log M are the log odds of a classifier between them
and draws of a mixture M, up to the share that is alive.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit
from torch import Tensor

from nsb._networks.density_ratio import Scored, learn_ratio
from nsb._networks.gaussians import Gaussians, affordable
from nsb._networks.network import Network, Shape
from nsb._process.phi_hat import PhiHat, log_edge, pace, quadratic_terms
from nsb._process.potentials import OnGrid, Potentials
from nsb._process.sampling import CHUNK, with_times
from nsb._process.simulation import Starts, simulate
from nsb._process.start import NEVER
from nsb._process.timetable import cell_widths
from nsb._util.draws import Draws, Sample
from nsb._util.random import resample

_START_SHARE = 0.2  # origins rest on the density at time 0, so that gets many more rows
_MOST_NUMBERS = 2**24
_NODES, _BATCH, _UPDATES = 2**20, 1024, 800
_FEWEST_STEPS = 48  # a coarser grid gets no more paths for that
_WIDEST = 64
_LEAST_NOISE = 1e-6  # as a share of all of it, in a direction that has none
_ROWS_EACH = 16  # for each coefficient of a quadratic. With fewer, their noise is more than a network can undo


class _Census(NamedTuple):
    """The living at each node of one grid. Every node has rows, however few are left."""

    times: Tensor
    places: list[Tensor]
    alive: Tensor


class _Knot(NamedTuple):
    form: Tensor
    blend: float
    odds: Tensor  # by this start, of the living and then of the mixture's draws


@torch.no_grad()
def fit_phi_hat(
    potentials: Potentials, starts: Callable[[int], Starts], sources: bool, steps: int, effort: float
) -> PhiHat:
    """From fresh paths. The `starts` are `sources` if they are a few points, which have no density.

    The full `effort` is 1.
    """
    own = potentials.phi.shape
    updates = math.ceil(effort * _UPDATES)
    census = _census(potentials, starts, sources, steps, effort)
    living = [Draws(pace(t).expand(len(x)), x) for t, x in zip(census.times, census.places, strict=True)]
    mixture = _mixture(Sample(Draws.join(living)), updates)
    network = Network(Shape.of(own.dim, min(own.width, _WIDEST), own.depth, experts=2))
    phi_hat = PhiHat(mixture, network, len(living)).to(census.times.device)
    phi_hat.knots = census.times
    phi_hat.axes = _common_axes(potentials, living[0].x)

    grid = OnGrid(potentials, census.times)
    real, drawn = [], []
    for node, rows in enumerate(living):
        draws = mixture.draw(rows.t)
        both = Draws.join([rows, draws])
        log_phi = torch.cat([grid.log_phi(node, each) for each in both.x.split(CHUNK)]).clamp_min(NEVER)
        knot = _knot(mixture.log_prob(both) - log_phi, quadratic_terms(both.x @ phi_hat.axes))
        phi_hat.blends[node] = knot.blend
        phi_hat.forms[node] = knot.form
        phi_hat.forms[node, 0] += census.alive[node].clamp_min(1e-30).log()
        odds = knot.odds + log_edge(potentials, census.times[node].expand(len(both.t)), both.x)
        real.append(Scored(*rows, odds[: len(rows.t)]))
        drawn.append(Scored(*draws, odds[len(rows.t) :]))
    learn_ratio(network, Scored.join(real), Scored.join(drawn), updates, _BATCH)
    return phi_hat.requires_grad_(False)


def _census(
    potentials: Potentials, starts: Callable[[int], Starts], sources: bool, steps: int, effort: float
) -> _Census:
    times = potentials.grid(steps)
    times, _ = with_times(times, times[1] / 2 ** torch.arange(1, 7).to(times))  # for the first moments
    batches = math.ceil(effort * _NODES / max(steps, _FEWEST_STEPS) / _BATCH)
    rows = min(_MOST_NUMBERS // potentials.phi.shape.dim, batches * _BATCH * len(times))
    # The network's polynomials are most supple at the two ends, so it needs the most rows there.
    shares = cell_widths((1 - 2 * pace(times)).clamp(-1, 1).acos()) / math.pi
    counts = (shares.clamp_min(0.5 / len(times)) * rows / batches).ceil().long().tolist()

    places: list[list[Tensor]] = [[] for _ in times]
    alive = torch.zeros_like(times)
    for _ in range(batches):
        paths = simulate(potentials, starts(_BATCH), times)
        log_alive = paths.log_population.where(paths.moments <= times[:, None], NEVER)
        alive += log_alive.exp().mean(1) / batches
        for found, x, log_weights, count in zip(places, paths.x, log_alive, counts, strict=True):
            found.append(x[resample(log_weights.softmax(0), count)])
    earliest = starts(math.ceil(_START_SHARE * rows)).to(times)
    places[0] = [earliest.x[earliest.times == 0]]
    first = int(sources or len(places[0][0]) < _BATCH * (earliest.t is not None))
    return _Census(times[first:], [torch.cat(each) for each in places[first:]], alive[first:])


def _mixture(living: Sample, updates: int) -> Gaussians:
    dim = living.rows.x.shape[1]
    rows = min(affordable(dim), 16 * (updates + dim))
    return Gaussians.choose(living.draw(rows), living.draw(rows // 2), largest=8).improve(living.draw(8 * rows), 1)


def _common_axes(potentials: Potentials, x: Tensor) -> Tensor:
    """Those along which both the starts x and the noise are uncorrelated, as a Gaussian φ̂ then stays."""
    noise = potentials.dynamics.noise(x.new_zeros(()), x[:CHUNK]).covariance().cpu().double()
    noise += _LEAST_NOISE * noise.trace() * torch.eye(len(noise))
    whitener = torch.linalg.cholesky(noise).inverse().T
    y = x.cpu().double() @ whitener
    axes = whitener @ torch.linalg.eigh(torch.atleast_2d(y.T.cov())).eigenvectors
    return (axes / axes.norm(dim=0)).to(x)


def _knot(rough: Tensor, terms: Tensor) -> _Knot:
    """The start at one time. The arguments are log M − log φ and the `quadratic_terms`, at the living and then at as
    many draws of M.

    The quadratic is the least-squares fit of the first at the living. Logistic regression then tells how much of what
    it leaves is in φ̂ too.
    """
    count = len(rough) // 2
    if count < _ROWS_EACH * terms.shape[1]:
        return _Knot(torch.zeros_like(terms[0]), 1.0, torch.zeros_like(rough))
    rough, terms = rough.double(), terms.double()
    gram = terms[:count].T @ terms[:count] / count
    form = torch.linalg.solve(gram + 1e-10 * torch.eye(len(gram)).to(gram), rough[:count] @ terms[:count] / count)
    excess = terms @ form - rough
    slope, level = _logistic_regression(excess.cpu().numpy())
    form *= slope
    form[0] += level
    return _Knot(form.float(), 1 - slope, (slope * excess + level).float())


def _logistic_regression(values: np.ndarray) -> tuple[float, float]:
    """The slope, from 0 to 1, and the level that best tell the first half of the values from the second."""
    signs = np.repeat([-1.0, 1.0], len(values) // 2)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        margins = signs * (point[0] * values + point[1])
        pulls = signs * expit(margins)
        return np.logaddexp(0, margins).sum(), np.array([pulls @ values, pulls.sum()])

    slope, level = minimize(loss, np.zeros(2), jac=True, bounds=[(0, 1), (None, None)], tol=1e-6).x
    return float(slope), float(level)
