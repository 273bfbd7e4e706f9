"""Which of a problem's coordinates a wall, a grid or a region lies in."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from nsb._spelling.names import compass
from nsb._util.errors import InputError
from nsb._util.names import positions

Coordinates = tuple[int | str, ...]


def checked_coordinates(given: Any, count: int | None) -> Coordinates | None:
    """So many indices or names, if the `count` is known."""
    if given is None:
        return None
    listed = list(given) if hasattr(given, "__iter__") and not isinstance(given, str) else [given]
    usable = all(isinstance(each, str | Integral) and not isinstance(each, bool) for each in listed)
    if not usable or not listed or len(set(listed)) != (count or len(listed)) or len(set(listed)) != len(listed):
        raise InputError(f"coordinates must be {count or 'some'} distinct indices or names, but got {given!r}")
    return tuple(each if isinstance(each, str) else int(each) for each in listed)


def indices(coordinates: Coordinates, columns: Sequence[str], what: str) -> tuple[int, ...]:
    found = []
    for each in coordinates:
        known = positions([each], columns) if isinstance(each, str) else [each] * (0 <= each < len(columns))
        if not known:
            raise InputError(f"{what} has the coordinate {each!r}, but the problem has {list(columns)}")
        found += known
    return tuple(found)


def map_axes(names: Sequence[str], columns: Sequence[str], what: str) -> tuple[int, ...]:
    """The columns of a map's two axes: those with its `names`, or the longitude and latitude, or the only two."""
    kinds = [compass(each) for each in columns]
    if names and (found := positions(names, columns)):
        return tuple(found)
    if "lon" in kinds and "lat" in kinds:
        return kinds.index("lon"), kinds.index("lat")
    if len(columns) != 2:
        raise InputError(
            f"{what} lies in a plane, but the problem has the columns {list(columns)}; "
            "say which two with coordinates=[0, 1]"
        )
    return 0, 1
