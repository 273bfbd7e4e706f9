"""NetCDF or Zarr as a Sheet, in each of CF's layouts of trajectories: one alone, multidimensional, or ragged."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nsb._data.files import cf, limits
from nsb._data.files.sheet import Sheet
from nsb._data.files.stores import reading
from nsb._spelling.names import EVENT, compass
from nsb._util.errors import InputError
from nsb._util.names import fold

_TRAJECTORY = re.compile(r"traj|particle|track|drifter|^p_?id$", re.IGNORECASE)
# What netCDF leaves in unwritten cells, and Parcels, xarray and R in padding, with or without a _FillValue.
_LEAST_FLOAT_FILL = 9e36
_INTEGER_FILLS = (-(2**31), -(2**31) + 1, 2**31 - 1, 2**32 - 1, -(2**63), -(2**63) + 2, 2**63 - 1)


def read_trajectories(file: Any, key: str, names: Collection[str], others: Collection[str]) -> Sheet:
    """A row for each observation that has a position, in the coordinates `names` or else in the file's own.

    Only the variables that have a role, are named or may be flags are loaded. One is always marked as the id.
    """
    if not isinstance(file, str | os.PathLike):
        return _flattened("the dataset", file, names, others)
    path = Path(os.path.expanduser(file))
    with reading(path, key, "xarray", "zarr" if path.is_dir() else "netCDF4"):
        import xarray

        how: dict[str, Any] = {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
        how |= {"decode_times": False, "decode_timedelta": False, "create_default_indexes": False}
        with xarray.open_dataset(path.absolute(), **how) as data:
            return _flattened(str(path), data, names, others)


def _flattened(file: str, data: Any, names: Collection[str], others: Collection[str]) -> Sheet:
    variables = {str(name): each for name, each in data.variables.items()}
    places = _places(file, variables, set(map(fold, names)))
    dims = variables[places[0]].dims
    limits.check(file, variables[places[0]].size, limits.ROWS, "rows")
    # A height or a property may run on where the place on the map is padding.
    places = [name for name in places if compass(name)] or places
    rows = np.flatnonzero(~np.all([_gaps(variables[name].transpose(*dims).values.ravel()) for name in places], axis=0))
    if not len(rows):
        raise InputError(f"{file} has no position: {', '.join(places)} hold only fill values")
    index = dict(zip(dims, np.unravel_index(rows, variables[places[0]].shape), strict=True))
    instance = _instance(file, variables, index)
    variables = {name: each for name, each in variables.items() if each.ndim and set(each.dims) <= set(index)}
    attributes = {name: each.attrs for name, each in sorted(variables.items(), key=lambda item: -item[1].size)}
    wanted = {*map(fold, (*names, *others))}
    roles = {name for kind in ("time", "x", "y", "z") for name in cf.role(attributes, kind)}
    labels = (*cf.role(attributes, "id"), "trajectory", "id", instance)
    label = next((name for name in labels if name in variables), None)
    used = [name for name in variables if fold(name) in wanted or name in (*roles, label) or EVENT.search(name)]
    limits.check_shape(file, len(rows), len(used))
    columns = dict.fromkeys(variables, pa.nulls(len(rows)))
    for name in used:
        columns[name] = _column(variables[name].values[tuple(index[dim] for dim in variables[name].dims)])
    if label is None:
        columns[label := instance or "trajectory"] = pa.array(index.get(instance, 0 * rows))
    attributes[label] = {"cf_role": "trajectory_id"}
    note = f"{file}: the rows count along {' and then '.join(dims[::-1])}, and padding is skipped."
    sheet = Sheet(file, list(columns), [pa.chunked_array([each]) for each in columns.values()], notes=[note])
    sheet.row_numbers, sheet.attributes = rows + 1, attributes
    for name in cf.role(attributes, "time"):
        sheet = sheet.without(np.array(columns[name].is_null()), "with no time")
    return sheet


def _places(file: str, variables: dict[str, Any], wanted: set[str]) -> list[str]:
    """The coordinates, whose dimensions are those of the observations. A second sensor may have others."""
    lasting = {each.dims for each in variables.values() if "sample_dimension" in each.attrs}
    for ndim in (2, 1):
        tier = {name: each.attrs for name, each in variables.items() if each.ndim == ndim and each.dims not in lasting}
        if found := [name for name in tier if fold(name) in wanted] or cf.role(tier, "x") + cf.role(tier, "y"):
            return [name for name in found if set(variables[name].dims) == set(variables[found[0]].dims)]
    raise InputError(f"{file} has no lon and lat, or x and y; set problem.columns to some of {list(variables)}")


def _instance(file: str, variables: dict[str, Any], index: dict[str, np.ndarray]) -> str | None:
    """The dimension of the trajectories, if there is one. For a ragged array it is added to the rows' `index`."""
    first, *second = index
    if second:
        ids = [each.dims for each in variables.values() if each.attrs.get("cf_role") == "trajectory_id"]
        return max(index, key=lambda dim: ((dim,) in ids, bool(_TRAJECTORY.search(dim)), dim not in ("time", "obs")))
    size = next(each.sizes[first] for each in variables.values() if first in each.dims)
    for name, each in variables.items():
        if each.dims == (first,) and (dim := each.attrs.get("instance_dimension")):
            if _gaps(owners := each.values[index[first]]).any():
                raise InputError(f"{file} is an indexed ragged array, but {name} gives some positions no trajectory")
            index[dim] = owners.astype(int)
            return dim
        if each.attrs.get("sample_dimension", first if fold(name) in ("rowsize", "row_size") else None) == first:
            ends = np.where(_gaps(each.values), 0, each.values).cumsum()
            if not index[first][-1] < ends[-1] <= size:
                raise InputError(f"{file} is a ragged array of {size:,} observations, but {name} sums to {ends[-1]:,}")
            index[each.dims[0]] = np.searchsorted(ends, index[first], side="right")
            return each.dims[0]
    return first if _TRAJECTORY.search(first) else None


def _gaps(values: np.ndarray) -> np.ndarray:
    """xarray has already turned the declared fill values into NaN."""
    if values.dtype.kind == "f":
        return ~(abs(values) < np.float64(_LEAST_FLOAT_FILL)) | (values == _INTEGER_FILLS[0])
    return np.isin(values, _INTEGER_FILLS) if values.dtype.kind in "iu" else pd.isna(values)


def _column(values: np.ndarray) -> pa.Array:
    gaps = _gaps(values)
    if hasattr(values[gaps.argmin()], "calendar"):  # a model's own, in which only differences matter
        values = np.array([None if pd.isna(each) else cf.since_1970(each) for each in values], "m8[us]")
    if values.dtype.kind in "mM":
        return pa.array(values.astype(f"{values.dtype.kind}8[us]"), mask=gaps)
    if values.dtype.kind in "OSUT":
        return pa.array([each.decode() if isinstance(each, bytes) else str(each) for each in values], mask=gaps)
    values = np.where(gaps, 0, values).astype(values.dtype.newbyteorder("="))
    if values.dtype.kind == "f" and (abs(values) < 2**53).all() and not (values % 1).any():
        values = values.astype(np.int64)  # masking makes floats of ids
    return pa.array(values, mask=gaps)
