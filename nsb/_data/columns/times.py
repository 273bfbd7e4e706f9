"""Columns of time, as numbers, dates (datetime64) or durations (timedelta64)."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from nsb._data.columns.numbers import finite, is_numeric
from nsb._data.files.sheet import Sheet
from nsb._spelling import cf
from nsb._spelling.dates import compact_format, could_be, dates
from nsb._spelling.values import Ambiguous

Column = tuple[Sheet, int]


def read_times(columns: Sequence[Column], date_format: str | None) -> list[np.ndarray]:
    """Read the time columns of one problem. Text is read as one, so that all files put the day or the month first."""
    plain = [_unspelled(sheet, column, date_format) for sheet, column in columns]
    spelled = iter(_spelled([each for each, times in zip(columns, plain, strict=True) if times is None], date_format))
    result = [next(spelled) if times is None else times for times in plain]
    form = f"a date of the form {date_format!r}" if date_format else "a number or a date"
    advice = "" if date_format else "if it is a date, set problem.date_format, such as '%Y %m %d %H'"
    for (sheet, column), times in zip(columns, result, strict=True):
        unread = np.isnan(times)
        spelt = unread.any() and any(map(str.isdigit, sheet.cell(int(unread.argmax()), column)))
        sheet.require(~unread, column, f"is not {form}", advice if spelt else "")
    return result


def _unspelled(sheet: Sheet, column: int, date_format: str | None) -> np.ndarray | None:
    """The times, unless they are text that spells dates or durations."""
    cells = sheet.columns[column]
    if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type) or pa.types.is_date(cells.type):
        return cells.to_numpy()
    own = is_numeric(sheet, column) and sheet.attributes.get(sheet.names[column])
    if own and (decoded := cf.decoded(finite(sheet, column), own, sheet.where(None, column))) is not None:
        return decoded
    if date_format or not is_numeric(sheet, column):
        return None
    times, name = finite(sheet, column), f"{sheet.file}: column {sheet.names[column]!r}"
    if form := compact_format(times):
        sheet.notes.append(f"{name} is read as dates of the form {form}.")
        parsed = dates(pa.array(times.astype(np.int64)).cast(pa.string()), form)
        sheet.require(~np.isnat(parsed), column, f"is not a date of the form {form!r}")
        return parsed
    for form in ("%Y%m", "%Y%j", "%Y%m%d"):
        if could_be(times, form):
            advice = "set problem.date_format if it holds dates"
            sheet.notes.append(f"Warning: {name} is read as numbers, but its digits fit {form}; {advice}.")
    return times


def _spelled(columns: Sequence[Column], date_format: str | None) -> list[np.ndarray]:
    if not columns:
        return []
    text = pa.chunked_array([chunk for sheet, column in columns for chunk in sheet.text(column).chunks])
    bounds = np.cumsum([0, *(len(sheet) for sheet, _ in columns)])
    distinct = text.combine_chunks().dictionary_encode()
    codes = distinct.indices.to_numpy()
    try:
        return np.split(dates(distinct.dictionary, date_format)[codes], bounds[1:-1])
    except Ambiguous as doubt:
        row = int((codes == doubt.index).argmax())
        part = int(np.searchsorted(bounds, row, side="right")) - 1
        sheet, column = columns[part]
        raise sheet.fault(int(row - bounds[part]), column, doubt.advice) from None
