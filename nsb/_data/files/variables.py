"""The values of a NetCDF or Zarr variable. xarray masks and unpacks them, but for what is added here."""

import importlib.util
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nsb._spelling import cf
from nsb._util.names import fold

# What Parcels, xarray and R leave in padding without declaring it.
_LEAST_FLOAT_FILL = 9e36
_INTEGER_FILLS = (-(2**31), -(2**31) + 1, 2**31 - 1, 2**32 - 1, -(2**63), -(2**63) + 2, 2**63 - 1)


def attributes_of(variable: Any) -> dict[str, Any]:
    """With their names in lower case, and netCDF's enumerations as CF's flags."""
    own = {fold(str(key)): value for key, value in variable.attrs.items()}
    metadata: Any = _stored_type(variable).metadata or {}
    if enumeration := metadata.get("enum"):
        own = {"flag_meanings": list(enumeration), "flag_values": list(enumeration.values())} | own
    return own


def unwritten(variable: Any, values: np.ndarray) -> np.ndarray:
    """Which of the variable's `values` are fill values."""
    if values.dtype.kind not in "fiu":
        return pd.isna(values)
    if values.dtype.kind == "f":
        gaps = ~(abs(values) < np.float64(_LEAST_FLOAT_FILL)) | (values == _INTEGER_FILLS[0])
    else:
        gaps = np.isin(values, _INTEGER_FILLS)
    fill = _default_fill(variable)
    return gaps if fill is None else gaps | (_as_stored(variable, values) == fill)


def out_of_range(variable: Any, values: np.ndarray) -> np.ndarray:
    """Which `values` lie outside `valid_range`. For packed values it is packed too, unless it is written as floats."""
    own = attributes_of(variable)
    if values.dtype.kind not in "fiu" or not own.keys() & {"valid_range", "valid_min", "valid_max"}:
        return np.zeros(values.shape, bool)
    stated = own.get("valid_range", [own.get("valid_min"), own.get("valid_max")])
    bounds = stated.replace(",", " ").split() if isinstance(stated, str) else list(np.ravel(stated))
    if len(bounds) != 2:
        return np.zeros(values.shape, bool)
    outside = np.zeros(values.shape, bool)
    for bound, beyond in zip(bounds, (np.less, np.greater), strict=True):
        if bound is not None:
            own_units = _as_stored(variable, values) if np.asarray(bound).dtype.kind in "iu" else values
            outside |= beyond(own_units, float(bound))
    return outside


def as_column(variable: Any, values: np.ndarray) -> pa.Array:
    gaps = unwritten(variable, values) | out_of_range(variable, values)
    if hasattr(values[gaps.argmin()], "calendar"):  # a model's own, in which only differences matter
        values = np.array([None if pd.isna(each) else cf.since_1970(each) for each in values], "m8[us]")
    if values.dtype.kind in "mM":
        return pa.array(values.astype(f"{values.dtype.kind}8[us]"), mask=gaps)
    if values.dtype.kind in "OSUT":
        text = [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values]
        return pa.array(text, mask=gaps)
    values = np.where(gaps, 0, values).astype(values.dtype.newbyteorder("="))
    if values.dtype.kind == "f" and (abs(values) < 2**53).all() and not (values % 1).any():
        values = values.astype(np.int64)  # masking makes floats of ids
    return pa.array(values, mask=gaps)


def _stored_type(variable: Any) -> np.dtype:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _as_stored(variable: Any, values: np.ndarray) -> np.ndarray:
    """Before xarray unpacked them."""
    if not variable.encoding.keys() & {"scale_factor", "add_offset"}:
        return values
    packed = (values.astype(float) - variable.encoding.get("add_offset", 0)) / variable.encoding.get("scale_factor", 1)
    return packed.round() if _stored_type(variable).kind in "iu" else packed


def _default_fill(variable: Any) -> int | None:
    """What netCDF leaves in the unwritten cells of whole numbers that declare no fill. Bytes may use every value."""
    stored = _stored_type(variable)
    declared = variable.encoding.get("_FillValue") is not None
    if declared or stored.kind not in "iu" or stored.itemsize == 1 or not importlib.util.find_spec("netCDF4"):
        return None
    import netCDF4

    fill = int(netCDF4.default_fillvals[stored.str[1:]])
    return fill % 256**stored.itemsize if fold(str(variable.encoding.get("_Unsigned"))) == "true" else fill
