"""Dates and durations as people spell them. A value that cannot be read comes back as NaT."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsb._spelling.values import Ambiguous, amount, fields, mask, tidy

_DAY_OR_MONTH_FIRST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})\b"
_CLOCK = r"(?P<a>\d+):(?P<b>[0-5]\d)(?::(?P<c>[0-5]\d))?(?P<fraction>\.\d+)? ?(?P<half>[AaPp][Mm])?"
_DURATION = rf"^(?:(?P<days>\d+) days?,? ?)?(?:{_CLOCK})?$"
_DATE_AND_CLOCK = rf"^(?P<date>.+?)(?:,? +|T){_CLOCK} ?(?:Z|UTC|GMT|(?P<east>[+-]\d\d):?(?P<past>\d\d))?$"
_DATE_AND_HOUR = r"^(\d{4})[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ](\d{1,2})[ T](\d{1,2})$"
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_RANGES = {"m": (1, 12), "d": (1, 31), "j": (1, 366), "H": (0, 24), "M": (0, 59), "S": (0, 60)}


def dates(text: pa.Array, date_format: str | None) -> np.ndarray:
    """Read a column as datetime64 in UTC, or as timedelta64 if it holds durations or times of day."""
    text = tidy(text).fill_null("")
    first = text[0].as_py()
    if re.match(_DURATION, first) and date_format in (None, "%H:%M", "%M:%S", "%H:%M:%S"):
        return _durations(text, date_format)
    if date_format:
        parsed = _parse(text.to_pandas(), date_format)
        return parsed if re.search("%[YyGmbBdjcx]", date_format) else parsed - np.datetime64("1900-01-01")
    if re.match(r"\d{4}-\d\d-\d\d", first) and not np.isnat(parsed := _parse(text.to_pandas(), "ISO8601")).any():
        return parsed

    # Only the dates need a lenient parser, which is slow. There are few of them once the clock is set apart.
    text = pc.replace_substring_regex(text, _DATE_AND_HOUR, r"\1-\2-\3 \4:00")
    part = fields(text, _DATE_AND_CLOCK)
    days = pc.coalesce(part["date"], text).dictionary_encode()
    codes = days.indices.to_numpy()
    try:
        parsed = _days(days.dictionary.to_pandas())[codes]
    except Ambiguous as doubt:
        raise Ambiguous(int((codes == doubt.index).argmax()), doubt.advice) from None
    past = np.where(mask(pc.starts_with(part["east"], "-")), -1, 1) * amount(part["past"])
    seconds = np.where(amount(part["a"]) > 24, np.nan, _seconds(part) - 3600 * amount(part["east"]) - 60 * past)
    return parsed + _timedelta(np.where(mask(part["date"].is_null()), 0, seconds))


def one_date(text: str, date_format: str | None) -> Any:
    """A date or a duration that the user states. An ISO date needs no format, whatever the files have. Else None."""
    form = None if text[4:5] == "-" else date_format or (_COMPACT.get(len(text)) if text.isdigit() else None)
    try:
        (time,) = dates(pa.array([text]), form)
    except Ambiguous:
        return None
    return None if np.isnat(time) else time


def written(time: Any) -> str:
    """A number, a date or a duration, as a user would state it."""
    return f"{time:.12g}" if isinstance(time, float) else str(time.astype(f"{time.dtype.kind}8[us]").item())


def compact_format(times: np.ndarray) -> str | None:
    """The format of these numbers, if they are dates without separators such as 2001083118."""
    form = _COMPACT.get(len(f"{times[0]:.0f}"))
    return form if form and not (times % 1).any() and could_be(times, form) else None


def could_be(times: np.ndarray, form: str) -> bool:
    """Whether the digits of nearly all these numbers fit a format that begins with the year."""
    if not 1e5 < times[0] < 1e14:
        return False
    rest, fits = np.floor(times), np.ones(len(times), bool)
    for code in reversed(form.split("%")[2:]):
        rest, value = np.divmod(rest, 1000 if code == "j" else 100)
        fits &= (value >= _RANGES[code][0]) & (value <= _RANGES[code][1])
    return bool((fits & (rest >= 1800) & (rest < 2200)).mean() >= 0.9)


def _durations(text: pa.Array, date_format: str | None) -> np.ndarray:
    part = fields(pc.if_else(pc.equal(text, ""), None, text), _DURATION)
    has = {name: mask(pc.not_equal(field, "")) for name, field in part.items()}
    pairs = has["a"] & ~(has["c"] | has["days"] | has["half"])
    if date_format is None and (twofold := pairs & ~has["fraction"]).any():
        advice = "may be hours and minutes, or minutes and seconds; set problem.date_format to '%H:%M' or '%M:%S'"
        raise Ambiguous(int(twofold.argmax()), advice)
    minutes_first = pairs & (has["fraction"] | (date_format == "%M:%S"))
    short = 60 * amount(part["a"]) + amount(part["b"]) + amount(part["fraction"])
    return _timedelta(np.where(minutes_first, short, 86_400 * amount(part["days"]) + _seconds(part)))


def _seconds(part: dict[str, pa.Array]) -> np.ndarray:
    hours, half = amount(part["a"]), pc.utf8_lower(part["half"])
    hours = np.where(mask(pc.equal(half, "")), hours, hours % 12 + 12 * mask(pc.equal(half, "pm")))
    return 3600 * hours + 60 * amount(part["b"]) + amount(part["c"]) + amount(part["fraction"])


def _timedelta(seconds: np.ndarray) -> np.ndarray:
    return (seconds * 1e6).round().astype("timedelta64[us]")


def _days(series: pd.Series) -> np.ndarray:
    if not series.str.match(_DAY_OR_MONTH_FIRST).any():
        return _year_first(series)

    series = series.str.replace(r"^(\d+\D\d+\D)(69|[7-9]\d)\b", r"\g<1>19\2", regex=True)  # POSIX's pivot year
    series = series.str.replace(r"^(\d{1,2}\D\d+\D)(\d\d)\b", r"\g<1>20\2", regex=True)
    day, month = (
        _year_first(series.str.replace(_DAY_OR_MONTH_FIRST, order, regex=True), strict=True)
        for order in (r"\3-\2-\1", r"\3-\1-\2")
    )
    failures = np.isnat(day).sum(), np.isnat(month).sum()
    if failures[0] != failures[1]:
        return day if failures[0] < failures[1] else month
    dotted = series.str.match(r"\d+\.").all()  # nobody puts the month first between dots
    if not failures[0] and not dotted and (day != month).any():
        advice = "may have the day or the month first; set problem.date_format, such as '%d/%m/%Y' or '%m/%d/%Y'"
        raise Ambiguous(int((day != month).argmax()), advice)
    return day


def _year_first(series: pd.Series, strict: bool = False) -> np.ndarray:
    # Without a full date the lenient parser would fill in today's.
    series = series.where(series.str.contains(r"\d{4}\D+\d|\d\D+\d{4}|\d{8}|\d\W[A-Za-z]{3,}\W\d\d"))
    parsed = _parse(series, "ISO8601")
    others = np.isnat(parsed) & series.notna().to_numpy()
    if strict:  # the lenient parser would swap a month over 12 with the day
        others &= ~np.isnat(_parse(series.str.replace(r"[ T,].*", "", regex=True), "%Y-%m-%d"))
    parsed[others] = _parse(series[others], "mixed")
    return parsed


def _parse(series: pd.Series, form: str) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        # pandas reads these two words in any format.
        parsed = pd.to_datetime(series.mask(series.isin(["now", "today"])), format=form, utc=True, errors="coerce")
    return parsed.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
