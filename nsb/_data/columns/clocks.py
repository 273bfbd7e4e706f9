"""A column of snapshots' times as a clock, and any column of times on a clock."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from nsb._data.columns import options
from nsb._data.columns.times import read_times
from nsb._data.files.sheet import Sheet
from nsb._problem.clock import Clock
from nsb._spelling.labels import DATE, SECONDS, parse_label, plain_number
from nsb._spelling.values import is_number
from nsb._util.errors import InputError
from nsb._util.names import fold, shown


def read_clock(sheet: Sheet, column: int, spelling: options.Spelling, stated: Mapping[Any, Any]) -> Clock:
    """The clock of a column of times with no gaps. `stated` gives the numbers of some labels."""
    labels, index = sheet.labels(column)
    known: dict[str, float] = {}
    for key, value in stated.items():
        plain = plain_number(str(key))
        meant = [each for each in labels if fold(each) == fold(str(key)) or plain_number(each) == plain is not None]
        if not meant:
            raise InputError(f"problem.labels has {str(key)!r}, but {sheet.where(None, column)} holds {shown(labels)}")
        known |= dict.fromkeys(meant, options.number(value, f"labels at {key}", "a number", lambda _: True))
    rest = [i for i, label in enumerate(labels) if label not in known]
    distinct = sheet.rows(np.unique(index, return_index=True)[1][rest])
    numbers, unit, date = _numbers(distinct, column, list(labels[rest]), spelling) if rest else ([], None, None)
    known |= {labels[i]: float(f"{number:.12g}") for i, number in zip(rest, numbers, strict=True)}
    ordered, name = dict(sorted(known.items(), key=lambda item: item[1])), sheet.names[column] if sheet.named else "t"
    return Clock(min(known.values()), unit, ordered, date, spelling.date_format, name)


def times_on(clock: Clock, sheet: Sheet, column: int) -> np.ndarray:
    """The time since the start of each row of a column with no gaps."""
    labels, index = sheet.labels(column)
    if set(labels) - set(clock.labels) and all(is_number(each) or DATE.search(each) for each in labels):
        numeric = all(map(is_number, labels)) and not clock.labels  # ages, whatever form the dates had
        (times,) = read_times([(sheet, column)], None if numeric else clock.date_format)
        if times.dtype.kind == "f":
            return times - clock.origin
        if clock.unit and (times.dtype.kind == "m" or clock.date):
            times = times - np.datetime64(clock.date) if times.dtype.kind == "M" else times
            return times / np.timedelta64(SECONDS[clock.unit], "s") - clock.origin
    found = np.full(len(labels), np.nan)
    for i, label in enumerate(labels):
        with suppress(InputError):
            found[i] = clock.elapsed(clock.labels.get(label, label))
    ages = "" if clock.labels else "the time counts from the particle's own start"
    sheet.require(np.isfinite(found)[index], column, f"is not {clock.wanted()}", ages)
    return found[index]


def _numbers(sheet: Sheet, column: int, texts: list[str], spelling: options.Spelling) -> tuple[list[float], Any, Any]:
    """Of a sheet with a row for each label: their numbers, the unit, and the first date."""
    if spelling.date_format or all(map(is_number, texts)) or any(map(DATE.search, texts)):
        if pa.types.is_float32(sheet.columns[column].type):  # as text, its 0.1 is 0.1
            sheet, column = replace(sheet, names=[sheet.names[column]], columns=[sheet.text(column)], marks="."), 0
        (times,) = read_times([(sheet, column)], spelling.date_format)
        first = times.min() if times.dtype.kind == "M" else None
        numbers = spelling.in_units(times if first is None else times - first)
        return numbers.tolist(), spelling.unit_of(times), None if first is None else str(first)

    def refuse(row: int, complaint: str) -> InputError:
        text = texts[row]
        advice = f"give its time as in 'problem.labels={{{text}: TIME}}', or skip it with 'problem.missing=[{text}]'"
        return sheet.fault(row, column, f"{complaint}; {advice}")

    parsed = [parse_label(text, sheet.marks) for text in texts]
    if None in parsed:
        replicate = ", and may end in that of a replicate" * bool(re.search(r"\d\D+\d$", texts[parsed.index(None)]))
        raise refuse(parsed.index(None), f"is not a number, a date or a label with one plain number{replicate}")
    labels = [label for label in parsed if label]
    units = {label.unit for label in labels if label.unit}
    # E18 and P2 each count from their own zero. A bare 0 fits any clock, and other bare numbers fit one unit.
    kinds = {
        (label.words, len(units) > 1 and label.unit is None): row
        for row, label in enumerate(labels)
        if label.words or label.unit or (label.number and len(units) != 1)
    }
    if len(kinds) > 1:
        first_row, second_row, *_ = kinds.values()
        raise refuse(first_row, f"and {texts[second_row]!r} may not be on one clock")
    hyphens = [label.hyphen for label in labels]
    signed = any(label.number > 0 and (label.unit or label.words) for label in labels)  # as in D-1, D0, D4
    if any(hyphens) and not all(hyphens) and not signed:
        raise refuse(hyphens.index(True), "may have a hyphen or a minus sign")
    unit = spelling.time_unit if len(units) > 1 else next(iter(units), None)
    return [label.counted_in(unit, signed) for label in labels], unit, None
