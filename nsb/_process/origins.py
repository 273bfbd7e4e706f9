"""Where the particles that die at given points came from, in open space.

Their paths have the law φ̂(0, x₀) × the prior's law of the path, conditioned on its end. Paths are proposed backward in
time along ∇log φ̂ and then resampled by their exact weights, so an error in that gradient costs time, not accuracy.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nsb._problem.marginals import Points
from nsb._process.dynamics import Dynamics
from nsb._process.euler import Memory, integrate, step
from nsb._process.phi_hat import PhiHat
from nsb._process.potentials import OnGrid, Potentials, birth_rate
from nsb._process.sampling import CHUNK, with_times
from nsb._util.draws import Draws
from nsb._util.random import resample

_MOST_PROPOSALS = 16  # for each path asked for
_FEW_FOR_EACH = 1.5  # effective proposals
_FEWEST = 64  # proposals for one end, in a batch
_SHORTEST = 1e-9  # step


class Process(NamedTuple):
    potentials: Potentials
    phi_hat: PhiHat
    sources: Points | None  # the starts, if they are a few points


@torch.no_grad()
def trace_back(process: Process, ends: Draws, n: int, times: Tensor, steps: int) -> Tensor:
    """Places of shape (k, m, n, d) at `times`, for n paths to each of the m `ends`, in internal units."""
    places = ends.x.new_empty(len(times), len(ends.t), n, ends.x.shape[1])
    effective = torch.empty_like(ends.t)
    for rows in _batches(ends.t, max(CHUNK // max(4 * n, _FEWEST), 1)):
        places[:, rows], effective[rows] = _trace_batch(process, ends.at(rows), n, times, steps)
    if (rough := effective < n / 4).any():
        whose = f"these {n} origins" if len(rough) == 1 else f"the {n} origins of {int(rough.sum())} of these deaths"
        warnings.warn(
            f"{whose} are worth only about {effective[rough].median():.0f} independent draws: few particles reach that "
            "point",
            stacklevel=5,
        )
    return places


def _batches(t: Tensor, most: int) -> Iterator[Tensor]:
    """Of ends that can share a grid: each gets at least half of its steps."""
    ordered, order = t.sort(descending=True)
    while len(order):
        count = min(int((2 * ordered >= ordered[0]).sum()), most)
        yield order[:count]
        ordered, order = ordered[count:], order[count:]


def _trace_batch(process: Process, ends: Draws, n: int, times: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Also how many independent draws those of each end are worth."""
    latest, m = float(ends.t.max()), len(ends.t)
    grid, nodes = with_times(torch.linspace(0, latest, steps + 1).to(ends.x), times.clamp(max=latest))
    each = CHUNK // m
    repeated = ends.at(torch.arange(m, device=ends.t.device).repeat_interleave(each))
    places, log_weights = list[Tensor](), list[Tensor]()
    while True:
        x, log_weight = _propose(process, grid, repeated)
        places.append(x[nodes].unflatten(1, (m, each)))
        log_weights.append(log_weight.view(m, each))
        weights = torch.cat(log_weights, 1).softmax(1)
        effective = 1 / weights.square().sum(1)
        if effective.min() >= 2 * n or len(places) * each >= _MOST_PROPOSALS * max(n, each // 4):
            break
    chosen = torch.stack([resample(own, n) for own in weights])
    return torch.cat(places, 2)[:, torch.arange(m, device=chosen.device)[:, None], chosen], effective


@torch.no_grad()
def trace_each(process: Process, ends: Tensor, times: Tensor, steps: int) -> Tensor:
    """Places of shape (k, n, d), with one path for each of the `ends` at time 1, chosen among its own proposals."""
    grid, nodes = with_times(torch.linspace(0, 1, steps + 1).to(ends), times)
    places, effective = [], []
    for some in ends.split(CHUNK // _MOST_PROPOSALS):
        repeated = some.repeat_interleave(_MOST_PROPOSALS, 0)
        x, log_weight = _propose(process, grid, Draws(torch.ones_like(repeated[:, 0]), repeated))
        weights = log_weight.view(len(some), -1).softmax(1).cpu()
        places.append(x[nodes][:, torch.multinomial(weights, 1)[:, 0] + _MOST_PROPOSALS * torch.arange(len(some))])
        effective.append(1 / weights.square().sum(1))
    if torch.cat(effective).median() < _FEW_FOR_EACH:
        warnings.warn("these origins are only rough before the last snapshot: few proposals count", stacklevel=5)
    return torch.cat(places, 1)


def _propose(process: Process, times: Tensor, ends: Draws) -> tuple[Tensor, Tensor]:
    """A path waits at its end until the grid has come back to that one's time."""
    potentials, phi_hat, sources = process
    dynamics, grid, last = potentials.dynamics, OnGrid(potentials, times), len(times) - 1
    n, d = ends.x.shape
    memory = Memory.blank(ends.x)
    log_weight = ends.x.new_zeros(n)

    def advance(count: int, x: Tensor, draw: Tensor) -> Tensor:
        nonlocal memory
        node = last - count
        t, moving = ends.t.clamp(max=times[node]), ends.t > times[node - 1]
        dt = (t - times[node - 1]).clamp_min(_SHORTEST)
        if node == 1 and sources is not None:
            start, log_total = _choose_source(potentials, sources, x, dt)
            log_weight.add_(log_total)
            return start - x
        phi = grid.phi_field(node, x)
        grad = phi_hat.grad(times[node].expand(n), x, phi)
        births = dynamics.births(t, x)
        growth = 2 * birth_rate(births, phi.value, grid.log_rate_limit[node]) - births  # that of φ̂
        move = step(dynamics, t, dt[:, None], x, grad, draw, memory, direction=-1)
        memory, displacement = move.memory, move.displacement.at(draw) * moving[:, None]
        log_proposal = -(draw.square().sum(1) + d * move.variance_ratio.log()) / 2 - dynamics.noise(t, x).log_det()
        log_prior = _log_prior_step(dynamics, times[node - 1], dt, x + displacement, -displacement)
        log_weight.add_((log_prior + dt * growth - log_proposal).where(moving, 0))
        return displacement

    x = integrate(advance, ends.x, range(last + 1)).flip(0)
    if sources is None:
        log_weight += phi_hat(x.new_zeros(n), x[0], grid.log_phi(0, x[0]))
    return x, log_weight.nan_to_num(-1e30, -1e30, -1e30)


def _log_prior_step(dynamics: Dynamics, t: Tensor, dt: Tensor, x: Tensor, displacement: Tensor) -> Tensor:
    """The log density of surviving an Euler step of the prior from x, up to a constant."""
    noise = dynamics.noise(t, x)
    increment = noise.solve(displacement - dt[:, None] * dynamics.drift(t, x))
    return -increment.square().sum(1) / (2 * dt) - noise.log_det() - dt * (dynamics.killing(t, x) + dynamics.cost(t, x))


def _choose_source(potentials: Potentials, sources: Points, later: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """Take the first step exactly from one of a few point sources."""
    atoms = potentials.dynamics.units.inward(sources.rows).to(later)
    zero = atoms.new_zeros(len(atoms))
    shares = zero if sources.weights is None else sources.weights.log().to(zero)
    logits = torch.stack(
        [_log_prior_step(potentials.dynamics, zero[0], dt, atom.expand_as(later), later - atom) for atom in atoms], 1
    )
    logits += shares - potentials.log_phi(zero, atoms)
    return atoms[torch.multinomial(logits.softmax(1).cpu(), 1)[:, 0]], logits.logsumexp(1)
