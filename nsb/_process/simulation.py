"""Simulating paths that never die, with all that an `Ensemble` records of them."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nsb._process.absorption import WalledPotentials
from nsb._process.ensemble import Ensemble, WalledEnsemble, running_integral
from nsb._process.euler import Displacement, Memory, integrate
from nsb._process.potentials import OnGrid, Potentials, birth_rate
from nsb._process.start import NEVER
from nsb._process.steps import Touch

_CHUNK = 4096  # rows at a time, so that a network's activations stay in the cache


class Starts(NamedTuple):
    x: Tensor
    t: Tensor | None = None  # None if all are 0

    def to(self, like: Tensor) -> "Starts":
        return Starts(self.x.to(like), None if self.t is None else self.t.to(like))

    def repeated(self, copies: int) -> "Starts":
        return Starts(self.x.repeat(copies, 1), None if self.t is None else self.t.repeat(copies))

    @property
    def times(self) -> Tensor:
        return self.x.new_zeros(len(self.x)) if self.t is None else self.t


@torch.no_grad()
def simulate(potentials: Potentials, starts: Starts, times: Tensor) -> Ensemble:
    starts = starts.to(times)
    if potentials.boundary is not None:  # a law, or a blur, may have put a few outside
        starts = starts._replace(x=potentials.boundary.pushed_inside(starts.times, starts.x))
    dynamics, stepper, n = potentials.dynamics, potentials.stepper, len(starts.x)
    grid = OnGrid(potentials, times)
    moments = times[:, None] if starts.t is None else torch.maximum(times[:, None], starts.t)
    memory = Memory.blank(starts.x)
    log_phi, parts, squared_controls, touches, ratios = [], [], [], [], [times.new_zeros(n)]

    def visit(node: int, x: Tensor) -> Tensor:
        start = grid.start_field(node, x)
        value, grad = grid.phi_field(node, x, start)
        parts.append(start.value)
        log_phi.append(value)
        return grad

    def advance(node: int, x: Tensor, draw: Tensor) -> Displacement | Tensor:
        nonlocal memory
        own, ahead = None if starts.t is None else moments[node], partial(grid.log_phi, node + 1)
        stride = stepper.onward(times[node : node + 2], own, x, visit(node, x), draw, memory, ahead)
        memory = stride.memory
        squared_controls.append(torch.linalg.vecdot(memory.control, memory.control))
        ratios.append(stride.log_weight)
        touches.append(stride.touch)
        return stride.displacement

    x, size = integrate(advance, starts.x, range(len(times))), max(_CHUNK // n, 1)
    visit(len(times) - 1, x[-1])
    start, phi = torch.stack(parts), torch.stack(log_phi)
    if starts.t is not None:
        waiting, first = times[:, None] < starts.t, potentials.parts(starts.t, starts.x)
        start = torch.where(waiting[..., None], first, start)
        phi = torch.where(waiting, potentials.corrected(starts.t)(starts.x, first), phi)
    rows = moments.expand(-1, n).flatten(), x.flatten(0, 1)
    killing, births, cost = (
        rate(*rows).view(x.shape[:2]) for rate in (dynamics.killing, dynamics.births, dynamics.cost)
    )
    splitting = birth_rate(births, phi, grid.log_rate_limit[:, None])
    log_death = [grid.log_death(first, x[first : first + size]) for first in range(0, len(x), size)]
    paths = Ensemble(
        times=times,
        moments=moments,
        log_rate_limit=grid.log_rate_limit,
        detail=potentials.start.timetable.cell_detail(times),
        x=x,
        start=start,
        log_phi=phi,
        log_death=torch.cat(log_death),
        killing=killing,
        births=births,
        birth_rate=splitting,
        control_cost=torch.stack([*squared_controls, squared_controls[-1]]) / 2 + cost,
        log_prior=torch.stack(ratios).cumsum(0) - running_integral(killing + births - splitting + cost, moments),
    )
    if not isinstance(potentials, WalledPotentials):
        return paths
    return _with_walls(paths, potentials, Touch(*map(torch.stack, zip(*touches, strict=True))), torch.stack(ratios[1:]))


def on_walls(potentials: WalledPotentials, touches: Touch) -> tuple[Tensor, Tensor]:
    """The places of the touches on the walls themselves, and log Λ there. Those out of reach are left as they are."""
    reached = touches.log_chance > NEVER / 2
    x, log_wall = touches.x.clone(), torch.full_like(touches.t, NEVER)
    if reached.any():
        t = touches.t[reached]
        x[reached] = places = potentials.boundary.projected(t, x[reached])
        log_wall[reached] = torch.cat(list(map(potentials.log_wall, t.split(_CHUNK), places.split(_CHUNK))))
    return x, log_wall


def _with_walls(paths: Ensemble, potentials: WalledPotentials, touches: Touch, log_steps: Tensor) -> WalledEnsemble:
    x, log_wall = on_walls(potentials, touches)
    return WalledEnsemble(
        **vars(paths),
        touch_t=touches.t,
        touch_x=x,
        log_touching=touches.log_chance,
        log_wall=log_wall,
        log_absorbed=touches.log_weight + log_wall,
        log_onward=log_steps + paths.log_phi[1:],
        normal_cost=touches.cost,
    )
