"""The values of one NetCDF or Zarr variable, by the CF conventions: fill values, units of time, and flags."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

# What netCDF leaves in unwritten cells, and Parcels and xarray in padding, with or without a _FillValue.
_LEAST_FLOAT_FILL = 9e36
_INTEGER_FILLS = (-(2**31) + 1, 2**31 - 1, 2**32 - 1, -(2**63), -(2**63) + 2, 2**63 - 1)
_MICROSECONDS = {"s": 1e6, "sec": 1e6, "second": 1e6, "min": 6e7, "minute": 6e7, "h": 3.6e9, "hour": 3.6e9}
_MICROSECONDS |= {"d": 8.64e10, "day": 8.64e10, "millisecond": 1e3, "microsecond": 1, "nanosecond": 1e-3}


def masked(variable: Any) -> np.ma.MaskedArray:
    """The values in one row. xarray has already turned the declared fill values into NaN."""
    values = np.asarray(variable.values).reshape(-1)
    gaps = pd.isna(values)
    if values.dtype.kind == "f":
        gaps |= abs(values) >= np.float64(_LEAST_FLOAT_FILL)
    if values.dtype.kind in "iu":
        gaps |= np.isin(values, _INTEGER_FILLS)
    return np.ma.masked_array(values, gaps)


def as_column(values: np.ma.MaskedArray, attributes: Mapping[str, Any], is_time: bool, in_words: bool) -> pa.Array:
    """With `in_words`, flags give way to their meanings."""
    gaps, plain = np.ma.getmaskarray(values), values.data
    if plain.dtype.kind in "mM":
        return pa.array(plain.astype(f"{plain.dtype.kind}8[us]"), mask=gaps)
    if plain.dtype.kind in "OSUT":
        return pa.array([each.decode() if isinstance(each, bytes) else str(each) for each in plain], mask=gaps)
    plain = np.where(gaps, 0, plain).astype(plain.dtype.newbyteorder("="))
    if is_time and (clock := _clock(attributes)):
        zero, step = clock
        return pa.array(zero + (plain.astype(float) * step).round().astype("m8[us]"), mask=gaps)
    meanings = str(attributes.get("flag_meanings", "")).split()
    flags = np.atleast_1d(attributes.get("flag_values", []))
    if in_words and meanings and len(meanings) == len(flags):
        distinct, index = np.unique(plain, return_inverse=True)
        words = dict(zip(flags.tolist(), meanings, strict=True))
        text = pa.array([words.get(each, f"{each:g}") for each in distinct.tolist()])
        return pa.DictionaryArray.from_arrays(pa.array(index.astype(np.int32), mask=gaps), text)
    if plain.dtype.kind == "f" and (abs(plain) < 2**53).all() and not (plain % 1).any():
        plain = plain.astype(np.int64)  # masking makes floats of ids
    return pa.array(plain, mask=gaps)


def _clock(attributes: Mapping[str, Any]) -> tuple[Any, float] | None:
    """The date or duration that 0 stands for, and the microseconds that 1 adds. None if the units are no time."""
    import xarray

    units = str(attributes.get("units", "")).strip()
    unit, since, _ = units.lower().partition(" since ")
    if (step := _MICROSECONDS.get(unit) or _MICROSECONDS.get(unit.removesuffix("s"))) is None:
        return None
    if not since:
        return np.timedelta64(0, "us"), step
    stated = {key: attributes[key] for key in ("units", "calendar") if key in attributes}
    zero = xarray.decode_cf(xarray.Dataset({"zero": ("i", [0], stated)}))["zero"].values[0]
    if not isinstance(zero, np.datetime64):  # a model's own calendar, in which only differences matter
        epoch = type(zero)(1970, 1, 1, has_year_zero=zero.has_year_zero)
        zero = np.datetime64(0, "us") + np.timedelta64(zero - epoch)
    return zero.astype("M8[us]"), step
