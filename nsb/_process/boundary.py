"""The prior's walls in internal units. As in `Dynamics`, t has shape () or (n,), and x has shape (n, d)."""

import torch
from torch import Tensor

from nsb._geometry.shapes import Faces
from nsb._geometry.walls import Obstacles, Walls
from nsb._process.dynamics import Dynamics

_MARGIN = 1e-5  # by which particles stay inside, so that rounding cannot put them out
_BOUNCES = 4  # in one step, at most


class Boundary:
    """Distances stay in the user's units, and normals are their gradients in the internal x."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.walls, self.absorbing = dynamics, dynamics.prior.walls, dynamics.prior.walls.absorbing
        normals = self.faces(self.walls, torch.zeros(()), dynamics.scattered).normal
        self.margin = _MARGIN * float(normals.norm(dim=2).max())

    def __deepcopy__(self, memo: dict[int, object]) -> "Boundary":
        return self

    @torch.no_grad()
    def faces(self, walls: Walls, t: Tensor, x: Tensor) -> Faces:
        distance, normal = walls.faces(*self.dynamics.outward(t, x))
        normal = normal * self.dynamics.units.scale.to(normal.device)
        return Faces(distance.to(x.dtype).to(x.device), normal.to(x.dtype).to(x.device))

    def distances(self, t: Tensor, x: Tensor) -> Tensor:
        """From each absorbing face. They can be differentiated once in x."""
        distance, normal = self.faces(self.absorbing, t, x)
        return distance + (normal @ (x - x.detach())[..., None])[..., 0] if x.requires_grad else distance

    def nearest_face(self, t: Tensor, x: Tensor) -> Tensor:
        """Its index among the absorbing ones."""
        return self.faces(self.absorbing, t, x).distance.argmin(1)

    def projected(self, t: Tensor, x: Tensor) -> Tensor:
        """Onto the nearest absorbing wall, and just inside it, so that the side of a thin one is not lost."""
        return self._inward(self.absorbing.projected(*self.dynamics.outward(t, x), 2 * self.margin), x)

    def pushed_inside(self, t: Tensor, x: Tensor) -> Tensor:
        return self._inward(self.walls.pushed_inside(*self.dynamics.outward(t, x), self.margin), x)

    def clear_share(self, begin: Tensor, end: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """As `Walls.contact`."""
        (begin, first), (end, last) = self.dynamics.outward(begin, x), self.dynamics.outward(end, y)
        clear, wall = self.walls.contact(begin, end, first, last, self.margin)
        return clear.to(x.dtype).to(x.device), wall.to(x.device)

    def confined(self, begin: Tensor, end: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Where a step from x towards y arrives.

        A reflecting wall mirrors the rest of the step. An absorbing one is met only where its curvature or a corner
        has misled the step, which then stops short of it. The next step decides whether the particle dies there.
        """
        begin, end = begin.expand(len(x)), end.expand(len(x))
        y, rows, met = y.clone(), torch.arange(len(x), device=x.device), None
        for bounce in range(_BOUNCES + 1):
            clear, wall = self.clear_share(begin[rows], end[rows], x, y[rows])
            if not len(blocked := (clear < 1).nonzero()[:, 0]):
                break
            rows, wall = rows[blocked], wall[blocked]
            met = rows if met is None else met
            wanted, x = y[rows], torch.lerp(x[blocked], y[rows], clear[blocked, None])
            y[rows] = x
            for k, each in enumerate(self.walls):
                if bounce < _BOUNCES and not each.absorbing and (own := wall == k).any():
                    y[rows[own]] = self._mirrored(Walls([each]), end[rows[own]], x[own], wanted[own])
            moving = (y[rows] != x).any(1)
            if not moving.any():
                break
            rows, x = rows[moving], x[moving]
        return y if met is None else y.index_copy(0, met, self.pushed_inside(end[met], y[met]))

    def _mirrored(self, wall: Walls, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """y, mirrored along σσᵀn in the face that it lies farthest beyond, as seen from x beside the wall."""
        distance, normal = self.faces(wall, t, x)
        ahead = Faces(distance + (normal @ (y - x)[..., None])[..., 0], normal)
        depth, normal = ahead.of(ahead.distance.argmin(1))
        sigma = self.dynamics.noise(t, x)
        across = sigma.transposed_times(normal)
        return y - 2 * sigma.times(across) * (depth.clamp(max=0) / across.square().sum(1).clamp_min(1e-30))[:, None]

    def _inward(self, x: Tensor, like: Tensor) -> Tensor:
        return self.dynamics.units.inward(x).to(like)


def boundary_of(dynamics: Dynamics) -> Boundary | None:
    """That which confines the steps."""
    walls = dynamics.prior.walls
    return Boundary(dynamics) if walls and not isinstance(walls, Obstacles) else None


def obstacles_of(dynamics: Dynamics) -> Boundary | None:
    return Boundary(dynamics) if isinstance(dynamics.prior.walls, Obstacles) else None
