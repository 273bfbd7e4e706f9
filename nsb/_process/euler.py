"""Integrating the controlled diffusion with torchsde.

The equation is not an ordinary one whose state carries the hazard and the weights. A step's noise depends on the steps
before it, training reads the network's values at every node, and the sampler drops the dead as it goes. An ordinary
equation on the public fields, which `python -m benchmarks.speed sampling` times beside it, takes 2.5 times as long.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torchsde
from torch import Tensor

from nsb._process.dynamics import Dynamics, Noise


@dataclass(frozen=True)
class Displacement:
    """One step, as drift + diffusion(draw), where the diffusion is linear in a standard normal draw."""

    drift: Tensor
    diffusion: Callable[[Tensor], Tensor]

    def at(self, draw: Tensor) -> Tensor:
        return self.drift + self.diffusion(draw)


Advance = Callable[[int, Tensor, Tensor], Displacement | Tensor]


class Memory(NamedTuple):
    """What a path carries from one step to the next. Each field has a row for each path."""

    control: Tensor  # Z
    noise: Tensor  # the last step's own increment
    response: Tensor  # Σ ΔZ · noise, with the earlier steps fading
    energy: Tensor  # Σ |noise|², likewise

    @classmethod
    def blank(cls, x: Tensor) -> "Memory":
        return cls(torch.zeros_like(x), torch.zeros_like(x), x.new_zeros(len(x), 1), x.new_zeros(len(x), 1))

    def at(self, rows: Tensor) -> "Memory":
        return Memory(*(each[rows] for each in self))


class Move(NamedTuple):
    displacement: Displacement
    increment: Tensor  # the step of the prior's Brownian motion that gives this displacement
    variance_ratio: Tensor  # the variance of the step's noise, over dt
    memory: Memory  # for the next step
    channels: int | Tensor  # of the noise, that have that variance


def step(
    dynamics: Dynamics,
    t: Tensor,
    dt: float | Tensor,
    x: Tensor,
    grad: Tensor,
    draw: Tensor,
    memory: Memory,
    direction: int = 1,
) -> Move:
    """A step of dX = b dt + σ (Z dt + dW), with Z = σᵀ `grad`. The `direction` −1 reverses b.

    dt is one number, or has shape (n, 1).
    """
    sigma = dynamics.noise(t, x)
    return controlled_step(dynamics, t, dt, x, sigma, sigma.transposed_times(grad), draw, memory, direction)


def controlled_step(
    dynamics: Dynamics,
    t: Tensor,
    dt: float | Tensor,
    x: Tensor,
    sigma: Noise,
    control: Tensor,
    draw: Tensor,
    memory: Memory,
    direction: int = 1,
    imposed: Tensor | None = None,
) -> Move:
    """The same from Z itself. An `imposed` increment of W is added, in directions that Z and the draw leave out.

    Over one step the exact bridge has noise of variance dt (1 + h dt), where h is the curvature of log φ along σ.
    Plain Euler omits the h, which costs d h² dt / 4 of KL in each unit of time and so grows with the dimension.
    Here the mean curvature is measured for free, from how Z responded to the last few noise increments.
    """
    if callable(dynamics.prior.sigma):  # if it grows with x, a control that points outward would explode
        reach = (sigma.times(control).abs() * dt / (1 + x.abs() / 4)).amax(1, keepdim=True)
        control = control / reach.clamp_min(1)

    fading = 1 / (1 + x.shape[1] / 4)  # few dimensions need more steps for a steady estimate
    response = ((control - memory.control) * memory.noise).sum(1, keepdim=True).add_(memory.response, alpha=fading)
    energy = memory.noise.square().sum(1, keepdim=True).add_(memory.energy, alpha=fading)
    variance_ratio = (1 + dt * response / (energy + dt / 2)).clamp_(0.5, 1.5)
    channels: int | Tensor = x.shape[1]
    deviation = (variance_ratio * dt).sqrt()
    noise = draw * deviation
    increment = control * dt + noise
    if dynamics.is_singular:  # a channel that moves nothing keeps the prior's law, and tells nothing of the curvature
        live = sigma.live()
        increment, noise, channels = torch.lerp(draw * dt**0.5, increment, live), noise * live, live.sum(-1)

    prior_drift = dynamics.drift(t, x) * (direction * dt)
    drift = sigma.times(control * dt).add_(prior_drift)
    if imposed is not None:
        drift += sigma.times(imposed)
    if direction > 0:  # a backward step is only a proposal, and its density must be known
        whole = increment if imposed is None else increment + imposed
        drift += _second_order(dynamics, t, dt, x, sigma, prior_drift, whole)
    return Move(
        Displacement(drift, lambda draw: sigma.times(draw * deviation)),
        increment=increment,
        variance_ratio=variance_ratio[:, 0],
        memory=Memory(control, noise, response, energy),
        channels=channels,
    )


def _second_order(
    dynamics: Dynamics, t: Tensor, dt: float | Tensor, x: Tensor, sigma: Noise, prior_drift: Tensor, increment: Tensor
) -> Tensor | float:
    """Heun's term for a drift that varies, and Milstein's for a diagonal σ that does. Neither needs a derivative.

    Both are functions of the `increment` ΔW, so the step is still the prior's own, and Girsanov's weights still hold.
    """
    terms: Tensor | float = 0.0
    if dynamics.has_varying_drift:
        arrival = x + prior_drift + sigma.times(increment)
        terms = (dynamics.drift(later(t, dt), arrival) * dt - prior_drift) / 2
    if sigma.diagonal and callable(dynamics.prior.sigma):
        change = dynamics.noise(t, x + sigma.sigma * dt**0.5).sigma - sigma.sigma
        terms = terms + change * (increment.square() - dt) / (2 * dt**0.5)
    return terms


def later(t: Tensor, dt: float | Tensor) -> Tensor:
    return t + (dt[:, 0] if isinstance(dt, Tensor) and dt.ndim else dt)


def girsanov_log_weight(move: Move, draw: Tensor, dt: float | Tensor) -> Tensor:
    """The log density of a step under the prior, less that under `step`."""
    return ((draw.square() - move.increment.square() / dt).sum(1) + move.channels * move.variance_ratio.log()) / 2


def integrate(advance: Advance, x: Tensor, nodes: Sequence[int]) -> Tensor:
    """The states at these nodes, the first being 0.

    advance(node, x, standard normal draw) is called once for each step, in order, so it may keep a record of the path.
    It returns a `Displacement`, or a tensor for one with no diffusion.

    torchsde runs on the count of steps, which is exact in floating point and lets the true times be uneven.
    """
    brownian = _Brownian(x)
    counts = torch.tensor(nodes, dtype=torch.float32)
    return torchsde.sdeint(_Equation(advance, brownian), x, counts, bm=brownian, method="euler", dt=1.0)


class _Brownian(torchsde.BaseBrownian):
    """A Brownian motion at whole times, without the costly tree with which torchsde serves any time.

    Euler's method asks for each unit step in turn, so only the latest is kept.
    """

    def __init__(self, like: Tensor) -> None:
        self.like, self.node = like, -1

    def draw(self, node: int) -> Tensor:
        if node != self.node:
            self.node, self.latest = node, torch.randn(self.shape, dtype=self.dtype, device=self.device)
        return self.latest

    def __call__(self, ta: Tensor, tb: Tensor, return_U: bool = False, return_A: bool = False) -> Tensor:
        return self.draw(int(ta))

    def __repr__(self) -> str:
        return f"_Brownian(shape={self.shape})"

    dtype = property(lambda self: self.like.dtype)
    device = property(lambda self: self.like.device)
    shape = property(lambda self: self.like.shape)
    levy_area_approximation = property(lambda self: "none")


class _Equation:
    """The drift and the diffusion depend on the path so far, so they are found once for each node and then kept."""

    noise_type, sde_type = "general", "ito"

    def __init__(self, advance: Advance, brownian: _Brownian) -> None:
        self.advance, self.brownian, self.node = advance, brownian, -1

    def f_and_g_prod(self, count: Tensor, x: Tensor, increment: Tensor) -> tuple[Tensor, Tensor]:
        if (node := int(count)) != self.node:
            self.node, self.displacement = node, self.advance(node, x, self.brownian.draw(node))
        if isinstance(self.displacement, Tensor):
            return self.displacement, torch.zeros_like(x)
        return self.displacement.drift, self.displacement.diffusion(increment)
