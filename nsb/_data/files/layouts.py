"""Which observations of a NetCDF or Zarr file form a track."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from nsb._data.files.variables import attributes_of, unwritten
from nsb._util.errors import InputError
from nsb._util.names import fold

Index = dict[str, np.ndarray]  # for each dimension, each row's position along it

_OF_TRACKS = re.compile(r"(?i)traj|particle|(?<!along.)track|drifter|storm|float|buoy|parcel|animal|(^|_)p?id$")
_OF_STEPS = re.compile(r"(?i)time|obs|step|frame|record|instance")
_ROW_SIZE = ("rowsize", "row_size")
_STRAYS = 0.01  # the share of steps that may go the wrong way


def is_of_tracks(dimension: str) -> bool:
    return bool(_OF_TRACKS.search(dimension)) and not _OF_STEPS.search(dimension)


def ragged_dimensions(file: str, variables: dict[str, Any], index: Index, guess: bool) -> Index:
    """The dimensions to which a ragged array assigns its rows: that of the tracks, or that of the times of output.

    With `guess`, whole numbers that sum to the number of rows count them, though no attribute says so.
    """
    ((rows, positions),) = index.items()
    size = next(each.sizes[rows] for each in variables.values() if rows in each.dims)
    found: Index = {}
    guessed: Index = {}
    for name, each in variables.items():
        own = attributes_of(each)
        if each.dims == (rows,) and "instance_dimension" in own:
            owners = each.values[positions]
            if unwritten(each, owners).any():
                raise InputError(f"{file} is an indexed ragged array, but {name} gives some positions no trajectory")
            found[_dimension(str(own["instance_dimension"]), variables)] = owners.astype(int)
        elif each.ndim == 1 and each.dims != (rows,) and each.dtype.kind in "iuf":
            counts = np.where(unwritten(each, each.values), 0, each.values)
            ends = counts.cumsum()
            groups = np.searchsorted(ends, positions, side="right")
            if fold(str(own.get("sample_dimension", rows if fold(name) in _ROW_SIZE else ""))) == fold(rows):
                if not positions[-1] < ends[-1] <= size:
                    total = f"{name} sums to {ends[-1]:,.0f}"
                    raise InputError(f"{file} is a ragged array of {size:,} observations, but {total}")
                found[each.dims[0]] = groups
            elif name not in each.dims and counts.sum() == size and counts.min() >= 0 and not (counts % 1).any():
                guessed[each.dims[0]] = groups
    return found or (guessed if guess else {})


def _dimension(name: str, variables: dict[str, Any]) -> str:
    dimensions = {fold(dim): dim for each in variables.values() for dim in each.dims}
    return dimensions.get(fold(name), name)


def track_dimension(file: str, dims: Collection[str], placed: np.ndarray, time: Any) -> str:
    """Of two dimensions. `placed` marks the cells that have a position, and `time` is a variable or None.

    Time runs along a track. Where it runs both ways, the names or the padding may tell.
    """
    first, second = dims
    times = _times(time, dims, placed)
    signs = [
        (_runs(times.T), _runs(times)),
        (is_of_tracks(first), is_of_tracks(second)),
        (bool(_OF_STEPS.search(second)), bool(_OF_STEPS.search(first))),
        (_is_padded(placed), _is_padded(placed.T)),
    ]
    for by_first, by_second in signs:
        if by_first != by_second:
            return first if by_first else second
    raise InputError(
        f"{file} does not say whether its tracks lie along {first!r} or {second!r}; set problem.id to the dimension "
        "that has one entry for each track, or give it a variable with cf_role=trajectory_id"
    )


def _times(time: Any, dims: Collection[str], placed: np.ndarray) -> np.ndarray:
    """As numbers in the shape of `placed`, with NaN where there is none."""
    if time is None or time.dtype.kind not in "iufmM":
        return np.full(placed.shape, np.nan)
    values = time.set_dims(dict(zip(dims, placed.shape, strict=True))).values
    return np.where(placed & ~unwritten(time, values), values.astype(float), np.nan)


def _runs(times: np.ndarray) -> bool:
    """Whether the time goes one way down each column."""
    steps = np.diff(times, axis=0)
    forward, backward, known = (steps > 0).sum(), (steps < 0).sum(), np.isfinite(steps).sum()
    return bool(min(forward, backward) <= _STRAYS * known and max(forward, backward) > known / 2)


def _is_padded(placed: np.ndarray) -> bool:
    """Whether each row has its positions first, and then only gaps."""
    return not (placed[:, 1:] & ~placed[:, :-1]).any()
