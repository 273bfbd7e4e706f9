"""Several walls as one boundary. Throughout, t has shape (n,) and x has shape (n, d)."""

from typing import Any, Self

import torch
from torch import Tensor

from nsb._geometry.shapes import Faces
from nsb._geometry.wall import Wall, faces_of, own_coordinates
from nsb._util.errors import InputError

_SAMPLES = 16  # along a line that may meet a wall
_ALIKE = 0.5  # the cosine between two normals on one side of a wall, at least
_NEWTON = 6  # steps onto a wall, at most


class Walls(tuple[Wall, ...]):
    @classmethod
    def of(cls, given: Any) -> Self:
        walls = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
        if not all(isinstance(each, Wall) for each in walls):
            raise InputError(f"walls must be a list of nsb.Wall, but got {given!r:.60}")
        return cls(walls)

    @property
    def absorbing(self) -> "Walls":
        """Those on which the bridge has deaths to match."""
        return self.deadly

    @property
    def deadly(self) -> "Walls":
        """Those on which a sampled particle dies."""
        return Walls(each for each in self if each.absorbing)

    @property
    def move(self) -> bool:
        return any(each.shape.moves for each in self)

    def distances(self, t: Tensor, x: Tensor) -> Tensor:
        """From each wall, of shape (n, walls)."""
        return torch.stack([each.distance(t, x) for each in self], 1)

    def faces(self, t: Tensor, x: Tensor) -> Faces:
        found = [faces_of(each, t, x) for each in self]
        return found[0] if len(found) == 1 else Faces(*(torch.cat(each, 1) for each in zip(*found, strict=True)))

    def nearest(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The distance and the normal of the nearest face, or of the one that x is farthest beyond."""
        faces = self.faces(t, x)
        return faces.of(faces.distance.argmin(1))

    def projected(self, t: Tensor, x: Tensor, clearance: float = 0.0) -> Tensor:
        """The nearest points that have this distance from the walls."""
        x, rows = x.clone(), torch.arange(len(x), device=x.device)
        for _ in range(_NEWTON):
            distance, normal = self.nearest(t[rows], x[rows])
            off = (distance - clearance).abs() > max(clearance / 4, 1e-13)
            rows, distance, normal = rows[off], distance[off], normal[off]
            if not len(rows):
                break
            x[rows] += normal * ((clearance - distance) / normal.square().sum(1).clamp_min(1e-300))[:, None]
        return x

    def pushed_inside(self, t: Tensor, x: Tensor, margin: float) -> Tensor:
        """x, but for the rows that are not inside by the `margin`."""
        rows = (self.distances(t, x).amin(1) <= margin).nonzero()[:, 0]
        return x.index_copy(0, rows, self.projected(t[rows], x[rows], 2 * margin)) if len(rows) else x

    def contact(self, begin: Tensor, end: Tensor, x: Tensor, y: Tensor, margin: float) -> tuple[Tensor, Tensor]:
        """The share of the line from x to y that is clear of the walls, up to 1, and the wall that it meets.

        The line is travelled from the time `begin` to `end`. It meets a wall where it comes within the `margin`.
        """
        clear, wall = torch.stack([_clear_share(each, begin, end, x, y, margin) for each in self], 1).min(1)
        return clear, wall


class Obstacles(Walls):
    """Absorbing walls that no noise crosses, and on which nobody is to die. A steep cost keeps the bridge off them."""

    @property
    def absorbing(self) -> Walls:
        return Walls()


def _clear_share(wall: Wall, begin: Tensor, end: Tensor, x: Tensor, y: Tensor, margin: float) -> Tensor:
    first = None if wall.shape.is_convex else wall.distance(begin, x)
    last = wall.distance(end, y)
    doubtful = last <= margin
    if first is not None:  # a line is clear if the two balls that are free of walls cover it
        doubtful |= first + last < own_coordinates(wall, y - x).norm(dim=1)
    clear, rows = torch.ones_like(last), doubtful.nonzero()[:, 0]
    if not len(rows):
        return clear
    shares = torch.arange(_SAMPLES + 1).to(x) / _SAMPLES
    t = torch.lerp(begin[rows, None], end[rows, None], shares).flatten()
    points = own_coordinates(wall, torch.lerp(x[rows, None], y[rows, None], shares[:, None]).flatten(0, 1))
    faces = wall.shape.faces(t, points)
    distance, normal = (each.unflatten(0, (len(rows), -1)) for each in faces.of(faces.distance.argmin(1)))
    blocked = distance[:, 1:] <= margin
    if not wall.shape.is_convex:
        blocked |= _passes_through(distance, normal, own_coordinates(wall, y - x)[rows].norm(dim=1) / _SAMPLES)
    clear[rows] = torch.where(blocked.any(1), blocked.to(x).argmax(1) / _SAMPLES, 1).to(x)
    return clear


def _passes_through(distance: Tensor, normal: Tensor, spacing: Tensor) -> Tensor:
    """Whether a thin wall may lie between two samples: their free balls leave a gap, and their normals disagree."""
    length = normal.norm(dim=2).clamp_min(1e-300)
    distance, normal = distance / length, normal / length[..., None]
    gap = distance[:, 1:] + distance[:, :-1] <= 1.001 * spacing[:, None]
    return gap & (torch.linalg.vecdot(normal[:, 1:], normal[:, :-1]) < _ALIKE)
