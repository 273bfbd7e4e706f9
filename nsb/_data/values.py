"""Numbers and dates, as people spell them. A value that cannot be read comes back as NaN or NaT."""

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MISSING = {"", "na", "n/a", "nan", "null", "none", "nat", "#n/a", "-", "--", "?", "."}

_PLAIN = r"[+-]?(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?:{point}\d*)?"
NUMBER = {mark: f"^(?:{_PLAIN}|{_GROUPED})$".format(point=re.escape(mark), group=group) for mark, group in (".,", ",.")}
_DATE = r"^\d{1,4}[-/. ](?:\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}(?:[ T][\d:. +\-APMZ]*)?$|^\d+:\d\d[\d:.]*$"
_VALUE = re.compile("|".join([*NUMBER.values(), _DATE, "^(?i:nan)$"]))
_DAY_OR_MONTH_FIRST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})\b"
_DURATION = r"^(?:\d+ days?,? )?\d+:\d\d(?::\d\d(?:\.\d+)?)?$|^\d+ days?$"


class Ambiguous(Exception):
    """The value at `index` has two readings."""

    def __init__(self, index: int, advice: str) -> None:
        self.index, self.advice = index, advice


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, and so not like a name."""
    return len(cell) < 64 and _VALUE.match(cell.strip().replace("−", "-").replace("\xa0", " ")) is not None


def decimal_mark(cells: list[str]) -> str | None:
    """The decimal mark that these cells prove, if they prove exactly one."""
    cells = [cell.strip() for cell in cells if is_value(cell)]
    fits = [[mark for mark, pattern in NUMBER.items() if re.match(pattern, cell)] for cell in cells]
    proven = {marks[0] for marks in fits if len(marks) == 1}
    return proven.pop() if len(proven) == 1 else None


def tidy(text: pa.Array) -> pa.Array:
    """Fold full-width digits, no-break spaces and typographic minus signs to ASCII."""
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
    return pc.utf8_trim_whitespace(text)


def numbers(text: pa.Array, decimal: str | None) -> np.ndarray:
    """Read a column with one decimal mark. `decimal` is the file's, and settles values such as 1,234."""
    if decimal != ",":
        try:
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    text = tidy(text)
    point, comma = _with_mark(text, "."), _with_mark(text, ",")
    failures = np.isnan(point).sum(), np.isnan(comma).sum()
    if failures[0] != failures[1]:
        return point if failures[0] < failures[1] else comma
    if decimal is None and (twofold := abs(point) > abs(comma)).any():
        raise Ambiguous(int(twofold.argmax()), "may have a decimal or a thousands comma; set problem.decimal")
    return comma if decimal == "," else point


def _with_mark(text: pa.Array, mark: str) -> np.ndarray:
    text = pc.if_else(pc.match_substring_regex(text, NUMBER[mark]), text, None)
    text = pc.replace_substring(pc.replace_substring_regex(text, f"[^0-9eE+\\-{mark}]", ""), mark, ".")
    return text.cast(pa.float64()).to_numpy(zero_copy_only=False)


def dates(text: pa.Array, date_format: str | None) -> np.ndarray:
    """Read a column as datetime64 in UTC, or as timedelta64 if it holds durations such as 06:30:00."""
    series = tidy(text).to_pandas().fillna("")
    if date_format:
        return _parse(series, date_format)
    if re.match(_DURATION, series.iloc[0]):
        series = series.where(series.str.match(_DURATION)).str.replace(r"(^| )(\d+:\d\d)$", r"\1\2:00", regex=True)
        return pd.to_timedelta(series, errors="coerce").to_numpy()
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
        parsed = pd.to_datetime(series, format=form, utc=True, errors="coerce")
    return parsed.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
