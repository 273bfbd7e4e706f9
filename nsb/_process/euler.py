"""Integrating the controlled diffusion with torchsde."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torchsde
from torch import Tensor

from nsb._process.dynamics import Dynamics
from nsb._util.random import normal

Advance = Callable[[int, Tensor, Tensor], Tensor]


class Move(NamedTuple):
    displacement: Tensor
    increment: Tensor  # the step of the prior's Brownian motion that gives this displacement
    variance_ratio: Tensor  # the variance of the step's noise, over dt


class Stepper:
    """Steps of dX = b dt + σ (Z dt + dW), with Z = σᵀ∇log φ.

    Over one step the exact bridge has noise of variance dt (1 + h dt), where h is the curvature of log φ along σ.
    Plain Euler omits the h, which costs d h² dt / 4 of KL in each unit of time and so grows with the dimension.
    Here the mean curvature is measured for free, from how Z responded to the last few noise increments.
    """

    def __init__(self, dynamics: Dynamics, x: Tensor, backward: bool = False) -> None:
        self.dynamics, self.direction = dynamics, -1 if backward else 1
        self.control, self.noise_increment = torch.zeros_like(x), torch.zeros_like(x)
        self.response, self.energy = x.new_zeros(len(x), 1), x.new_zeros(len(x), 1)

    def __call__(self, t: Tensor, dt: float | Tensor, x: Tensor, grad: Tensor, draw: Tensor) -> Move:
        """dt is a number, or has shape (n, 1)."""
        self.noise = noise = self.dynamics.noise(t, x)
        control = noise.transposed_times(grad)
        memory = 1 / (1 + x.shape[1] / 4)  # few dimensions need more steps for a steady estimate
        self.response = (
            ((control - self.control) * self.noise_increment).sum(1, keepdim=True).add_(self.response, alpha=memory)
        )
        self.energy = self.noise_increment.square().sum(1, keepdim=True).add_(self.energy, alpha=memory)
        variance_ratio = (1 + dt * self.response / (self.energy + dt / 2)).clamp_(0.5, 1.5)
        self.control, self.noise_increment = control, draw * (variance_ratio * dt).sqrt()
        increment = (control * dt).add_(self.noise_increment)
        displacement = noise.times(increment).add_(self.dynamics.drift(t, x) * (self.direction * dt))
        return Move(displacement, increment, variance_ratio[:, 0])

    def keep(self, rows: Tensor) -> None:
        self.control, self.noise_increment, self.response, self.energy = (
            each[rows] for each in (self.control, self.noise_increment, self.response, self.energy)
        )


def girsanov_log_weight(move: Move, draw: Tensor, dt: float) -> Tensor:
    """The log density of a step under the prior, less that under the stepper."""
    return ((draw.square() - move.increment.square() / dt).sum(1) + draw.shape[1] * move.variance_ratio.log()) / 2


def integrate(advance: Advance, x: Tensor, nodes: Sequence[int]) -> Tensor:
    """The states at these nodes, the first being 0, where advance(node, x, standard normal draw) is one displacement.

    torchsde runs on the count of steps, which is exact in floating point and lets the true times be uneven.
    """
    draws = _Draws(x)
    counts = torch.tensor(nodes, dtype=torch.float32)
    return torchsde.sdeint(_Equation(advance, draws), x, counts, bm=draws, method="euler", dt=1.0)


class _Draws(torchsde.BaseBrownian):
    """Fresh increments over unit steps. Euler asks for each once, so torchsde's costly tree is not needed."""

    def __init__(self, like: Tensor) -> None:
        self.like, self.started = like, False

    def __call__(self, ta: Tensor, tb: Tensor | None = None, return_U: bool = False, return_A: bool = False) -> Tensor:
        self.started = True
        return normal(*self.like.shape, like=self.like)

    def __repr__(self) -> str:
        return f"_Draws(shape={self.shape})"

    dtype = property(lambda self: self.like.dtype)
    device = property(lambda self: self.like.device)
    shape = property(lambda self: self.like.shape)
    levy_area_approximation = property(lambda self: "none")


class _Equation:
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, advance: Advance, draws: _Draws) -> None:
        self.advance, self.draws = advance, draws
        self.still = draws.like.new_zeros(())

    def f_and_g_prod(self, count: Tensor, x: Tensor, draw: Tensor) -> tuple[Tensor, Tensor]:
        if not self.draws.started:  # torchsde's check of the shapes, which must not count as a step
            return x, x
        return self.still, self.advance(int(count), x, draw)
