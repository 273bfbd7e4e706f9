"""Reading a field on a rectangular grid, from xarray or from its files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nsb._spelling import cf
from nsb._util.errors import InputError
from nsb._util.names import shown
from nsb._util.stores import kind_of, reading

_MASKS = "land", "land_mask", "landmask", "land_binary_mask", "lsm"


class Gridded(NamedTuple):
    values: np.ndarray  # (time, x, y), with both places increasing
    x: np.ndarray
    y: np.ndarray
    times: np.ndarray | None
    names: tuple[str, str]  # of x and y
    units: tuple[str, str]  # of those two
    is_geographic: bool

    @property
    def seam(self) -> float | None:
        """The longitude opposite the grid's middle."""
        return float(self.x[0] + self.x[-1]) / 2 - 180 if self.is_geographic else None


def opened(data: Any, name: str) -> Any:
    """The Dataset or DataArray itself, or that in a file."""
    if not isinstance(data, str | os.PathLike):
        if not (hasattr(data, "dims") and hasattr(data, "coords")):
            raise InputError(f"{name} must come from xarray, or be a NetCDF file, but got {type(data).__name__}")
        return data
    path = Path(data).expanduser()
    with reading(path, name, "xarray"):
        import xarray

        if kind_of(path) != "xarray":
            raise InputError(f"{path} ({name}) is no NetCDF file or Zarr store")
        return xarray.load_dataset(path, engine="zarr" if path.is_dir() else None)


def variable(data: Any, stated: str | None, usual: Sequence[str], key: str) -> Any:
    """The one that is stated, or else the first whose name or standard name is among the `usual`."""
    names = list(map(str, data.data_vars))
    if stated is not None and stated not in names:
        raise InputError(f"{key}={stated} is not among the variables, which are {shown(names)}")
    marks = {name: (name.lower(), str(data[name].attrs.get("standard_name", ""))) for name in names}
    found = stated or next((name for each in usual for name in names if each in marks[name]), None)
    if found is None:
        raise InputError(f"none of the variables ({shown(names)}) has a usual name, such as {usual[0]}; state {key}")
    return data[found]


def gridded(array: Any) -> Gridded:
    label = f"the variable {array.name!r}" if array.name else "the grid"
    array = array.squeeze()
    # A coordinate may lie along a dimension of another name.
    lines = {str(name): each for name, each in array.coords.items() if each.ndim == 1}
    attributes = {name: each.attrs for name, each in lines.items()}
    x, y = (next(iter(cf.role(attributes, kind)), None) for kind in ("x", "y"))
    if x is None or y is None or lines[x].dims == lines[y].dims:
        raise InputError(
            f"{label} needs coordinates of one dimension each, such as lon and lat or x and y, but has "
            f"{shown(array.coords)}; interpolate a curved grid onto such a one"
        )
    dated = [name for name, each in lines.items() if each.dtype.kind in "mM"]
    time = next(iter(cf.role(attributes, "time") + dated), None)
    axes = [each for each in (time, x, y) if each is not None]
    dims = [lines[each].dims[0] for each in axes]
    if others := [each for each in array.dims if each not in dims]:
        raise InputError(f"{label} also varies along {shown(others)}; choose one level, as in .isel({others[0]}=0)")
    array = array.sortby(axes).transpose(*dims)
    for name in axes:
        values = array[name].values
        if not (values[1:] > values[:-1]).all():
            raise InputError(f"the coordinate {name!r} of {label} must have distinct values, with none missing")
    east, north = (array[name].values.astype(float) for name in (x, y))
    values = array.values.reshape(-1, len(east), len(north))
    is_geographic = cf.compass_of(x, attributes[x]) == "lon"
    if is_geographic and np.ptp(east) < 360 and (gaps := np.diff(east)).max() > 180:  # a region across the seam
        beyond = int(gaps.argmax()) + 1
        east, values = np.r_[east[beyond:], east[:beyond] + 360], np.roll(values, -beyond, 1)
    units = str(attributes[x].get("units", "")), str(attributes[y].get("units", ""))
    return Gridded(values, east, north, None if time is None else array[time].values, (x, y), units, is_geographic)


def read_mask(data: Any, stated: str | None, name: str) -> Gridded:
    """True where a value is not 0, or is missing."""
    data = opened(data, name)
    if hasattr(data, "data_vars"):
        only = next(iter(data.data_vars)) if len(data.data_vars) == 1 else None
        data = variable(data, stated or only, _MASKS, "variable")
    grid = gridded(data)
    if grid.times is not None:
        raise InputError(f"{name} varies with time; choose one time, as in .isel(time=0)")
    if grid.values.dtype.kind not in "biuf" or not np.isin(np.nan_to_num(grid.values), (0, 1)).all():
        raise InputError(f"{name} must hold only true and false, or 1 and 0; compare it first, as in height > 0")
    if grid.values.dtype.kind == "f" and np.isnan(grid.values).any() and (grid.values == 1).any():
        raise InputError(
            f"{name} has both 1 and missing values, so it is unclear which is meant; make it true or false"
        )
    return grid._replace(values=grid.values != 0)
