"""The readers' settings, checked once. Messages name them by their config keys."""

import codecs
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nsb._data.columns.missing import Codes
from nsb._data.files.formats import File, open_sheet
from nsb._data.files.sheet import Sheet
from nsb._util.errors import InputError
from nsb._util.names import fold

_UNITS = {"seconds": 1, "minutes": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}


@dataclass(frozen=True)
class Spelling:
    """What a file may leave ambiguous."""

    encoding: str | None
    decimal: str | None
    date_format: str | None
    time_unit: str

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"problem.decimal must be '.' or ',', but got {self.decimal!r}")
        if self.time_unit not in list(_UNITS):
            raise InputError(f"problem.time_unit must be one of {list(_UNITS)}, but got {self.time_unit!r}")
        try:
            codecs.lookup(str(self.encoding or "utf-8"))
        except LookupError:
            raise InputError(f"problem.encoding must name a text encoding, but got {self.encoding!r}") from None
        if self.date_format is not None and not _is_date_format(self.date_format):
            raise InputError(f"problem.date_format must be like '%d/%m/%Y %H:%M', but got {self.date_format!r}")

    def open(self, file: File, key: str, hints: Iterable[str]) -> Sheet:
        return open_sheet(file, key, {fold(hint) for hint in hints if not hint.isdigit()}, self.encoding, self.decimal)

    def in_units(self, elapsed: np.ndarray) -> np.ndarray:
        return elapsed / np.timedelta64(_UNITS[self.time_unit], "s") if elapsed.dtype.kind == "m" else elapsed

    def unit_of(self, times: np.ndarray) -> str | None:
        return self.time_unit if times.dtype.kind in "mM" else None


def _is_date_format(form: Any) -> bool:
    try:
        pd.to_datetime(["?"], format=form, errors="coerce")
    except (ValueError, TypeError, re.error):
        return False
    return "%" in form


def number(value: Any, key: str, rule: str, holds: Callable[[float], bool]) -> float:
    try:
        result = float(value)
    except (TypeError, ValueError):
        result = math.nan
    if isinstance(value, bool) or not math.isfinite(result) or not holds(result):
        raise InputError(f"problem.{key} must be {rule}, but got {value!r}")
    return result


def horizon_and_mass(horizon: Any, killed_mass: Any) -> tuple[float | None, float | None]:
    if horizon is not None:
        horizon = number(horizon, "horizon", "a positive number", lambda value: value > 0)
    if killed_mass is not None:
        killed_mass = number(killed_mass, "killed_mass", "between 0 and 1", lambda value: 0 <= value <= 1)
    return horizon, killed_mass


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def column_names(columns: Any, key: str = "columns") -> list[str] | None:
    if columns is None:
        return None
    names = [str(each) for each in listed(columns)]
    if not names or len(set(names)) < len(names):
        raise InputError(f"problem.{key} must list distinct column names, but got {names}")
    return names


def is_none(name: Any) -> bool:
    """Whether a key that names a column says that there is none. In a config, null only asks for the default."""
    return str(name).casefold() == "none"


def flag(value: Any, key: str) -> bool | None:
    if value not in (True, False, None):
        raise InputError(f"problem.{key} must be true or false, but got {value!r}")
    return None if value is None else bool(value)


def missing_codes(missing: Any) -> Codes:
    return Codes.of(None if missing is None else listed(missing))
