"""Particles on one grid of times, in internal units. The dead are dropped as it goes."""

from functools import partial

import torch
from torch import Tensor

from nsb._process.absorption import WalledPotentials
from nsb._process.boundary import obstacles_of
from nsb._process.ensemble import running_integral
from nsb._process.euler import Memory, integrate
from nsb._process.potentials import OnGrid, Potentials, birth_rate, capped_rate
from nsb._process.simulation import on_walls
from nsb._process.steps import Stride, displaced
from nsb._process.timetable import cell_edges


class Walk:
    """A particle dies by V at the node where its summed hazard passes its exponential clock. That is the place where
    the rate was evaluated, so nobody dies where the rate is zero. The time is spread over the node's cell.

    It dies on a wall with the odds of a `WalledEnsemble`, which are known once its step has arrived.
    Until its start time it neither moves nor dies. Where particles split, it follows one line of descent.
    """

    def __init__(self, potentials: Potentials, starts: Tensor, start_times: Tensor, times: Tensor) -> None:
        self.potentials, self.starts, self.start_times, self.times = potentials, starts, start_times, times
        self.grid = OnGrid(potentials, times)
        self.obstacles = obstacles_of(potentials.dynamics)
        self.edges = cell_edges(times)
        self.widths = self.edges.diff().tolist()
        self.last_entry = int(torch.searchsorted(times, start_times.max()))
        # These have a row for each of the living.
        self.living = torch.arange(len(starts), device=starts.device)
        self.clocks = torch.empty(len(starts), dtype=starts.dtype).exponential_().to(starts)
        self.memory = Memory.blank(starts)
        self.latest: tuple[Tensor, Stride] | None = None  # their last step, and where it began
        # And these for each particle.
        self.nodes = torch.full_like(self.living, -1)  # of a death by V
        self.wall_times = torch.full_like(start_times, torch.inf)
        self.wall_places = torch.zeros_like(starts)
        self.splitting = starts.new_zeros(len(times), len(starts)) if potentials.fates.branches else None  # Bφ

    def run(self, nodes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The places at the first node, at `nodes` and at the end; the times of death; and which are on a wall."""
        last = len(self.times) - 1
        wanted, order = torch.cat([nodes.new_zeros(1), nodes, nodes.new_full((1,), last)]).unique(return_inverse=True)
        x = integrate(self._advance, self.starts, wanted.tolist())[order]
        if len(self.living):
            self._visit(last, x[-1, self.living])
        absorbed = self.wall_times.isfinite()
        x[-1] = torch.where(absorbed[:, None], self.wall_places, x[-1])
        ends, edges, absorbed = self.nodes.cpu(), self.edges.cpu().double(), absorbed.cpu()
        begin = torch.maximum(edges[ends.clamp_min(0)], self.start_times.cpu().double())
        moments = self.potentials.start.timetable.death_times(begin, edges[ends + 1], torch.rand(len(ends)).double())
        return x, torch.where(ends < 0, self.wall_times.cpu().double(), moments), absorbed

    def log_family(self, nodes: Tensor) -> Tensor:
        """After the run, ∫ Bφ dt up to these nodes, and then up to the end."""
        assert self.splitting is not None
        found = running_integral(self.splitting, torch.maximum(self.times[:, None], self.start_times))
        last = self.nodes.where(self.nodes >= 0, len(self.times) - 1)
        own = torch.arange(len(last), device=last.device)
        return torch.cat([found[nodes], found[last, own][None]])

    def _visit(self, node: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The places and ∇log φ of those who outlive this node."""
        grid = self.grid
        log_phi, grad = grid.phi_field(node, x)
        rate = capped_rate(grid.log_death(node, x[None])[0], log_phi, grid.log_rate_limit[node])
        if self.splitting is not None:
            births = self.potentials.dynamics.births(self.times[node], x)
            self.splitting[node, self.living] = birth_rate(births, log_phi, grid.log_rate_limit[node])
        if node <= self.last_entry:
            self.clocks -= rate * (self.edges[node + 1] - self.start_times[self.living]).clamp(0, self.widths[node])
        else:
            self.clocks.sub_(rate, alpha=self.widths[node])
        dead = killed = self.clocks < 0
        if (absorbed := self._crash(node, x) if self.obstacles else self._absorb(log_phi)) is not None:
            dead, killed = killed | absorbed, killed & ~absorbed
        if not dead.any():
            return x, grad
        self.nodes[self.living[killed]] = node
        kept = (~dead).nonzero()[:, 0]
        self.living, self.clocks, self.memory = self.living[kept], self.clocks[kept], self.memory.at(kept)
        return x.index_select(0, kept), grad.index_select(0, kept)

    def _crash(self, node: int, x: Tensor) -> Tensor | None:
        """Who has met an obstacle in the last step."""
        if self.latest is None or self.obstacles is None:
            return None
        origin, (begin, end) = self.latest[0], self.times[node - 1 : node + 1]
        clear, _ = self.obstacles.clear_share(begin, end, origin, x)
        crashed = clear < 1
        self.wall_times[self.living[crashed]] = torch.lerp(begin, end, clear[crashed])
        self.wall_places[self.living[crashed]] = torch.lerp(origin, x, clear[:, None])[crashed]
        return crashed

    def _absorb(self, log_phi: Tensor) -> Tensor | None:
        """Who has died on a wall in the last step."""
        if self.latest is None or not isinstance(self.potentials, WalledPotentials):
            return None
        origin, stride = self.latest
        assert stride.touch is not None
        _, log_wall = on_walls(self.potentials, stride.touch)
        odds = stride.touch.log_weight + log_wall - stride.log_weight - log_phi
        absorbed = torch.rand_like(odds) < odds.sigmoid()
        if absorbed.any():
            t, origin, place = stride.touch.t[absorbed], origin[absorbed], stride.touch.x[absorbed]
            clear, _ = self.potentials.boundary.clear_share(t, t, origin, place)  # not on the far side of a thin wall
            self.wall_times[self.living[absorbed]] = t
            self.wall_places[self.living[absorbed]] = torch.lerp(origin, place, clear[:, None])
        return absorbed

    def _advance(self, node: int, x: Tensor, draw: Tensor) -> Tensor:
        alive, grad = self._visit(node, x.index_select(0, self.living)) if len(self.living) else (x[:0], x[:0])
        if not len(alive):
            return torch.zeros_like(x)
        stepper, draw = self.potentials.stepper, draw[: len(alive)]
        own = torch.maximum(self.times[node], self.start_times[self.living]) if node < self.last_entry else None
        ahead = partial(self.grid.log_phi, node + 1)
        stride = stepper.onward(self.times[node : node + 2], own, alive, grad, draw, self.memory, ahead)
        self.memory, self.latest = stride.memory, (alive, stride)
        return torch.zeros_like(x).index_copy_(0, self.living, displaced(stride.displacement, draw))
