"""Walls in a plane that are made of many straight pieces: the edges of a mask's cells, or of polygons."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from nsb._geometry.shapes import Faces, Shape

_CANDIDATES = 4  # pieces with the nearest midpoints, among which the nearest piece is
_PIECES = 4096, 2**20  # of polygons: the fewest, and the most that are made by cutting
_CONTINUED = 32  # cells, by which a mask's coast goes on beyond its border


class _Pieces(NamedTuple):
    first: np.ndarray  # (m, 2)
    along: np.ndarray  # (m, 2), from the first end to the other
    inward: np.ndarray  # (m, 2)
    midpoints: KDTree


class Coast(Shape):
    """The distance is exact, so a wall may be as thin as it likes."""

    seam: float | None  # if the first axis is a longitude: the least one, to which others are turned

    @property
    def dim(self) -> int:
        return 2

    @abstractmethod
    def is_inside(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the pieces, which are of about one length."""

    def faces(self, t: Tensor, x: Tensor) -> Faces:
        points = x.detach().cpu().numpy()
        latest = self._latest[:]
        if not (latest and np.array_equal(points, latest[0])):  # a step asks several times
            self._latest[:] = latest = [points.copy(), *self._measured(points.copy())]
        distance, normal = (torch.tensor(each).to(x) for each in latest[1:])
        return Faces(distance, normal[:, None])

    @cached_property
    def _latest(self) -> list[np.ndarray]:
        """Points, with their distances and normals."""
        return []

    def _measured(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points[:, 0] = turned(points[:, 0], self.seam)
        points = np.nan_to_num(points, posinf=1e30, neginf=-1e30)
        gap, piece = self._from_nearest(points)
        length = np.hypot(*gap.T)[:, None]
        sign = np.where(self.is_inside(points), 1.0, -1.0)[:, None]
        touching = length < 1e-9 * np.hypot(*self._pieces.along[piece].T)[:, None]
        normal = np.where(touching, self._pieces.inward[piece], sign * gap / length.clip(min=1e-300))
        return sign * length, normal

    def _from_nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vector to each point from the nearest one of the coast, and the piece on which that lies."""
        pieces = self._pieces
        _, near = pieces.midpoints.query(points, list(range(1, 1 + min(_CANDIDATES, len(pieces.first)))))
        offset, along = points[:, None] - pieces.first[near], pieces.along[near]
        share = np.einsum("nkd,nkd->nk", offset, along) / np.einsum("nkd,nkd->nk", along, along)
        gaps = offset - share.clip(0, 1)[..., None] * along
        best = np.arange(len(points)), np.einsum("nkd,nkd->nk", gaps, gaps).argmin(1)
        return gaps[best], near[best]

    @cached_property
    def _pieces(self) -> _Pieces:
        first, last = self.ends()
        along, midpoints = last - first, (first + last) / 2
        left = along[:, ::-1] * [-1, 1]
        sign = np.where(self.is_inside(midpoints + 1e-4 * left), 1, -1)[:, None]
        return _Pieces(first, along, sign * left / np.hypot(*left.T)[:, None], KDTree(midpoints, leafsize=32))


@dataclass(frozen=True, eq=False)
class Mask(Coast):
    """Each value stands for the cell around its point. Beyond the grid, its border goes on."""

    x: Tensor  # increasing
    y: Tensor
    land: Tensor  # of shape (x, y)
    seam: float | None

    @property
    def resolution(self) -> float:
        return float(torch.hypot(self.x.diff().median(), self.y.diff().median()))

    def is_inside(self, x: np.ndarray) -> np.ndarray:
        i, j = (np.searchsorted(edges, values) for edges, values in zip(self._inner_edges, x.T, strict=True))
        return ~self.land.numpy()[i, j]

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        land = np.pad(self.land.numpy(), _CONTINUED, mode="edge")
        x, y = (_continued(axis.numpy()) for axis in (self.x, self.y))
        i, j = np.nonzero(land[1:] != land[:-1])
        k, m = np.nonzero(land[:, 1:] != land[:, :-1])
        first = np.concatenate([np.column_stack([x[i + 1], y[j]]), np.column_stack([x[k], y[m + 1]])])
        last = np.concatenate([np.column_stack([x[i + 1], y[j + 1]]), np.column_stack([x[k + 1], y[m + 1]])])
        return first, last

    @cached_property
    def _inner_edges(self) -> list[np.ndarray]:
        return [((axis[1:] + axis[:-1]) / 2).numpy() for axis in (self.x, self.y)]


@dataclass(frozen=True, eq=False)
class Polygons(Coast):
    binary: Tensor  # the bytes of their union, in the well-known binary form
    keeps_inside: bool
    seam: float | None = None

    def is_inside(self, x: np.ndarray) -> np.ndarray:
        import shapely

        shapely.prepare(self._union)  # which is done once, but is lost on the way to another process
        return shapely.contains_xy(self._union, *x.T) == self.keeps_inside

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        import shapely

        rings = shapely.get_rings(shapely.get_parts(self._union))
        usual = np.median(np.hypot(*np.subtract(*_segments(rings)).T))
        longest = np.clip(2 * usual, self._union.length / _PIECES[1], self._union.length / _PIECES[0])
        return _segments(shapely.segmentize(rings, longest))

    @cached_property
    def _union(self) -> Any:
        import shapely

        return shapely.from_wkb(self.binary.numpy().tobytes())


def turned(longitudes: Any, seam: float | None) -> Any:
    """Into the 360° that begin at the seam, if there is one."""
    return longitudes if seam is None else longitudes - 360 * ((longitudes - seam) // 360)


def _segments(rings: Any) -> tuple[np.ndarray, np.ndarray]:
    import shapely

    corners, ring = shapely.get_coordinates(rings, return_index=True)
    joined = (ring[1:] == ring[:-1]) & (corners[1:] != corners[:-1]).any(1)
    return corners[:-1][joined], corners[1:][joined]


def _continued(centres: np.ndarray) -> np.ndarray:
    """The edges of the cells, and of so many more at each end."""
    beyond = np.arange(_CONTINUED + 1) + 0.5
    below = centres[0] - beyond[::-1] * (centres[1] - centres[0])
    above = centres[-1] + beyond * (centres[-1] - centres[-2])
    return np.concatenate([below, (centres[1:] + centres[:-1]) / 2, above])
