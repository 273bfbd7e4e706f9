"""The user's own clock. A bridge's time begins at 0, but a time course may begin on day 2, at E6.5 or on a date."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from nsb._data.columns import options
from nsb._data.columns.options import Spelling
from nsb._data.columns.times import read_times
from nsb._data.files.sheet import Sheet
from nsb._spelling.labels import Label, parse_label
from nsb._spelling.values import is_value
from nsb._util.errors import InputError
from nsb._util.names import fold

_DIGITS = 12  # 0.1 + 0.2 and 0.3 are one time
_MOST_SHOWN = 12
_DATE = re.compile(r"\d:\d\d|^\d+([-/.])\w+\1\d+\b|\b[A-Za-z]{3,9}\.? \d+,? \d{4}|^\d+ [A-Za-z]{3,9},? \d\d")
_NUMBER = r"(\d+(?:\.\d+)?(?:e[+-]\d+)?)"
_TOLD = re.compile(rf"\b(time|horizon) {_NUMBER}(?: to {_NUMBER})?( {{2,}})?")


@dataclass(frozen=True)
class OwnClock:
    """Converts between the user's times and the time `elapsed` since the first snapshot. The default changes nothing.

    With dates, the user's numbers are the units since the first date.
    """

    origin: float = 0.0
    unit: str | None = None
    labels: dict[str, float] = field(default_factory=dict)  # each snapshot's time as it was written, and its number
    date: str | None = None  # the first
    date_format: str | None = None

    @classmethod
    def of(cls, sheet: Sheet, column: int, spelling: Spelling, stated: Mapping[Any, Any]) -> Self:
        """The clock of a column of times with no gaps. `stated` gives the numbers of some labels."""
        labels, index = sheet.labels(column)
        distinct = sheet.rows(np.unique(index, return_index=True)[1])
        known = _stated_numbers(stated, list(labels), f"{sheet.file}, column {sheet.names[column]!r}")
        rest = [i for i, label in enumerate(labels) if label not in known]
        numbers, unit, date = _numbers(distinct.rows(np.array(rest)), column, spelling) if rest else ([], None, None)
        known |= {labels[i]: _rounded(number) for i, number in zip(rest, numbers, strict=True)}
        ordered = dict(sorted(known.items(), key=lambda item: item[1]))
        return cls(min(known.values()), unit, ordered, date, spelling.date_format)

    @property
    def times(self) -> list[float]:
        """Those of the snapshots, as elapsed."""
        return sorted({self._since(number) for number in self.labels.values()})

    def elapsed(self, value: Any, key: str) -> float:
        """Of a time that the user states: a number, a label or a date."""
        text = str(value).strip()
        number = _plain_number(text)
        if number is None or (self.date and number > 1e7):  # a date may be written as 20240131
            number = self._number_of(text)
        if number is None:
            raise InputError(f"{key} must be {self._wanted()}, but got {value!r}")
        # The file's times may have passed through float32.
        near = (each for each in self.labels.values() if abs(each - number) <= 1e-6 * self.times[-1])
        return self._since(next(near, number))

    def read(self, sheet: Sheet, column: int) -> np.ndarray:
        """The elapsed time of each row of a column with no gaps."""
        labels, index = sheet.labels(column)
        if all(label in self.labels for label in labels):
            return np.array([self._since(self.labels[label]) for label in labels])[index]
        if all(_is_plain(label) or _DATE.search(label) for label in labels):
            (times,) = read_times([(sheet, column)], self.date_format)
            if times.dtype.kind == "f":
                return times - self.origin
            if (times.dtype.kind == "M") == bool(self.date) and self.unit:
                return self._in_units(times) - self.origin
        numbers = [self._number_of(label) for label in labels]
        known = np.array([number is not None for number in numbers], bool)
        sheet.require(known[index], column, f"is not {self._wanted()}")
        return np.array([self._since(number) for number in numbers if number is not None])[index]

    def own(self, elapsed: float) -> float:
        return _rounded(elapsed + self.origin) if self.labels else elapsed

    def name(self, elapsed: float) -> str:
        """The label of a snapshot, or else the number."""
        for label, number in self.labels.items():
            if math.isclose(self._since(number), elapsed, rel_tol=1e-5):  # a message has six digits
                return label if self.date or not _is_plain(label) else f"{number:.{_DIGITS}g}"
        return f"{self.own(elapsed):.{_DIGITS}g}"

    def listed(self) -> str:
        names = [self.name(t) for t in self.times]
        return ", ".join(names if len(names) <= _MOST_SHOWN else [*names[: _MOST_SHOWN - 1], "...", names[-1]])

    def retold(self, text: str) -> str:
        """A message of the library, whose times are elapsed ones, on this clock."""
        if not self.labels:
            return text

        def renamed(found: re.Match[str]) -> str:
            word, first, last, padding = found.groups()
            phrase = f"{word} {self.name(float(first))}" + (f" to {self.name(float(last))}" if last else "")
            return f"{phrase} ".ljust(len(found[0])) if padding else phrase

        return _TOLD.sub(renamed, text)

    def _wanted(self) -> str:
        return f"a time such as those of the snapshots ({self.listed()})" if self.labels else "a number"

    def _since(self, number: float) -> float:
        return _rounded(number - self.origin) if self.labels else number

    def _in_units(self, times: np.ndarray) -> np.ndarray:
        spelling = Spelling(None, None, None, self.unit or "days")
        return spelling.in_units(times - np.datetime64(self.date) if self.date else times)

    def _number_of(self, text: str) -> float | None:
        for label, number in self.labels.items():
            if fold(label) == fold(text):
                return number
        if self.date or _DATE.search(text):
            return self._dated(text)
        parsed, usual = parse_label(text), [each for each in map(parse_label, self.labels) if each]
        if parsed is None or parsed.words not in ("", *(each.words for each in usual)):
            return None
        return (_unsigned(parsed) if usual and all(each.hyphen for each in usual) else parsed).counted_in(self.unit)

    def _dated(self, text: str) -> float | None:
        form = None if text[4:5] == "-" else self.date_format  # an ISO date needs no format
        try:
            (times,) = read_times([(Sheet("", [""], [pa.chunked_array([[text]])]), 0)], form)
        except InputError:
            return None
        fits = times.dtype.kind == ("M" if self.date else "m") and self.unit
        return float(self._in_units(times)[0]) if fits else None


def _stated_numbers(stated: Mapping[Any, Any], labels: list[str], where: str) -> dict[str, float]:
    known: dict[str, float] = {}
    for key, value in stated.items():
        number = options.number(value, f"labels at {key}", "a number", lambda _: True)
        plain = _plain_number(str(key))
        meant = [each for each in labels if fold(each) == fold(str(key))]
        meant += [each for each in labels if plain is not None and _plain_number(each) == plain]
        if not meant:
            raise InputError(f"problem.labels has {str(key)!r}, but {where} holds {', '.join(labels[:_MOST_SHOWN])}")
        known |= dict.fromkeys(meant, number)
    return known


def _numbers(sheet: Sheet, column: int, spelling: Spelling) -> tuple[list[float], str | None, str | None]:
    """Of a sheet with a row for each label: their numbers, the unit, and the first date."""
    texts = [sheet.cell(row, column) for row in range(len(sheet))]
    if spelling.date_format or all(map(_is_plain, texts)) or any(map(_DATE.search, texts)):
        if pa.types.is_float32(sheet.columns[column].type):  # as text, its 0.1 is 0.1
            sheet, column = replace(sheet, names=[sheet.names[column]], columns=[sheet.text(column)], marks="."), 0
        (times,) = read_times([(sheet, column)], spelling.date_format)
        first = times.min() if times.dtype.kind == "M" else None
        numbers = spelling.in_units(times if first is None else times - first)
        return numbers.tolist(), spelling.unit_of(times), None if first is None else str(first)
    labels = _labels(sheet, column, texts)
    units = {label.unit for label in labels if label.unit}
    unit = spelling.time_unit if len(units) > 1 else next(iter(units), None)
    return [label.counted_in(unit) for label in labels], unit, None


def _labels(sheet: Sheet, column: int, texts: list[str]) -> list[Label]:
    """Labels of one kind. E18 and P2 are not, since each counts from its own zero."""
    labels = []
    for row, text in enumerate(texts):
        if (label := parse_label(text)) is None:
            advice = f"give its time as in 'problem.labels={{{text}: 0}}', or skip it with 'problem.missing=[{text}]'"
            raise sheet.fault(row, column, f"is not a number, a date or a label with one number; {advice}")
        labels.append(label)
    # A bare 0 fits any clock, and other bare numbers fit labels that have one unit.
    several = len({label.unit for label in labels if label.unit}) > 1
    plain = not several and any(label.unit for label in labels)
    kinds = {
        (label.words, several and label.unit is None): text
        for label, text in zip(labels, texts, strict=True)
        if label.words or label.unit or (label.number and not plain)
    }
    if len(kinds) > 1:
        first, second, *_ = kinds.values()
        raise InputError(
            f"{sheet.file}, column {sheet.names[column]!r}: {first!r} and {second!r} may not be on one clock; give the "
            f"labels their times, as in 'problem.labels={{{first}: 1, {second}: 2}}'"
        )
    return [_unsigned(label) for label in labels] if all(label.hyphen for label in labels) else labels


def _unsigned(label: Label) -> Label:
    return label._replace(number=abs(label.number))


def _plain_number(text: str) -> float | None:
    try:
        return number if "_" not in text and math.isfinite(number := float(text)) else None
    except ValueError:
        return None


def _is_plain(text: str) -> bool:
    """Whether it is a number, with whichever decimal mark."""
    return is_value(text) and not _DATE.search(text)


def _rounded(number: float) -> float:
    return float(f"{number:.{_DIGITS}g}")
