"""Signed distances, which are positive inside. Throughout, t has shape (n,) and x has shape (n, d)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nsb._util.devices import Float64
from nsb._util.errors import InputError

_DIFFERENCE = 1e-6  # relative step


class Faces(NamedTuple):
    """The smooth pieces of a wall. A point is inside if all its distances are positive."""

    distance: Tensor  # (n, faces)
    normal: Tensor  # (n, faces, d): the gradient of the distance

    def of(self, face: Tensor) -> tuple[Tensor, Tensor]:
        """The distance and the normal of one face for each row."""
        rows = torch.arange(len(face), device=face.device)
        return self.distance[rows, face], self.normal[rows, face]


class Shape(ABC):
    moves = False

    @property
    def dim(self) -> int | None:
        """None for any."""
        return None

    @property
    def is_convex(self) -> bool:
        """Whether a straight line between two points inside is sure to stay inside."""
        return False

    @property
    def resolution(self) -> float:
        """How far the true wall may lie from this one."""
        return 0.0

    @abstractmethod
    def faces(self, t: Tensor, x: Tensor) -> Faces: ...

    def distances(self, t: Tensor, x: Tensor) -> Tensor:
        return self.faces(t, x).distance


@dataclass(frozen=True, eq=False)
class Planes(Shape):
    """Where x · normal > offset, for each of these unit normals."""

    normals: Tensor
    offsets: Tensor

    @property
    def dim(self) -> int:
        return self.normals.shape[1]

    @property
    def is_convex(self) -> bool:
        return True

    def faces(self, t: Tensor, x: Tensor) -> Faces:
        normals = self.normals.to(x)
        return Faces(x @ normals.T - self.offsets.to(x), normals.expand(len(x), -1, -1))


@dataclass(frozen=True, eq=False)
class Ball(Shape):
    centre: Tensor
    radius: float
    keeps_inside: bool

    @property
    def dim(self) -> int:
        return len(self.centre)

    @property
    def is_convex(self) -> bool:
        return self.keeps_inside

    def faces(self, t: Tensor, x: Tensor) -> Faces:
        outward = x - self.centre.to(x)
        outward = outward + 1e-12 * self.radius * (outward == 0).all(1, keepdim=True)  # the centre needs a normal too
        length = outward.norm(dim=1, keepdim=True)
        sign = -1 if self.keeps_inside else 1
        return Faces(sign * (length - self.radius), (sign * outward / length)[:, None])


class Function(Shape):
    """A user's own distance. Its normal comes from autograd, or from differences if it is NumPy code."""

    moves = True

    def __init__(self, function: Callable[[Tensor, Tensor], Any]) -> None:
        self.function = function
        self._call = Float64(function)
        self._differentiable = True

    def distances(self, t: Tensor, x: Tensor) -> Tensor:
        found = self._call(t, x)
        if found.shape not in ((len(x),), (len(x), 1)):
            raise InputError(
                f"a wall's distance(t, x) must return shape (n,), but gave {tuple(found.shape)} for n = {len(x)}"
            )
        return found.reshape(-1, 1)

    def faces(self, t: Tensor, x: Tensor) -> Faces:
        distance = self.distances(t, x)
        normal = self._by_autograd(t, x) if self._differentiable else None
        if normal is None:
            self._differentiable = False
            normal = self._by_differences(t, x.detach(), distance.detach())
        return Faces(distance, normal.nan_to_num(0, 0, 0)[:, None])

    def _by_autograd(self, t: Tensor, x: Tensor) -> Tensor | None:
        with torch.inference_mode(False), torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            try:
                return torch.autograd.grad(self.distances(t.clone(), x).sum(), x)[0]
            except RuntimeError:
                return None

    def _by_differences(self, t: Tensor, x: Tensor, distance: Tensor) -> Tensor:
        n, d = x.shape
        steps = _DIFFERENCE * (x.abs() + distance.abs()) + 1e-12
        moves = torch.cat([steps.diag_embed(), -steps.diag_embed()], 1)
        moved = self.distances(t.repeat_interleave(2 * d), (x[:, None] + moves).flatten(0, 1))
        above, below = moved.view(n, 2 * d).chunk(2, 1)
        return (above - below) / (2 * steps)
