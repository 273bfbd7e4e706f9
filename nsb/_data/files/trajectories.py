"""Tracks as NetCDF or Zarr: arrays of trajectory by observation, as OceanParcels and OpenDrift write them."""

import importlib.util
import json
import os
import re
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from nsb._data.files import limits
from nsb._data.files.cf_values import as_column, masked
from nsb._data.files.formats import NETCDF
from nsb._data.files.sheet import Sheet
from nsb._spelling.names import compass
from nsb._util.errors import InputError
from nsb._util.names import fold

_ZARR = (".zgroup", "zarr.json")
_TRAJECTORY = re.compile(r"traj|particle|track|drifter|^p_?id$", re.IGNORECASE)


class Trajectories(NamedTuple):
    """A row for each observation that has a position, and the names of the columns that have a role."""

    sheet: Sheet
    ids: list[str]
    clocks: list[str]
    names: list[str]


def is_trajectories(file: Any) -> bool:
    if not isinstance(file, str | os.PathLike):
        return isinstance(file, getattr(sys.modules.get("xarray"), "Dataset", ()))
    path = Path(os.path.expanduser(file))
    try:
        if not path.is_file():
            return any((path / name).is_file() for name in _ZARR)
        with path.open("rb") as stream:
            return stream.read(4) in NETCDF
    except (OSError, ValueError):  # the reader of tables says why
        return False


def read_trajectories(file: Any, ids: list[str], clocks: list[str], names: list[str] | None, keys: Any) -> Trajectories:
    """The defaults of problem.id, problem.time and problem.columns give way to the file's own."""
    if not isinstance(file, str | os.PathLike):
        return _flattened("the dataset", file, ids, clocks, names, keys)
    path = Path(os.path.expanduser(file))
    try:
        with warnings.catch_warnings(action="ignore"), _opened(path) as data:
            return _flattened(str(path), data, ids, clocks, names, keys)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"{path} (problem.file) cannot be read: {str(error) or type(error).__name__}") from error


def _opened(path: Path) -> Any:
    kind, library = ("Zarr", "zarr") if path.is_dir() else ("NetCDF", "netCDF4")
    for module in ("xarray", library):
        if importlib.util.find_spec(module) is None:
            raise InputError(f"{path} is {kind}, which needs {module}; install it with pip install 'nsb[xarray]'")
    import xarray

    raw: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "create_default_indexes": False}
    if kind == "NetCDF":
        return xarray.open_dataset(path.absolute(), engine="netcdf4", **raw)
    for metadata in (*path.glob("*/.zarray"), *path.glob("*/zarr.json")):
        if re.search(r'"(id|name)": "[\w.]*pickle"', json.dumps(json.loads(metadata.read_bytes()))):
            raise InputError(f"{metadata.parent} is pickled, and nsb unpickles nothing; save it as numbers or text")
    return xarray.open_dataset(path.absolute(), engine="zarr", consolidated=False, **raw)


def _flattened(
    file: str, data: Any, ids: list[str], clocks: list[str], names: list[str] | None, keys: Any
) -> Trajectories:
    dims = _dimensions(file, data)
    sizes = {dim: data.sizes[dim] for dim in dims}
    limits.check(file, sizes[dims[0]] * sizes[dims[1]], limits.ROWS, "rows")
    variables = {str(name): each for name, each in data.variables.items() if each.ndim and set(each.dims) <= set(dims)}
    if ids == ["id"] and (label := _label(variables, dims[0])):
        ids = [label]
    elif ids == ["id"] and "id" not in variables:
        ids, variables[dims[0]] = [dims[0]], type(next(iter(variables.values())))(dims[0], np.arange(sizes[dims[0]]))
    if clocks == ["t"] and "t" not in variables:
        clocks = [name for name, each in variables.items() if _is(name, each, "time")][:1] or clocks
    names = names or _coordinates(file, variables)

    timed = {fold(name) for name in (*clocks, keys.event_time) if name}
    placed = {fold(name) for name in names}
    state = fold(keys.event or "status")
    worded = set() if any(str(each).isdigit() for each in np.atleast_1d(keys.death_values)) else {state}
    wanted = timed | placed | {state, *map(fold, ids)}
    used = {name: each for name, each in variables.items() if fold(name) in wanted}
    limits.check_shape(file, sizes[dims[0]] * sizes[dims[1]], len(used))
    values = {name: masked(each.set_dims(sizes).transpose(*dims)) for name, each in used.items()}
    # A height or a property may run on where the place on the map is padding.
    places = [name for name in values if fold(name) in placed]
    places = [name for name in places if compass(name)] or places
    rows = np.flatnonzero(~np.all([np.ma.getmaskarray(values[name]) for name in places], axis=0)) if places else [0]
    if not len(rows):
        raise InputError(f"{file} has no position: {', '.join(places)} hold only fill values")
    columns = [
        as_column(values[name][rows], each.attrs, fold(name) in timed, fold(name) in worded)
        if name in used
        else pa.nulls(len(rows))
        for name, each in variables.items()
    ]
    note = f"{file}: the rows count along {dims[1]}, {sizes[dims[1]]:,} for each {dims[0]}, and padding is skipped."
    sheet = Sheet(file, list(variables), [pa.chunked_array([each]) for each in columns], notes=[note])
    sheet.row_numbers = np.add(rows, 1)
    return Trajectories(sheet, ids, clocks, names)


def _dimensions(file: str, data: Any) -> tuple[str, str]:
    """That of the trajectories, and that of their observations."""
    pairs = Counter(each.dims for each in data.variables.values() if each.ndim == 2)
    if not pairs:
        raise InputError(
            f"{file} must hold arrays of trajectory by observation, but no variable has two dimensions; its "
            f"dimensions are {dict(data.sizes)}"
        )
    first, second = max(pairs, key=lambda pair: (any(_TRAJECTORY.search(str(dim)) for dim in pair), pairs[pair]))
    swapped = first in ("time", "obs") or (_TRAJECTORY.search(str(second)) and not _TRAJECTORY.search(str(first)))
    return (second, first) if swapped else (first, second)


def _label(variables: dict[str, Any], dim: str) -> str | None:
    declared = [name for name, each in variables.items() if each.attrs.get("cf_role") == "trajectory_id"]
    return next((name for name in (*declared, "trajectory", "id", dim) if name in variables), None)


def _is(name: str, variable: Any, standard_name: str) -> bool:
    return standard_name in (fold(name), variable.attrs.get("standard_name"))


def _coordinates(file: str, variables: dict[str, Any]) -> list[str]:
    """The place on the map, and the depth if it varies. A model writes many other variables."""
    moving = {name: each for name, each in variables.items() if each.ndim == 2}

    def find(*aliases: str) -> list[str]:
        return [name for alias in aliases for name, each in moving.items() if _is(name, each, alias)][:1]

    names = find("lon", "longitude", "x") + find("lat", "latitude", "y")
    if not names:
        raise InputError(f"{file} has no lon and lat, or x and y; set problem.columns to some of {list(moving)}")
    return names + [name for name in find("z", "depth") if len(np.unique(masked(moving[name]).compressed())) > 1]
