"""Simulated paths that carry their survival as a weight, and what the half-steps read from them."""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from nsb._process.euler import Displacement, Memory, girsanov_log_weight, integrate, step
from nsb._process.potentials import OnGrid, Potentials, capped_rate
from nsb._process.timetable import cell_widths
from nsb._util.devices import float64_device
from nsb._util.draws import Draws

CLIP = 3.0  # the largest log importance weight, beyond the path's own survival
_KEPT = "times", "x", "start"  # in single precision, in which the networks take them
_CHUNK = 4096  # rows at a time, so that a network's activations stay in the cache


@dataclass(frozen=True)
class Ensemble:
    """Paths on a grid of times. Fields have shape (nodes, paths, ...)."""

    times: Tensor
    log_rate_limit: Tensor  # of shape (nodes,)
    detail: Tensor  # of shape (nodes,): the KL of each death's time within its node's cell
    x: Tensor
    start: Tensor  # the logarithms of the two parts of the start's φ
    log_phi: Tensor
    log_death: Tensor  # G = log VΛ
    killing: Tensor  # V
    control_cost: Tensor  # ½|σᵀ∇log φ|²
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
    def log_w(self) -> Tensor:
        """What each path collects in all, over φ(0, X₀). Its variance is 0 once φ is the exact one for Λ."""
        return self.log_ends.logsumexp(0) - self.log_phi[0]

    @cached_property
    def rate(self) -> Tensor:
        return capped_rate(self.log_death, self.log_phi, self.log_rate_limit[:, None])

    @cached_property
    def hazard(self) -> Tensor:
        """The killing rate, integrated over each node's cell."""
        return self.rate * cell_widths(self.times)[:, None]

    @cached_property
    def log_survival(self) -> Tensor:
        """The model's chance of living to each node."""
        return -_running_integral(self.rate, self.times)

    @cached_property
    def log_chances(self) -> Tensor:
        """Each path's chance of dying at each node, and in a last row of surviving."""
        zero = torch.zeros_like(self.hazard[:1])
        arriving = -torch.cat([zero, self.hazard.cumsum(0)])
        return arriving + torch.cat([(-(-self._some_hazard).expm1()).log(), zero])

    @cached_property
    def lived(self) -> Tensor:
        """The mean time that each path lives in each node's cell, allowing for death within it."""
        return (self.log_widths + self.log_chances[:-1] - self._some_hazard.log()).exp()

    @cached_property
    def _some_hazard(self) -> Tensor:
        return self.hazard.clamp_min(1e-30)

    def double(self) -> "Ensemble":
        """With its weights in double precision, on the CPU if its device has none."""
        device = float64_device(self.x.device)
        numbers = {each.name: getattr(self, each.name).to(device) for each in fields(self)}
        return Ensemble(**{name: value if name in _KEPT else value.double() for name, value in numbers.items()})

    def kl(self) -> Tensor:
        """Each path's share of the KL from the prior, by Girsanov's theorem."""
        jumps = torch.xlogy(self.rate, self.rate) - self.rate * (1 + self.killing.clamp_min(1e-30).log()) + self.killing
        return (self.lived * (self.control_cost + jumps + self.rate * self.detail[:, None])).sum(0)

    @cached_property
    def log_living(self) -> Tensor:
        """Weights that make the nodes a sample of φφ̂ however poor the control is, for φ̂(0, ·) = ρ₀ / φ(0, ·)."""
        return torch.minimum(self.log_phi - self.log_phi[0] + self.log_prior, self.log_survival + CLIP)

    @cached_property
    def log_dying(self) -> Tensor:
        """Weights that make the places at each node a sample of ΛΛ̂."""
        return self.log_living + self.log_death - self.log_phi

    def at(self, nodes: Tensor) -> Draws:
        """Nodes are counted path by path within each time."""
        return Draws(self.times[nodes // self.x.shape[1]], self.x.flatten(0, 1).index_select(0, nodes))


@torch.no_grad()
def simulate(potentials: Potentials, starts: Tensor, times: Tensor) -> Ensemble:
    dynamics, n = potentials.dynamics, len(starts)
    grid = OnGrid(potentials, times)
    steps = times.diff().unbind()
    memory = Memory.blank(starts)
    log_phi, parts, squared_controls, ratios = [], [], [], [starts.new_zeros(n)]

    def visit(node: int, x: Tensor) -> Tensor:
        start = grid.start_field(node, x)
        value, grad = grid.phi_field(node, x, start)
        parts.append(start.value)
        log_phi.append(value)
        return grad

    def advance(node: int, x: Tensor, draw: Tensor) -> Displacement:
        nonlocal memory
        move = step(dynamics, times[node], steps[node], x, visit(node, x), draw, memory)
        memory = move.memory
        squared_controls.append(torch.linalg.vecdot(memory.control, memory.control))
        ratios.append(girsanov_log_weight(move, draw, steps[node]))
        return move.displacement

    x, size = integrate(advance, starts, range(len(times))), max(_CHUNK // n, 1)
    visit(len(steps), x[-1])
    killing = dynamics.killing(times.repeat_interleave(n), x.flatten(0, 1)).view(x.shape[:2])
    log_death = [grid.log_death(first, x[first : first + size]) for first in range(0, len(x), size)]
    return Ensemble(
        times=times,
        log_rate_limit=grid.log_rate_limit,
        detail=potentials.start.timetable.cell_detail(times),
        x=x,
        start=torch.stack(parts),
        log_phi=torch.stack(log_phi),
        log_death=torch.cat(log_death),
        killing=killing,
        control_cost=torch.stack([*squared_controls, squared_controls[-1]]) / 2,
        log_prior=torch.stack(ratios).cumsum(0) - _running_integral(killing, times),
    )


def _running_integral(values: Tensor, times: Tensor) -> Tensor:
    areas = (values[1:] + values[:-1]) * (times.diff()[:, None] / 2)
    return torch.cat([torch.zeros_like(values[:1]), areas.cumsum(0)])
