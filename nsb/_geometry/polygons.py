"""Reading polygons: shapely's, GeoJSON's, or any with the geo interface."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from nsb._util.errors import InputError
from nsb._util.stores import reading


def read_polygons(given: Any, name: str) -> Any:
    """Their union, as one geometry of shapely."""
    import shapely

    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        with reading(path, name):
            return read_polygons(json.loads(path.read_bytes()), f"{path} ({name})")
    parts = shapely.get_parts(shapely.get_parts(_geometries(given, name) or [shapely.Polygon()]))
    if other := next((each for each in parts if each.geom_type != "Polygon"), None):
        raise InputError(f"{name} must be polygons, but has a {other.geom_type}; a line's .buffer(width) is one")
    # A polygon that crosses itself is mended, which may leave lines with no area.
    mended = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.force_2d(parts))))
    union = shapely.union_all(mended[shapely.area(mended) > 0])
    if union.is_empty:
        raise InputError(f"{name} has no polygon with an area")
    return union


def _geometries(given: Any, name: str) -> list[Any]:
    import shapely

    if isinstance(given, shapely.Geometry):
        return [given]
    given = getattr(given, "__geo_interface__", given)
    if isinstance(given, Mapping) and "type" in given:
        if given["type"] == "FeatureCollection":
            return _geometries(given["features"], name)
        return [] if given.get("geometry", True) is None else [shapely.geometry.shape(given)]
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        return [geometry for each in given for geometry in _geometries(each, name)]
    raise InputError(f"{name} must be shapely's polygons, or GeoJSON, but got {given!r:.60}")
