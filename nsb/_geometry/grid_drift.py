"""A drift that is read from a file of velocities."""

import math
import re
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from nsb._geometry.coasts import Mask
from nsb._geometry.coordinates import checked_coordinates
from nsb._geometry.currents import Currents
from nsb._geometry.grids import Gridded, gridded, opened, variable
from nsb._geometry.wall import Wall
from nsb._spelling import cf
from nsb._spelling.labels import SECONDS, unit_called
from nsb._util.arrays import as_number
from nsb._util.errors import InputError

_DEGREE = 111_195.0  # metres, on a sphere of the Earth's mean radius
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"cm": 0.01, "centimeter": 0.01, "centimetre": 0.01, "mm": 1e-3}
_SPEED = re.compile(r"([a-z_]+)(?: */ *([a-z]+)| per ([a-z]+)|[ .*]+([a-z]+)(?:\^|\*\*)?-1)")
_POLAR = 0.01  # the least cosine of a latitude
_STANDARD = "{}ward_sea_water_velocity", "surface_{}ward_sea_water_velocity", "{}ward_wind"
_U = ["u", "uo", "water_u", "ugos", "u10", "x_sea_water_velocity", *(each.format("east") for each in _STANDARD)]
_V = ["v", "vo", "water_v", "vgos", "v10", "y_sea_water_velocity", *(each.format("north") for each in _STANDARD)]


class GridDrift:
    """Currents or winds on a rectangular grid, as a prior's drift. It is saved with a bridge.

    It is linear between the grid's points and times, and constant beyond its border. Velocities with CF's `units`, such
    as m s-1, are converted to the grid's own coordinates per unit of time. Those with none are taken as they are.

    Args:
        data: An xarray Dataset or a NetCDF file. Its coordinates are lon and lat, or x and y, and perhaps a time.
        u: The variable of the eastward velocity, if it has no usual name or standard name.
        v: That of the northward one.
        time_unit: That of the problem: seconds, minutes, hours, days or weeks. By default its clock's, or else days.
        start: The file's date or time at which the problem begins. By default its clock's date, or else the first.
        coordinates: The indices or names of the problem's two coordinates, if their names do not tell.

    >>> import xarray
    >>> east = xarray.DataArray([[1.0, 1.0], [1.0, 1.0]], {"lat": [0, 60], "lon": [0, 10]}, attrs={"units": "m s-1"})
    >>> currents = nsb.GridDrift(xarray.Dataset({"u": east, "v": east}), time_unit="days")
    >>> currents(torch.zeros(1), torch.tensor([[5.0, 60.0]])).numpy().round(2)
    array([[1.55, 0.78]], dtype=float32)
    """

    def __init__(
        self,
        data: Any,
        u: str | None = None,
        v: str | None = None,
        *,
        time_unit: str | None = None,
        start: Any = None,
        coordinates: Any = None,
    ) -> None:
        data = opened(data, "data")
        if not hasattr(data, "data_vars"):
            raise InputError("data must be a Dataset with both velocities, but got a DataArray")
        if time_unit is not None and unit_called(str(time_unit)) is None:
            raise InputError(f"time_unit must be one of {list(SECONDS)}, but got {time_unit!r}")
        arrays = variable(data, u, _U, "u"), variable(data, v, _V, "v")
        east, north = map(gridded, arrays)
        if east.values.shape != north.values.shape or not all(map(np.array_equal, east[1:3], north[1:3])):
            raise InputError("the two velocities lie on different grids; interpolate one onto the other's")
        units = [str(each.attrs.get("units", "")).strip().lower() for each in arrays]
        if bool(units[0]) != bool(units[1]):
            raise InputError(
                f"only one of the two velocities has units, {units[0] or units[1]!r}; give both or neither"
            )
        speeds = [_converted(east, units[0], axis=0), _converted(north, units[1], axis=1)]
        velocities = np.stack(speeds, -1, dtype=np.float32)
        missing = np.asarray(~np.isfinite(velocities).all(-1))
        if missing.all((1, 2)).any():
            raise InputError("the velocities are missing everywhere" + " at one of their times" * (len(missing) > 1))

        times, kind = _times(east.times)
        self.currents = Currents(
            velocities=torch.from_numpy(_filled(velocities, missing)),
            per_second=bool(units[0]),
            land=torch.from_numpy(missing.all(0)),
            x=torch.tensor(east.x),
            y=torch.tensor(east.y),
            seam=east.seam,
            axes=east.names,
            times=times,
            kind=kind,
            start=None if start is None or east.times is None else _moment(start, kind, east.times),
            time_unit=time_unit and unit_called(str(time_unit)),
            coordinates=checked_coordinates(coordinates, 2),
        )

    def __repr__(self) -> str:
        times, x, y, _ = self.currents.velocities.shape
        return f"GridDrift({x} × {y} points{f' at {times} times' if times > 1 else ''})"

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return self.currents.at(t, x)

    def coast(self, absorbing: bool = True, tolerance: float | None = None) -> Wall:
        """The wall around the cells whose velocities are missing at every time.

        >>> import xarray
        >>> east = xarray.DataArray([[1.0, None], [1.0, None]], {"y": [0, 1], "x": [0, 1]}).astype(float)
        >>> nsb.GridDrift(xarray.Dataset({"u": east, "v": east})).coast().distance(0, [[0.25, 0.5]]).tolist()
        [0.25]
        """
        own = self.currents
        if not own.land.any():
            raise InputError("the currents have no coast, since none of their values is missing")
        wall = Wall(Mask(own.x, own.y, own.land, own.seam), absorbing, tolerance=tolerance, coordinates=own.coordinates)
        wall.axes = tuple(own.axes)
        return wall


def drift_of(currents: Currents) -> GridDrift:
    drift = GridDrift.__new__(GridDrift)
    drift.currents = currents
    return drift


def pack_currents(drift: GridDrift) -> dict[str, Any]:
    return {each.name: getattr(drift.currents, each.name) for each in fields(Currents) if each.init}


def _converted(grid: Gridded, units: str, axis: int) -> np.ndarray:
    """In the grid's own coordinate per second, if the velocity has `units`."""
    values = grid.values.astype(np.float32)
    if not units:
        return values
    if units in ("kt", "kts", "knot", "knots"):
        values, units = values * 1.852, "km/h"
    found = _SPEED.fullmatch(units)
    length, time = (found[1].removesuffix("s"), found[2] or found[3] or found[4]) if found else ("", "")
    seconds = 1 if time == "s" else SECONDS.get(unit_called(time) or "")
    if seconds and length.startswith("deg") and grid.is_geographic:
        return values / seconds
    if not seconds or length not in _METRES:
        raise InputError(
            f"the velocities have the units {units!r}, which are no speed such as 'm s-1' or 'degrees/day'"
        )
    metres: Any
    if grid.is_geographic:
        metres = _DEGREE * (np.cos(np.radians(grid.y)).clip(min=_POLAR) if axis == 0 else 1)
    elif (metres := _METRES.get(grid.units[axis].strip().lower().removesuffix("s"))) is None:
        raise InputError(
            f"the velocities are in {units!r}, but the coordinate {grid.names[axis]!r} has no units of length; "
            "give it some, such as 'km'"
        )
    return values * (_METRES[length] / seconds / metres)


def _filled(velocities: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The land takes the nearest water's velocity, so that the current does not slacken in the last half of a cell."""
    nearest = None
    for k, gaps in enumerate(missing):
        if nearest is None or (gaps != missing[k - 1]).any():
            nearest = tuple(distance_transform_edt(gaps, return_distances=False, return_indices=True))
        velocities[k] = velocities[k][nearest]
    return velocities


def _times(values: np.ndarray | None) -> tuple[Tensor | None, str]:
    """As numbers, or in seconds if their kind is "date" or "duration"."""
    if values is None:
        return None, "number"
    if values.dtype.kind in "iuf":
        return torch.tensor(values.astype(float)), "number"
    if values.dtype.kind == "O" and hasattr(values[0], "calendar"):
        values = np.array([cf.since_1970(each) for each in values])
    elif values.dtype.kind not in "mM":
        raise InputError(f"the times of the currents must be numbers or dates, but got {values[0]!r}")
    dated = values.dtype.kind == "M"
    elapsed = values - np.datetime64(0, "s") if dated else values
    return torch.tensor(elapsed / np.timedelta64(1, "s")), "date" if dated else "duration"


def _moment(start: Any, kind: str, times: np.ndarray) -> float:
    if kind == "number":
        return as_number(start, "start")
    try:
        if times.dtype.kind == "O":  # in the file's own calendar
            date = np.datetime64(str(start), "s").item()
            own = times[0].replace(year=date.year, month=date.month, day=date.day, hour=date.hour, minute=date.minute)
            return float(cf.since_1970(own) / np.timedelta64(1, "s"))
        elapsed = np.datetime64(str(start), "s") - np.datetime64(0, "s") if kind == "date" else np.timedelta64(start)
        if math.isfinite(seconds := float(elapsed / np.timedelta64(1, "s"))) and not isinstance(start, int | float):
            return seconds
    except (TypeError, ValueError):
        pass
    raise InputError(f"start must be a {kind}, as the times of the currents are, but got {start!r}")
