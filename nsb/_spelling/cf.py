"""What the CF conventions say of a variable, in NetCDF, Zarr or Parquet: its role, its flags and its units of time."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsb._spelling.labels import SECONDS, unit_called
from nsb._spelling.names import compass
from nsb._util.errors import InputError
from nsb._util.names import fold

Attributes = Mapping[str, Any]

_EAST = ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee")
_NORTH = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")
_NUMBERED = re.compile(r"(?<![\w.])(-?\d+) *(?:[:=]| - ) *")
_SIGNS = {
    "id": ("trajectory_id",),
    "time": ("time", "t", "since"),
    "x": ("lon", "longitude", "x", *_EAST, "projection_x_coordinate"),
    "y": ("lat", "latitude", "y", *_NORTH, "projection_y_coordinate"),
    "z": ("z", "depth"),
}
_SHORT = {"s": 1, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "us": 1e-6, "microsecond": 1e-6}
_SHORT |= {"ns": 1e-9, "nanosecond": 1e-9}
_DAYS = {"year": 365.242198781, "yr": 365.242198781, "month": 365.242198781 / 12, "common_year": 365, "leap_year": 366}


def role(variables: Mapping[str, Attributes], kind: str) -> list[str]:
    """The variable that is the id, the time, x, y or z, by its name or else by its attributes; or none."""

    def marks(own: Attributes) -> str:
        return " ".join(str(own.get(key, "")) for key in ("cf_role", "standard_name", "axis", "units"))

    named = [name for sign in _SIGNS[kind] for name in variables if fold(name) == sign]
    marked = [name for sign in _SIGNS[kind] for name, own in variables.items() if sign in fold(marks(own)).split()]
    return (named + marked)[:1]


def compass_of(name: str, attributes: Attributes) -> str | None:
    """`lon` or `lat`, if a variable's name, units or standard name says so."""
    said = {fold(str(attributes.get(key, ""))) for key in ("units", "standard_name")}
    kinds = {"lon": {"longitude", *_EAST}, "lat": {"latitude", *_NORTH}}
    return compass(name) or next((kind for kind, signs in kinds.items() if said & signs), None)


def meanings(attributes: Attributes) -> dict[float, str] | None:
    """The word for each value of a flag. None if `flag_meanings` and `flag_values` do not fit each other.

    Beside CF's list of words, the meanings may be parted by commas, or numbered as in "0: waiting, 2: afloat".
    """
    listed = [_text(each) for each in np.ravel(attributes.get("flag_meanings", []))]
    text = ",".join(listed).strip("[]{} ").replace('"', "").replace("'", "")
    if len(numbered := _NUMBERED.split(text)[1:]) > 1:
        words = [each.strip(" ,;\n") for each in numbered[1::2]]
        return dict(zip(map(float, numbered[::2]), words, strict=True))
    values = re.findall(r"-?\d+(?:\.\d*)?", " ".join(map(_text, np.ravel(attributes.get("flag_values", [])))))
    if not text or not values:
        return {}
    for separator in (r"[\s,;]+", r"\s*[,;]\s*"):
        if len(words := re.split(separator, text.strip(" ,;\n"))) == len(values):
            return dict(zip(map(float, values), words, strict=True))
    return None


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def decoded(numbers: np.ndarray, attributes: Attributes, where: str) -> np.ndarray | None:
    """As dates, or as durations if the origin is no real date. None if the units are not of time."""
    import cftime

    units, calendar = str(attributes.get("units", "")).strip(), fold(str(attributes.get("calendar", "standard")))
    unit, *origin = re.split(r"\s+(?:since|after|from|ref)\s+|\s*@\s*", units, maxsplit=1, flags=re.IGNORECASE)
    unit, days = fold(unit), _DAYS | ({"year": 360, "month": 30} if calendar == "360_day" else {})
    known = _SHORT | {name: 86_400 * length for name, length in days.items() if origin}
    seconds = SECONDS.get(unit_called(unit) or "") or known.get(unit) or known.get(unit.removesuffix("s"))
    if seconds is None and origin:
        raise InputError(f"{where} has the units {units!r}, which are no CF units of time, such as 'hours since ...'")
    if seconds is None:
        return None
    elapsed = (numbers * (seconds * 1e6)).round().astype("m8[us]")
    try:
        zero = cftime.num2date(0, f"days since {''.join(origin)}", calendar)
    except (ValueError, TypeError):
        return elapsed
    real = calendar in ("standard", "gregorian", "proleptic_gregorian")
    return elapsed + since_1970(zero) + (np.datetime64(0, "us") if real else 0)


def since_1970(date: Any) -> np.timedelta64:
    """Of a cftime date, in its own calendar."""
    return np.timedelta64(date - date.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0))
