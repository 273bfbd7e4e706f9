"""Paths simulated backward in time from the data's own ends, and the targets for ∇log φ that they give."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from nsb._networks.network import Network, Shape
from nsb._networks.passes import field
from nsb._process.clock import cell_widths
from nsb._process.dynamics import Dynamics
from nsb._process.euler import Displacement, Stepper, integrate
from nsb._util.draws import Draws
from nsb._util.random import resample

_MEMORY = 0.8  # of the running moments
_RIDGE = 1e-4
_FENCE = 2.0  # times the farthest end


@dataclass(frozen=True)
class BackwardPaths:
    """Path i has its nodes at the times `fractions` × `lives[i]`."""

    fractions: Tensor  # (nodes,), from 0 to 1
    lives: Tensor  # (paths,)
    x: Tensor  # (nodes, paths, d)
    observed: Tensor  # (paths,): whether the place of the end is held fixed

    @cached_property
    def times(self) -> Tensor:
        return self.fractions[:, None] * self.lives

    @cached_property
    def nodes(self) -> Draws:
        """Every node but each path's last."""
        return Draws(self.times[:-1].flatten(), self.x[:-1].flatten(0, 1))

    @cached_property
    def widths(self) -> Tensor:
        """The time for which each of `nodes` stands, of shape (nodes - 1, paths)."""
        cells = cell_widths(self.fractions)
        return torch.cat([cells[:-2], cells[-2:].sum(0, keepdim=True)])[:, None] * self.lives


class BackwardProcess(nn.Module):
    """The bridge's time reversal, whose drift is -b + ∇·a + a∇log φ̂. It serves training only.

    The network is log φ̂ up to a function of time. Moments have the mean in their first row, and E xxᵀ below it.
    """

    wanted: Tensor
    reached: Tensor

    def __init__(self, dynamics: Dynamics, shape: Shape, starts: Tensor) -> None:
        super().__init__()
        self.dynamics, self.network = dynamics, Network(shape)
        self.register_buffer("wanted", moments(starts))
        self.register_buffer("reached", torch.zeros_like(self.wanted))

    def grad_log_phi_hat(self, t: Tensor, x: Tensor) -> Tensor:
        # φ̂ is sharpest at first, when it has the detail of ρ₀.
        return field(self.network, (t + t.sqrt()) / 2, x).grad

    @torch.no_grad()
    def simulate(self, ends: Draws, observed: Tensor, fractions: Tensor) -> BackwardPaths:
        """A confining drift is explosive in reverse, wherever φ̂ is not yet there to hold it.

        So paths are fenced in, far from the data, and those that reach the fence give way to copies of the others.
        """
        fence = _FENCE * ends.x.abs().max().clamp_min(4)
        times, last = fractions[:, None] * ends.t, len(fractions) - 1
        stepper, steps = Stepper(self.dynamics, ends.x, backward=True), times.diff(dim=0)[..., None]

        def advance(count: int, x: Tensor, draw: Tensor) -> Displacement:
            t, dt = times[last - count], steps[last - count - 1]
            move = stepper(t, dt, x, self.grad_log_phi_hat(t, x), draw)
            drift = move.displacement.drift + dt * self.dynamics.divergence(t, x)
            return replace(move.displacement, drift=drift.clamp(-fence - x, fence - x))

        x = integrate(advance, ends.x, range(last + 1)).flip(0)
        strays = x.abs().amax((0, 2)) > 0.9 * fence
        rows = torch.where(strays, resample(~strays + 1e-12, len(strays)), torch.arange(len(strays), device=x.device))
        return BackwardPaths(fractions, ends.t[rows], x[:, rows], observed[rows])

    def follow(self, starts: Tensor) -> None:
        """Move the moments of ρ₀ towards these, where the starts change as training goes on."""
        self.wanted = torch.lerp(starts, self.wanted, _MEMORY**0.5)

    def land(self, paths: BackwardPaths, reached: Tensor) -> BackwardPaths:
        """Bend the paths so that they start with the mean and covariance of ρ₀, given the moments that they `reached`.

        At small noise, proportional fitting takes hundreds of rounds to mend a wrong mean or spread. This does it at
        once, by the least affine move, spread evenly over each path. It does nothing once φ̂ is right.
        """
        self.reached = torch.where(self.reached.any(), torch.lerp(reached, self.reached, _MEMORY), reached)
        found, wanted = (_covariance(each.cpu().double()) for each in (self.reached, self.wanted))
        root, inverse_root = _power(found, 0.5), _power(found, -0.5)
        transport = (inverse_root @ _power(root @ wanted @ root, 0.5) @ inverse_root).float().to(paths.x)
        move = self.wanted[0] + (paths.x[0] - self.reached[0]) @ transport - paths.x[0]
        return replace(paths, x=paths.x + (1 - paths.fractions)[:, None, None] * move)


@torch.no_grad()
def bismut(dynamics: Dynamics, paths: BackwardPaths) -> Tensor:
    """Targets g at `paths.nodes`, such that E[g | t, x] = ∇log φ. They need no network.

    For a path with an `observed` end at τ, this is the formula of Bismut, Elworthy and Li,

        g = 1 / (τ - t) ∫ₜ Jᵀ (σ⁻ᵀ dW - (τ - s) ∇V ds),

    with W the prior's Brownian motion along the path and J the Jacobian of the prior's flow from t to s. For a
    Brownian prior it is (z - x) / σ²(τ - t). A survivor whose place is free has φ(T, ·) = 1, so g = -∫ₜ Jᵀ∇V ds.
    """
    times, x = paths.times, paths.x
    steps, left = times.diff(dim=0)[..., None], (times[-1] - times)[..., None]
    targets, later = torch.empty_like(x[:-1]), torch.zeros_like(x[0])
    for node in reversed(range(len(steps))):
        t, dt = times[node], steps[node]
        noise, share = dynamics.noise(t, x[node]), paths.observed[:, None] * dt / left[node]
        increment = noise.solve(x[node + 1] - x[node] - dt * dynamics.drift(t, x[node]))
        carried = dynamics.pull_back(t, x[node], dt, increment, later)
        later = torch.lerp(carried, noise.transposed_solve(increment / dt), share)
        if (killing_grad := dynamics.killing_grad(t, x[node])) is not None:
            later = later - killing_grad * dt * (1 - share / 2)
        targets[node] = later
    return targets.flatten(0, 1)


def moments(x: Tensor) -> Tensor:
    return torch.cat([x.mean(0, keepdim=True), x.T @ x / len(x)])


def _covariance(moments: Tensor) -> Tensor:
    return moments[1:] - moments[0].outer(moments[0]) + _RIDGE * torch.eye(moments.shape[1]).to(moments)


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(_RIDGE**2) ** exponent @ vectors.T
