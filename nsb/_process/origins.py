"""Where the particles that die at one point came from.

Their paths have the law φ̂(0, x₀) × the prior's law of the path, conditioned on its end. Paths are proposed backward in
time along ∇log φ̂ and then resampled by their exact weights, so an error in that gradient costs time, not accuracy.
"""

import warnings

import torch
from torch import Tensor

from nsb._problem.marginals import Points
from nsb._process.dynamics import Dynamics
from nsb._process.euler import Displacement, Memory, integrate, step
from nsb._process.phi_hat import PhiHat
from nsb._process.potentials import OnGrid, Potentials
from nsb._process.sampling import CHUNK, with_times
from nsb._util.random import resample

_MOST_PROPOSALS = 16  # for each path asked for
_FEW_FOR_EACH = 1.5  # effective proposals


@torch.no_grad()
def trace_back(
    potentials: Potentials,
    phi_hat: PhiHat,
    sources: Points | None,
    t: float,
    z: Tensor,
    n: int,
    times: Tensor,
    steps: int,
) -> Tensor:
    """Places of shape (k, n, d) at `times`, for paths that end at (t, z), in internal units.

    `sources` are the starts, if they are a few points.
    """
    grid, nodes = with_times(torch.linspace(0, t, steps + 1).to(z), times)
    places: list[Tensor] = []
    log_weights, effective = [], 0.0
    while effective < 2 * n and len(places) * CHUNK < _MOST_PROPOSALS * max(n, CHUNK // 4):
        x, log_weight = _propose(potentials, phi_hat, sources, grid, z.repeat(CHUNK, 1))
        places.append(x[nodes])
        log_weights.append(log_weight)
        weights = torch.cat(log_weights).softmax(0)
        effective = float(1 / weights.square().sum())
    if effective < n / 4:
        warnings.warn(
            f"these {n} origins are worth only about {effective:.0f} independent draws: few particles reach that point",
            stacklevel=5,
        )
    return torch.cat(places, 1)[:, resample(weights, n)]


@torch.no_grad()
def trace_each(
    potentials: Potentials, phi_hat: PhiHat, sources: Points | None, ends: Tensor, times: Tensor, steps: int
) -> Tensor:
    """As `trace_back`, with one path for each of the `ends` at time 1, chosen among its own proposals."""
    grid, nodes = with_times(torch.linspace(0, 1, steps + 1).to(ends), times)
    places, effective = [], []
    for some in ends.split(CHUNK // _MOST_PROPOSALS):
        x, log_weight = _propose(potentials, phi_hat, sources, grid, some.repeat_interleave(_MOST_PROPOSALS, 0))
        weights = log_weight.view(len(some), -1).softmax(1).cpu()
        places.append(x[nodes][:, torch.multinomial(weights, 1)[:, 0] + _MOST_PROPOSALS * torch.arange(len(some))])
        effective.append(1 / weights.square().sum(1))
    if torch.cat(effective).median() < _FEW_FOR_EACH:
        warnings.warn("these origins are only rough before the last snapshot: few proposals count", stacklevel=5)
    return torch.cat(places, 1)


def _propose(
    potentials: Potentials, phi_hat: PhiHat, sources: Points | None, times: Tensor, end: Tensor
) -> tuple[Tensor, Tensor]:
    dynamics, grid, last = potentials.dynamics, OnGrid(potentials, times), len(times) - 1
    steps = times.diff().tolist()
    n, d = end.shape
    memory = Memory.blank(end)
    log_weight = end.new_zeros(n)

    def advance(count: int, x: Tensor, draw: Tensor) -> Displacement | Tensor:
        nonlocal memory
        node = last - count
        t, dt = times[node], steps[node - 1]
        if node == 1 and sources is not None:
            start, log_total = _choose_source(potentials, sources, x, dt)
            log_weight.add_(log_total)
            return start - x
        grad = phi_hat.grad(t.expand(n), x, grid.phi_field(node, x))
        move = step(dynamics, t, dt, x, grad, draw, memory, direction=-1)
        memory = move.memory
        log_proposal = -(draw.square().sum(1) + d * move.variance_ratio.log()) / 2 - dynamics.noise(t, x).log_det()
        earlier = x + move.displacement.at(draw)
        log_weight.add_(_log_prior_step(dynamics, times[node - 1], dt, earlier, x) - log_proposal)
        return move.displacement

    x = integrate(advance, end, range(last + 1)).flip(0)
    if sources is None:
        log_weight += phi_hat(x.new_zeros(n), x[0], grid.log_phi(0, x[0]))
    return x, log_weight.nan_to_num(-1e30, -1e30, -1e30)


def _log_prior_step(dynamics: Dynamics, t: Tensor, dt: float, x: Tensor, later: Tensor) -> Tensor:
    """The log density of surviving an Euler step of the prior from x to `later`, up to a constant."""
    noise = dynamics.noise(t, x)
    increment = noise.solve(later - x - dt * dynamics.drift(t, x))
    return -increment.square().sum(1) / (2 * dt) - noise.log_det() - dt * dynamics.killing(t, x)


def _choose_source(potentials: Potentials, sources: Points, later: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """Take the first step exactly from one of a few point sources."""
    atoms = potentials.dynamics.units.inward(sources.rows).to(later)
    zero = atoms.new_zeros(len(atoms))
    shares = zero if sources.weights is None else sources.weights.log().to(zero)
    logits = torch.stack(
        [_log_prior_step(potentials.dynamics, zero[0], dt, atom.expand_as(later), later) for atom in atoms], 1
    )
    logits += shares - potentials.log_phi(zero, atoms)
    return atoms[torch.multinomial(logits.softmax(1).cpu(), 1)[:, 0]], logits.logsumexp(1)
