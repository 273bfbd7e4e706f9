"""Named regions, in which deaths are counted."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nsb._geometry.coasts import Mask, turned
from nsb._geometry.coordinates import map_axes
from nsb._geometry.grids import read_mask
from nsb._geometry.polygons import read_polygons
from nsb._util.devices import Float64
from nsb._util.errors import InputError
from nsb._util.stores import kind_of

# Of places (n, d), and of the unit normal at each that is on a wall, or else 0: which are in the region.
Region = Callable[[Tensor, Tensor], Tensor]

_TOUCHING = 1e-6  # of a region's size


def read_regions(given: Any, columns: Sequence[str]) -> dict[Any, Region]:
    """A death on a wall is in a mask or a polygon that reaches the wall from either side."""
    if isinstance(given, list | tuple):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f"regions must be a dictionary of names and functions, masks or polygons, but got {given!r:.60}"
        )
    return {name: _region(each, f"the region {name!r}", columns) for name, each in given.items()}


def _region(given: Any, name: str, columns: Sequence[str]) -> Region:
    if callable(given):
        return _of_function(given, name)
    if kind_of(given) == "xarray" if isinstance(given, str | os.PathLike) else hasattr(given, "dims"):
        return _of_mask(given, name, columns)
    return _of_polygons(given, name, columns)


def _of_function(function: Callable[[Tensor], Any], name: str) -> Region:
    def holds(x: Tensor, normals: Tensor) -> Tensor:
        try:
            found = Float64(function)(x.clone())
        except Exception as error:  # a user's function may raise anything
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"{name}, called with places of shape {tuple(x.shape)}, raised {cause}") from error
        if found.shape not in ((len(x),), (len(x), 1)) or not ((found == 0) | (found == 1)).all():
            raise InputError(f"{name} must give true or false for each of the places (n, d), in shape (n,)")
        return found.flatten().bool()

    return holds


def _of_mask(given: Any, name: str, columns: Sequence[str]) -> Region:
    grid = read_mask(given, None, name)
    mask = Mask(torch.tensor(grid.x), torch.tensor(grid.y), torch.tensor(grid.values[0].copy()), grid.seam)
    axes = list(map_axes(grid.names, columns, name))
    low, high = (np.array([1.5 * axis[a] - 0.5 * axis[b] for axis in (grid.x, grid.y)]) for a, b in ((0, 1), (-1, -2)))

    def covers(points: np.ndarray) -> np.ndarray:
        points[:, 0] = turned(points[:, 0], grid.seam)
        return ~mask.is_inside(points) & ((low <= points) & (points <= high)).all(1)

    return _on_either_side(covers, axes, mask.resolution / 3)


def _of_polygons(given: Any, name: str, columns: Sequence[str]) -> Region:
    import shapely

    union = read_polygons(given, name)
    shapely.prepare(union)
    axes = list(map_axes((), columns, name))
    return _on_either_side(lambda points: shapely.intersects_xy(union, *points.T), axes, _TOUCHING * union.area**0.5)


def _on_either_side(covers: Callable[[np.ndarray], np.ndarray], axes: list[int], reach: float) -> Region:
    def holds(x: Tensor, normals: Tensor) -> Tensor:
        sides = (covers((x + side * reach * normals)[:, axes].numpy()) for side in (-1, 1))
        return torch.from_numpy(np.logical_or(*sides))

    return holds
