"""A time that is spread over several columns, such as year, month, day and hour."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from nsb._data.columns.numbers import finite, is_numeric
from nsb._data.columns.times import read_times
from nsb._data.files.sheet import Sheet
from nsb._spelling.dates import compact_format
from nsb._util.names import fold

_PARTS = {
    "year": "years?|yr|yyyy|season",
    "month": "months?|mon?|mth",
    "day": "days?|dd|dy",
    "day of the year": "doy|yday|jday|julian.?day|day.?of.?year",
    "hour": "hours?|hr|hh|hhmm",
    "minute": "minutes?|min?",
    "second": "seconds?|sec|ss",
}
_USUAL_ORDER = ("year", "month", "day", "hour", "minute", "second")
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_ADVICE = "check problem.time, or set problem.date_format, such as '%Y %m %d %H'"


def joined_time(sheet: Sheet, columns: Sequence[int], date_format: str | None) -> tuple[Sheet, int]:
    """The sheet with one column for the time, and that column. Unless the parts are plain numbers, it is their text."""
    joined, clock = sheet.joined(columns)
    if len(columns) == 1 or date_format:
        return joined, clock
    parts = _roles(sheet, columns)
    days = _days(sheet, parts)
    if days is None:
        return joined, clock
    times = days.astype("M8[us]") + (_seconds(sheet, parts) * 1e6).round().astype("m8[us]")
    return replace(joined, columns=[*sheet.columns, pa.chunked_array([times])]), clock


def _roles(sheet: Sheet, columns: Sequence[int]) -> dict[str, int]:
    """By their names, or else in the usual order. None if a column is neither a number nor a leading date."""
    first, *later = columns
    if not all(is_numeric(sheet, column) for column in later):
        return {}
    named = [_part(sheet.names[column]) for column in columns]
    if not is_numeric(sheet, first) or compact_format(finite(sheet, first)):
        order = ["date", *named[1:]] if all(named[1:]) else ["date", *_SECONDS]
    else:
        order = named if all(named) else list(_USUAL_ORDER)
    parts = dict(zip(order, columns, strict=False))
    return parts if len(parts) == len(columns) else {}


def _part(name: str) -> str:
    plain = re.sub(r"[ _.]*[(\[]?(utc|gmt)[)\]]?$", "", fold(name))
    return next((part for part, pattern in _PARTS.items() if re.fullmatch(pattern, plain)), "")


def _days(sheet: Sheet, parts: dict[str, int]) -> np.ndarray | None:
    """None unless the parts give each row's day."""
    calendar = parts.keys() - _SECONDS.keys()
    if calendar == {"date"}:
        (dates,) = read_times([(sheet, parts["date"])], None)
        return dates if dates.dtype.kind == "M" else None
    if calendar not in ({"year", "month", "day"}, {"year", "day of the year"}):
        return None
    values = {part: finite(sheet, parts[part]) for part in calendar}
    if not (values["year"] >= 1000).all():  # the century is in doubt
        return None
    day = "day" if "day" in calendar else "day of the year"
    whole = {"year": values["year"], "month": values.get("month", 1), "day": values.get("day", 1)}
    dates = pd.to_datetime(pd.DataFrame(whole), errors="coerce").to_numpy().astype("M8[us]")
    real = ~np.isnat(dates) & (values[day] >= 1) & (values[day] < 367)
    sheet.require(real, parts[day], "is no day of its month and year", _ADVICE)
    later = values[day] % 1 if day == "day" else values[day] - 1
    return dates + (later * 86_400e6).round().astype("m8[us]")


def _seconds(sheet: Sheet, parts: dict[str, int]) -> np.ndarray:
    """Since midnight. Hours with no minutes beside them may be written as 600 for 06:00."""
    seconds = np.zeros(len(sheet))
    for part in _SECONDS.keys() & parts.keys():
        values = finite(sheet, parts[part])
        fits = values >= 0
        if part == "hour" and "minute" not in parts and values.max() >= 100:
            hours, minutes = np.divmod(values, 100)
            fits &= minutes < 60
            values = hours + minutes / 60
        sheet.require(fits & (values <= (24 if part == "hour" else 60)), parts[part], f"is no {part}", _ADVICE)
        seconds += _SECONDS[part] * values
    return seconds
