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
from nsb._data.files.delimited import SEPARATORS
from nsb._data.files.formats import Dialect, File, open_sheet
from nsb._data.files.sheet import Sheet
from nsb._problem.clock import Clock
from nsb._spelling.labels import SECONDS, plain_number
from nsb._util.errors import InputError
from nsb._util.names import fold


@dataclass(frozen=True)
class Spelling:
    """What a file may leave ambiguous. Every reader takes these keys."""

    time_unit: str = "days"
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    missing: Any = None
    separator: str | None = None

    def __post_init__(self) -> None:
        flag(self.header, "header")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"problem.decimal must be '.' or ',', but got {self.decimal!r}")
        if self.separator is not None and not re.fullmatch(r'[^\w"\r\n.\x80-\U0010ffff]', self._separator):
            wanted = f"one of {', '.join(SEPARATORS)}, or one ASCII sign such as ':'"
            raise InputError(f"problem.separator must be {wanted}, but got {self.separator!r}")
        if self.time_unit not in list(SECONDS):
            raise InputError(f"problem.time_unit must be one of {list(SECONDS)}, but got {self.time_unit!r}")
        try:
            codecs.lookup(str(self.encoding or "utf-8"))
        except LookupError:
            raise InputError(f"problem.encoding must name a text encoding, but got {self.encoding!r}") from None
        if self.date_format is not None and not _is_date_format(self.date_format):
            raise InputError(f"problem.date_format must be like '%d/%m/%Y %H:%M', but got {self.date_format!r}")

    @property
    def codes(self) -> Codes:
        return Codes.of(None if self.missing is None else listed(self.missing))

    def open(self, file: File, key: str, hints: Iterable[str]) -> Sheet:
        dialect = Dialect(self.encoding, self.separator and self._separator, self.decimal)
        return open_sheet(file, key, {fold(hint) for hint in hints if not hint.isdigit()}, dialect)

    @property
    def _separator(self) -> str:
        stated = str(self.separator).replace("\\t", "\t")
        return SEPARATORS.get(stated.casefold(), stated)

    def in_units(self, elapsed: np.ndarray) -> np.ndarray:
        return elapsed / np.timedelta64(SECONDS[self.time_unit], "s") if elapsed.dtype.kind == "m" else elapsed

    def unit_of(self, times: np.ndarray) -> str | None:
        return self.time_unit if times.dtype.kind in "mM" else None

    def clock(self, column: str, times: np.ndarray, start: Any) -> Clock:
        """That of lives whose numbers are ages. `start` is the one time at which all of them begin, if there is one."""
        date, birth = str(start) if isinstance(start, np.datetime64) else None, start if isinstance(start, float) else 0
        return Clock(0.0, self.unit_of(times), {}, date, self.date_format, column, float(birth))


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


def horizon(value: Any, clock: Clock) -> float | None:
    """A number counts from the start."""
    if not isinstance(value, int | float | None) and plain_number(str(value)) is None:
        value = clock.elapsed(value, "problem.horizon")
    return None if value is None else number(value, "horizon", "a positive number", lambda each: each > 0)


def killed_mass(value: Any, births: bool = False) -> float | None:
    if births and value is not None:
        return number(value, "killed_mass", "a number from 0", lambda each: each >= 0)
    return None if value is None else number(value, "killed_mass", "between 0 and 1", lambda each: 0 <= each <= 1)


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
