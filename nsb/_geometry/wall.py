"""A wall, which absorbs or reflects."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import fields
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from nsb._geometry.coasts import Coast, Mask, Polygons
from nsb._geometry.coordinates import checked_coordinates, indices, map_axes
from nsb._geometry.grids import read_mask
from nsb._geometry.polygons import read_polygons
from nsb._geometry.shapes import Ball, Faces, Function, Planes, Shape
from nsb._util.arrays import as_number, as_tensor, require
from nsb._util.errors import InputError

_SAVED: dict[str, Any] = {"planes": Planes, "ball": Ball, "mask": Mask, "polygons": Polygons}


class Wall:
    """A boundary that particles cannot pass. They die on it, or it turns them back.

    Walls from the methods below are saved with a bridge. Each also takes `absorbing`, `tolerance` and `coordinates`.

    Args:
        distance: distance(t, x) gives the signed distance from the wall, of shape (n,), which is positive inside.
            It may change with time, and may return a tensor or a NumPy array.
        absorbing: False for a wall that reflects.
        tolerance: A death within this distance counts as on the wall. By default it is a hundredth of the prior's noise
            over a life, and for a mask at least a cell's diagonal.
        coordinates: The indices or names of the coordinates in which the wall lies, if it ignores the others.

    >>> rising = nsb.Wall(lambda t, x: x[:, 0] - t)
    >>> rising.distance(0.5, [[2.0], [0.0]]).tolist()
    [1.5, -0.5]
    """

    def __init__(
        self,
        distance: Callable[[Tensor, Tensor], Any] | Shape,
        absorbing: bool = True,
        *,
        tolerance: float | None = None,
        coordinates: Any = None,
    ) -> None:
        if not (isinstance(distance, Shape) or callable(distance)):
            raise InputError(f"distance must be a function of t and x, but got {distance!r:.60}")
        if not isinstance(absorbing, bool | np.bool_):
            raise InputError(f"absorbing must be True or False, but got {absorbing!r}")
        self.shape = distance if isinstance(distance, Shape) else Function(distance)
        self.absorbing = bool(absorbing)
        self.tolerance = None if tolerance is None else as_number(tolerance, "tolerance")
        if self.tolerance is not None and self.tolerance < 0:
            raise InputError(f"tolerance must not be negative, but got {self.tolerance:g}")
        self.coordinates = checked_coordinates(coordinates, self.shape.dim)
        self.axes: tuple[str, ...] = ()  # the names that a mask gives its two

    @classmethod
    def plane(cls, normal: Any, offset: Any = 0.0, absorbing: bool = True, **options: Any) -> Self:
        """Keep x · normal > offset.

        >>> nsb.Wall.plane([0, 2], offset=1).distance(0, [[5.0, 2.0]]).tolist()
        [1.5]
        """
        normal = _vector(normal, "normal")
        if not (length := float(normal.norm())):
            raise InputError("normal must not be 0")
        offsets = normal.new_tensor([as_number(offset, "offset") / length])
        return cls(Planes(normal[None] / length, offsets), absorbing, **options)

    @classmethod
    def ball(cls, centre: Any, radius: Any, absorbing: bool = True, *, keep: str = "inside", **options: Any) -> Self:
        """Keep the inside of a ball, or with keep="outside" make it an obstacle.

        >>> nsb.Wall.ball([0, 0], 2, keep="outside").distance(0, [[3.0, 4.0]]).tolist()
        [3.0]
        """
        if (radius := as_number(radius, "radius")) <= 0:
            raise InputError(f"radius must be positive, but got {radius:g}")
        return cls(Ball(_vector(centre, "centre"), radius, _keeps_inside(keep)), absorbing, **options)

    @classmethod
    def box(cls, low: Any, high: Any, absorbing: bool = True, **options: Any) -> Self:
        """Keep low < x < high in every coordinate. An infinite bound is no wall.

        >>> nsb.Wall.box(-1, 1).distance(0, [[0.25], [-2.0]]).tolist()
        [0.75, -1.0]
        """
        low, high = _bounds(low, "low"), _bounds(high, "high")
        if len(low) != len(high) and min(len(low), len(high)) > 1:
            raise InputError(f"low and high must have one length, but have {len(low)} and {len(high)}")
        low, high = torch.broadcast_tensors(low, high)
        require(low < high, low, "low must lie below high")
        axes, offsets = torch.eye(len(low)).to(low), torch.cat([low, -high])
        if not (finite := offsets.isfinite()).any():
            raise InputError("low or high must have a finite bound")
        return cls(Planes(torch.cat([axes, -axes])[finite], offsets[finite]), absorbing, **options)

    @classmethod
    def from_mask(cls, mask: Any, absorbing: bool = True, *, variable: str | None = None, **options: Any) -> Self:
        """Keep off the land, whose edge is that of its cells.

        Args:
            mask: A DataArray, a Dataset or a NetCDF file that is true on land, over lon and lat or over x and y.
            absorbing: False for a coast that reflects.
            variable: Its name in a Dataset.
            options: `tolerance` and `coordinates`.

        >>> import xarray
        >>> land = xarray.DataArray([[0, 0, 1], [0, 0, 1]], {"lat": [0, 1], "lon": [0, 1, 2]})
        >>> nsb.Wall.from_mask(land).distance(0, [[0.5, 0.5]]).tolist()
        [1.0]
        """
        grid = read_mask(mask, variable, "mask")
        if grid.values.all() or not grid.values.any():
            raise InputError(f"mask has no coast, since it is all {'land' if grid.values.all() else 'sea'}")
        shape = Mask(torch.tensor(grid.x), torch.tensor(grid.y), torch.tensor(grid.values[0].copy()), grid.seam)
        wall = cls(shape, absorbing, **options)
        wall.axes = grid.names
        return wall

    @classmethod
    def from_shapes(cls, shapes: Any, absorbing: bool = True, *, keep: str = "outside", **options: Any) -> Self:
        """Keep off these polygons, which are the land, or with keep="inside" stay within them.

        Args:
            shapes: A polygon of shapely, several, a GeoDataFrame, or GeoJSON as a file or a dictionary.
            absorbing: False for a coast that reflects.
            keep: "outside" or "inside".
            options: `tolerance` and `coordinates`.

        >>> import shapely
        >>> nsb.Wall.from_shapes(shapely.box(0, 0, 1, 1)).distance(0, [[3.0, 0.5], [0.5, 0.25]]).tolist()
        [2.0, -0.25]
        """
        binary = torch.frombuffer(bytearray(read_polygons(shapes, "shapes").wkb), dtype=torch.uint8)
        return cls(Polygons(binary.clone(), _keeps_inside(keep)), absorbing, **options)

    def __repr__(self) -> str:
        return f"Wall({type(self.shape).__name__.lower()}, absorbing={self.absorbing})"

    def distance(self, t: Any, x: Any) -> Tensor:
        """The signed distance, of shape (n,), for t a number or of shape (n,) and x of shape (n, d).

        >>> nsb.Wall.plane(1).distance([0, 1], [[2.0], [-1.0]]).tolist()
        [2.0, -1.0]
        """
        x = x.double() if isinstance(x, Tensor) else as_tensor(x, "x")
        t = torch.as_tensor(t, dtype=x.dtype, device=x.device).expand(len(x))
        return self.shape.distances(t, own_coordinates(self, x)).amin(1)


def own_coordinates(wall: Wall, x: Tensor) -> Tensor:
    return x if wall.coordinates is None else x[:, _indices(wall)]


def faces_of(wall: Wall, t: Tensor, x: Tensor) -> Faces:
    distance, normal = wall.shape.faces(t, own_coordinates(wall, x))
    if wall.coordinates is None:
        return Faces(distance, normal)
    whole = normal.new_zeros(*distance.shape, x.shape[1])
    whole[..., _indices(wall)] = normal
    return Faces(distance, whole)


def _indices(wall: Wall) -> list[int]:
    if any(isinstance(each, str) for each in wall.coordinates or ()):
        raise InputError("this wall names its coordinates, so it needs a problem; use problem.prior.walls")
    return list(map(int, wall.coordinates or ()))


def in_columns(wall: Wall, columns: Sequence[str]) -> Wall:
    """The wall with its coordinates as indices among these columns. It is the same one if nothing changes."""
    found = None
    if wall.coordinates is not None:
        found = indices(wall.coordinates, columns, "a wall")
    elif isinstance(wall.shape, Coast):
        found = map_axes(wall.axes, columns, "a coast")
    elif wall.shape.dim not in (None, len(columns)):
        raise InputError(
            f"a wall has dimension {wall.shape.dim}, but the starts have dimension {len(columns)}; "
            "if it lies in only some coordinates, say which with coordinates="
        )
    if found == wall.coordinates:
        return wall
    wall = copy(wall)
    wall.coordinates = found
    return wall


def pack_wall(wall: Wall) -> dict[str, Any] | None:
    """None for a Python function."""
    shape: Any = wall.shape
    if (kind := next((name for name, each in _SAVED.items() if type(shape) is each), None)) is None:
        return None
    options = {"absorbing": wall.absorbing, "tolerance": wall.tolerance, "coordinates": wall.coordinates}
    return {"kind": kind, "shape": {each.name: getattr(shape, each.name) for each in fields(shape)}, "options": options}


def unpack_wall(stored: dict[str, Any]) -> Wall:
    return Wall(_SAVED[stored["kind"]](**stored["shape"]), **stored["options"])


def _vector(value: Any, name: str) -> Tensor:
    vector = as_tensor(value, name)
    if vector.ndim > 1 or not vector.numel():
        raise InputError(f"{name} must be a number or have shape (d,), but got {tuple(vector.shape)}")
    return vector.reshape(-1)


def _bounds(value: Any, name: str) -> Tensor:
    """A vector whose entries may be infinite."""
    try:
        given = np.asarray(value, float)
    except (TypeError, ValueError):
        return _vector(value, name)  # which says why
    infinite = torch.tensor(np.isinf(given)).reshape(-1)
    bounds = _vector(np.where(np.isinf(given), np.sign(given), given), name)
    return torch.where(infinite, bounds * math.inf, bounds)


def _keeps_inside(keep: Any) -> bool:
    if keep not in ("inside", "outside"):
        raise InputError(f'keep must be "inside" or "outside", but got {keep!r}')
    return bool(keep == "inside")
