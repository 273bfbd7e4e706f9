"""The kinds of forward step: in open space, between reflecting walls, and beside absorbing ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from nsb._process.boundary import Boundary
from nsb._process.crossing import REACH, log_touching, survive, touching_time
from nsb._process.dynamics import Dynamics, Noise
from nsb._process.euler import Displacement, Memory, controlled_step, girsanov_log_weight, later, step
from nsb._process.start import NEVER

_SHORTEST = 1e-9  # step, which those take who have not started
_ASKEW = 0.5  # the squared sine of the least angle between two faces that one step treats apart
_CANDIDATES = 4  # two opposite pairs

Ahead = Callable[[Tensor], Tensor]  # log φ at the end of the step


class Touch(NamedTuple):
    """A draw of where a path would have met an absorbing wall in a step that it survived."""

    t: Tensor
    x: Tensor  # near the wall, and not yet on it
    log_chance: Tensor  # the prior's, of meeting the wall at all
    log_weight: Tensor  # that chance, times the prior's density of this place over the one with which it was drawn
    cost: Tensor  # the KL of the surviving step along the normals


class Stride(NamedTuple):
    displacement: Displacement | Tensor
    memory: Memory
    log_weight: Tensor  # the prior's density of this step, with no wall touched, over the model's
    touch: Touch | None = None


class Stepper:
    """In open space."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    def __call__(self, t: Tensor, dt: float | Tensor, x: Tensor, grad: Tensor, draw: Tensor, memory: Memory) -> Stride:
        """A step along ∇log φ = `grad`."""
        move = step(self.dynamics, t, dt, x, grad, draw, memory)
        return Stride(move.displacement, move.memory, girsanov_log_weight(move, draw, dt))

    def until(self, end: Tensor, t: Tensor, x: Tensor, grad: Tensor, draw: Tensor, memory: Memory) -> Stride:
        """From each row's own time t. Those whose time is not before the `end` wait."""
        moving = t < end
        stride = self(t, (end - t).clamp_min(_SHORTEST)[:, None], x, grad, draw, memory)
        displacement = displaced(stride.displacement, draw) * moving[:, None]
        if touch := stride.touch:
            never = {name: getattr(touch, name).where(moving, NEVER) for name in ("log_chance", "log_weight")}
            touch = touch._replace(cost=touch.cost * moving, **never)
        return Stride(displacement, stride.memory, stride.log_weight * moving, touch)

    def onward(
        self, times: Tensor, own: Tensor | None, x: Tensor, grad: Tensor, draw: Tensor, memory: Memory, ahead: Ahead
    ) -> Stride:
        """Between two `times`, or from the rows' `own` ones if some have started later."""
        if own is None:
            return self(times[0], times[1] - times[0], x, grad, draw, memory)
        return self.until(times[1], own, x, grad, draw, memory)


class Reflecting(Stepper):
    """The mirror image is a function of the prior's own step, so Girsanov's weights still hold."""

    def __init__(self, boundary: Boundary) -> None:
        super().__init__(boundary.dynamics)
        self.boundary = boundary

    def __call__(self, t: Tensor, dt: float | Tensor, x: Tensor, grad: Tensor, draw: Tensor, memory: Memory) -> Stride:
        stride = self._unconfined(t, dt, x, grad, draw, memory)
        y = self.boundary.confined(t, later(t, dt), x, x + displaced(stride.displacement, draw))
        return stride._replace(displacement=y - x)

    def _unconfined(
        self, t: Tensor, dt: float | Tensor, x: Tensor, grad: Tensor, draw: Tensor, memory: Memory
    ) -> Stride:
        return Stepper.__call__(self, t, dt, x, grad, draw, memory)


class _Approach(NamedTuple):
    """How one face of each row lies, in the space of the noise and in units of one step of it."""

    height: Tensor
    drift: Tensor  # of the height, by the prior's drift and the wall's own motion
    direction: Tensor  # a unit vector, or 0 where the face is left out

    @property
    def counts(self) -> Tensor:
        return self.direction.any(1)


class Absorbing(Reflecting):
    """Each face within reach is taken as flat, and the step along its normal is drawn given that it is not touched.

    So no path dies. Like V, a wall only lowers its weight. Along the wall, the step is the usual one.
    """

    def _unconfined(
        self, t: Tensor, dt: float | Tensor, x: Tensor, grad: Tensor, draw: Tensor, memory: Memory
    ) -> Stride:
        sigma, drift = self.dynamics.noise(t, x), self.dynamics.drift(t, x)
        root = (dt * torch.ones_like(x[:, :1])).sqrt()
        approaches = self._approaches(t, dt, x, sigma, drift, root)
        control, imposed = sigma.transposed_times(grad), torch.zeros_like(x)
        log_weight, cost, normals = (x.new_zeros(len(x)) for _ in range(3))
        for face in approaches:
            slope, own = vecdot(control, face.direction), vecdot(draw, face.direction)
            survival = survive(face.height, face.drift, slope * root[:, 0], own)
            control = control - slope[:, None] * face.direction
            draw = draw - own[:, None] * face.direction
            imposed += survival.noise[:, None] * root * face.direction
            log_weight += survival.log_weight.where(face.counts, 0)
            cost += survival.cost.where(face.counts, 0)
            normals += face.counts
        move = controlled_step(self.dynamics, t, dt, x, sigma, control, draw, memory, imposed=imposed)
        log_weight += girsanov_log_weight(move, draw, dt) - normals * move.variance_ratio.log() / 2

        face, log_chance = _touched(approaches)
        share = touching_time(face.height)[:, None]
        pushed, noise = move.memory.control * share * root, draw * share.sqrt()  # along the wall, until the touch
        down = -0.99 * (face.height[:, None] + face.drift[:, None] * share) * face.direction
        place = x + drift * (share * dt) + sigma.times((pushed + noise + down) * root)
        girsanov = -vecdot(move.memory.control * root, noise + pushed / 2)
        touch = Touch(later(t, share * dt), place, log_chance, log_chance + girsanov, cost)
        return Stride(move.displacement.at(draw), move.memory, log_weight, touch)

    def _approaches(
        self, t: Tensor, dt: float | Tensor, x: Tensor, sigma: Noise, drift: Tensor, root: Tensor
    ) -> list[_Approach]:
        """The nearest face, and then those within reach, with their directions made orthogonal."""
        walls = self.boundary.absorbing
        distance, normal = self.boundary.faces(walls, t, x)
        change = (normal @ (drift * dt)[..., None])[..., 0]
        if walls.move:
            change += self.boundary.faces(walls, later(t, dt), x).distance - distance
        across = sigma.across(normal)
        deviation = across.norm(dim=2).clamp_min(1e-20)
        heights = (distance / (deviation * root)).clamp(1e-5, 1e5)
        drifts = (change / (deviation * root)).clamp(-1e3, 1e3)
        rows, found = torch.arange(len(x), device=x.device), list[_Approach]()
        for face in (heights + drifts.clamp(max=0)).argsort(1).T:
            height, own = heights[rows, face], drifts[rows, face]
            direction = across[rows, face] / deviation[rows, face, None]
            if found:
                if not (near := height + own.clamp(max=0) < REACH).any():
                    break
                for earlier in found:
                    direction = direction - vecdot(direction, earlier.direction)[:, None] * earlier.direction
                left = direction.square().sum(1)
                if not (counts := near & (left > _ASKEW)).any():
                    continue
                direction = direction * (counts / left.clamp_min(_ASKEW).sqrt())[:, None]
            found.append(_Approach(height, own, direction))
        return found


class Choosing(Absorbing):
    """For a coast that is rough within one step, and so misleads a step that takes it as flat.

    Each path tries several steps, and takes one in proportion to its weight times φ at its arrival.
    """

    def onward(
        self, times: Tensor, own: Tensor | None, x: Tensor, grad: Tensor, draw: Tensor, memory: Memory, ahead: Ahead
    ) -> Stride:
        n = len(x)
        rows = torch.arange(n, device=x.device).repeat(_CANDIDATES)
        other = torch.randn_like(draw)
        draws = torch.cat([draw, -draw, other, -other])
        tried = super().onward(
            times, None if own is None else own[rows], x[rows], grad[rows], draws, memory.at(rows), ahead
        )
        assert isinstance(tried.displacement, Tensor) and tried.touch is not None
        log_chances = (tried.log_weight + ahead(x[rows] + tried.displacement)).view(-1, n).log_softmax(0)
        chosen = _gumbel_max(log_chances.T) * n + rows[:n]
        bias = log_chances.flatten()[chosen] + math.log(_CANDIDATES)
        touch = Touch(*(each[:n] for each in tried.touch))._replace(cost=tried.touch.cost[chosen] + bias)
        return Stride(tried.displacement[chosen], tried.memory.at(chosen), tried.log_weight[chosen] - bias, touch)


def _gumbel_max(log_chances: Tensor) -> Tensor:
    """A column of each row, drawn by these chances."""
    return (log_chances - (-torch.rand_like(log_chances).log()).log()).argmax(1)


def _touched(approaches: list[_Approach]) -> tuple[_Approach, Tensor]:
    """One face for each row, drawn by its chance of being touched, and the chance that any is."""
    reached = [each.counts & (each.height + each.drift.clamp(max=0) < REACH) for each in approaches]
    log_chances = torch.stack([log_touching(each.height, each.drift) for each in approaches], 1)
    log_chances = log_chances.where(torch.stack(reached, 1), NEVER)
    if len(approaches) == 1:
        return approaches[0], log_chances[:, 0]
    chosen = _gumbel_max(log_chances)
    rows = torch.arange(len(chosen), device=chosen.device)
    face = _Approach(*(torch.stack(each, 1)[rows, chosen] for each in zip(*approaches, strict=True)))
    any_touched = -(-log_chances.exp()).log1p().sum(1).expm1()
    return face, any_touched.log().clamp_min(NEVER)


def stepper_of(dynamics: Dynamics, boundary: Boundary | None) -> Stepper:
    if boundary is None:
        return Stepper(dynamics)
    return Absorbing(boundary) if boundary.absorbing else Reflecting(boundary)


def displaced(displacement: Displacement | Tensor, draw: Tensor) -> Tensor:
    return displacement if isinstance(displacement, Tensor) else displacement.at(draw)
