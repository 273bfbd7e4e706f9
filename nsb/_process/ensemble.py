"""Simulated paths that carry their survival as a weight, and what the half-steps read from them."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from nsb._networks.fields import Field, field
from nsb._process.euler import Displacement, Stepper, girsanov_log_weight, integrate
from nsb._process.potentials import OnGrid, Potentials
from nsb._process.timetable import cell_widths
from nsb._util.draws import Draws

CLIP = 3.0  # the largest log importance weight, beyond the path's own survival
_CHUNK = 4096  # rows at a time, so that a network's activations stay in the cache


@dataclass(frozen=True)
class Ensemble:
    """Paths on a grid of times. Fields have shape (nodes, paths, ...), with one node fewer for those of a step."""

    times: Tensor
    log_rate_limit: Tensor  # of shape (nodes,)
    x: Tensor
    increments: list[Tensor]  # of the prior's Brownian motion
    start: Field  # the logarithms of the two parts of the start's φ
    log_phi: Tensor
    log_death: Tensor  # G = log VΛ
    death_grad: Tensor | None
    antithetic: list[Tensor]  # the part of ∇log φ after each step that is odd in the step's noise
    final_grad: Tensor  # ∇log φ(T, ·), of shape (paths, d)
    killing: Tensor  # V
    effort: Tensor  # ½|σᵀ∇log φ|²
    log_prior: Tensor  # of the prior surviving along the path up to a node, over the model's density of that path

    @cached_property
    def log_widths(self) -> Tensor:
        return cell_widths(self.times).log()[:, None]

    @cached_property
    def log_ends(self) -> Tensor:
        """What each path adds to φ(0, X₀) by dying at each node, and in a last row by surviving."""
        surviving = self.log_prior[-1] + self.log_phi[-1]
        return torch.cat([self.log_prior + self.log_death + self.log_widths, surviving[None]])

    @cached_property
    def rate(self) -> Tensor:
        return torch.minimum(self.log_death - self.log_phi, self.log_rate_limit[:, None]).exp()

    @cached_property
    def hazard(self) -> Tensor:
        """The killing rate, integrated over each node's cell."""
        return self.rate * cell_widths(self.times)[:, None]

    @cached_property
    def log_survival(self) -> Tensor:
        """The model's chance of living to each node."""
        return -_running_integral(self.rate, self.times)

    def kl(self) -> Tensor:
        """Each path's share of the KL from the prior, by Girsanov's theorem."""
        hazard = self.hazard + 1e-12
        before = torch.cat([torch.zeros_like(hazard[:1]), hazard[:-1].cumsum(0)])
        lived = (self.log_widths - before).exp() * -(-hazard).expm1() / hazard  # allowing for death within the cell
        jumps = torch.xlogy(self.rate, self.rate) - self.rate * (1 + self.killing.clamp_min(1e-30).log()) + self.killing
        return (lived * (self.effort + jumps)).sum(0)

    @cached_property
    def log_living(self) -> Tensor:
        """Weights that make the nodes a sample of φφ̂ however poor the control is, for φ̂(0, ·) = ρ₀ / φ(0, ·)."""
        return torch.minimum(self.log_phi - self.log_phi[0] + self.log_prior, self.log_survival + CLIP)

    def at(self, nodes: Tensor) -> Draws:
        """Nodes are counted path by path within each time."""
        return Draws(self.times[nodes // self.x.shape[1]], self.x.flatten(0, 1).index_select(0, nodes))


class Targets(NamedTuple):
    values: Tensor  # (nodes, paths)
    grads: Tensor | None  # (nodes, paths, d)


@torch.no_grad()
def simulate(potentials: Potentials, starts: Tensor, times: Tensor, with_grad: bool = False) -> Ensemble:
    """If `with_grad`, keep what `feynman_kac` needs for its gradient targets."""
    dynamics, stepper, n = potentials.dynamics, Stepper(potentials.dynamics, starts), len(starts)
    grid, steps = OnGrid(potentials, times), times.diff().unbind()
    log_phi, parts, squared_controls, increments, antithetic, ratios = [], [], [], [], [], [starts.new_zeros(n)]

    def visit(node: int, x: Tensor) -> Tensor:
        if with_grad and node:  # the place to which the opposite noise would have led
            x = torch.cat([x, x - 2 * stepper.noise.times(stepper.noise_increment)])
        start = grid.start_field(node, x)
        value, grad = grid.phi_field(node, x, start)
        parts.append((start.value[:n], start.grad[:n]))
        log_phi.append(value[:n])
        if len(x) > n:
            antithetic.append((grad[:n] - grad[n:]) / 2)
        return grad[:n]

    def advance(node: int, x: Tensor, draw: Tensor) -> Displacement:
        move = stepper(times[node], steps[node], x, visit(node, x), draw)
        squared_controls.append(torch.linalg.vecdot(stepper.control, stepper.control))
        increments.append(move.increment)
        ratios.append(girsanov_log_weight(move, draw, steps[node]))
        return move.displacement

    x = integrate(advance, starts, range(len(times)))
    final_grad = visit(len(steps), x[-1])
    size = max(_CHUNK // n, 1)
    chunks = [(partial(grid.log_death, first), x[first : first + size]) for first in range(0, len(x), size)]
    if with_grad:
        log_death, death_grad = map(torch.cat, zip(*(field(*each) for each in chunks), strict=True))
    else:
        log_death, death_grad = torch.cat([function(some) for function, some in chunks]), None
    killing = dynamics.killing(times.repeat_interleave(n), x.flatten(0, 1)).view(x.shape[:2])
    return Ensemble(
        times,
        grid.log_rate_limit,
        x,
        increments,
        Field(*map(torch.stack, zip(*parts, strict=True))),
        torch.stack(log_phi),
        log_death,
        death_grad,
        antithetic,
        final_grad,
        killing,
        torch.stack([*squared_controls, squared_controls[-1]]) / 2,
        torch.stack(ratios).cumsum(0) - _running_integral(killing, times),
    )


@torch.no_grad()
def feynman_kac(potentials: Potentials, paths: Ensemble) -> Targets:
    """Targets y and g at every node, such that E exp(y) = φ and E g exp(y) = ∇φ.

    exp(y) sums what the rest of the path collects by dying (trapezoid rule) and by surviving. g is its derivative in
    the node's place, with the prior's Brownian motion held fixed. The antithetic terms have mean zero and carry most
    of the noise in g, so they are subtracted.
    """
    steps = paths.times.diff()
    dying, ends = paths.log_prior + paths.log_death, paths.log_ends
    onward = ends.flip(0).logcumsumexp(0).flip(0)
    at_once = dying[:-1] + (steps / 2).log()[:, None]
    collected = torch.logaddexp(at_once, onward[1:-1])
    values = torch.cat([collected - paths.log_prior[:-1], paths.log_phi[-1:]])
    if paths.death_grad is None:
        return Targets(values, None)

    dynamics, shape = potentials.dynamics, paths.x.shape
    killing = dynamics.killing_grad(paths.times.repeat_interleave(shape[1]), paths.x.flatten(0, 1))
    killing = None if killing is None else killing.view(shape)
    cell_share = (ends[:-1] - onward[:-1]).exp()[..., None]
    predicted = (paths.log_phi - values).clamp(max=2).exp()[..., None]
    carried = torch.empty_like(paths.x)
    carried[-1] = paths.final_grad
    for node, dt in reversed(list(enumerate(steps))):
        later = torch.lerp(carried[node + 1], paths.death_grad[node + 1], cell_share[node + 1])
        if killing is not None:
            later -= killing[node + 1] * (dt / 2)
        carried[node] = dynamics.pull_back(paths.times[node], paths.x[node], dt, paths.increments[node], later)
        # After the pull-back, which for a varying σ is correlated with the antithetic term.
        carried[node].addcmul_(paths.antithetic[node], predicted[node], value=-1)
        if killing is not None:
            carried[node] -= killing[node] * (dt / 2)
    carried[:-1].lerp_(paths.death_grad[:-1], (at_once - collected).exp()[..., None])
    return Targets(values, carried)


def death_chances(hazard: Tensor) -> Tensor:
    """Each path's chance of dying at each node."""
    dead = -(-hazard.cumsum(0)).expm1()
    return dead.diff(dim=0, prepend=torch.zeros_like(dead[:1]))


def _running_integral(values: Tensor, times: Tensor) -> Tensor:
    areas = (values[1:] + values[:-1]) * (times.diff()[:, None] / 2)
    return torch.cat([torch.zeros_like(values[:1]), areas.cumsum(0)])
