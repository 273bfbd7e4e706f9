"""Cells that hold no measurement: blanks, words for "missing", and fill values such as -999."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsb._data.columns.numbers import is_numeric, readable
from nsb._data.files.sheet import Sheet
from nsb._spelling.labels import plain_number
from nsb._spelling.names import compass
from nsb._spelling.values import MISSING

_NEVER_REAL = (9.969209968386869e36, 3.4028235e38, -3.4028235e38, -(2**31))  # netCDF's fill, float32's ends, R's NA
_NINES = [round(10.0**digits - short, 3) for digits in range(2, 10) for short in (1, 0.1, 0.01, 0.001)]
_FILLS = np.array([*_NINES, 8888, 32767, 32768, 65535, 2**31 - 1, 2**32 - 1, 2.0**63, 1e20, 1e30])
_NO_LABEL = MISSING | {"missing", "unknown", "undefined", "-1", "-99", "-999", "-9999"}


class Codes(NamedTuple):
    """What problem.missing lists. Once it is stated, rows with a gap are skipped and nothing else is refused."""

    stated: bool
    words: set[str]
    numbers: list[float]

    @classmethod
    def of(cls, listed: Sequence[object] | None) -> "Codes":
        words = {str(each).strip().lower() for each in listed or []}
        numbers = [number for word in words if (number := plain_number(word)) is not None]
        return cls(listed is not None, words, numbers)


def complete_rows(sheet: Sheet, codes: Codes, place: Sequence[int], others: Sequence[int], padded: bool) -> Sheet:
    """The rows with a value in each of these columns. If `padded`, rows with no position at all are expected."""
    gaps = {column: gaps_in(sheet, column, codes, column in place) for column in (*place, *others)}
    skipped = np.zeros(len(sheet), bool)
    if padded:
        on_map = [column for column in place if compass(sheet.names[column])]
        skipped = np.all([gaps[column] for column in (on_map if len(on_map) == 2 else place)], axis=0)
        if len(on_map) == 2:
            skipped |= _null_island(*(readable(sheet, column) for column in on_map))
        sheet = sheet.without(skipped, "with no position")
    gaps = {column: rows[~skipped] for column, rows in gaps.items()}
    if codes.stated:
        return sheet.without(np.any(list(gaps.values()), axis=0), "with a missing value")
    for column, rows in gaps.items():
        sheet.require(~rows, column, "is a fill value", "set problem.missing=[] to skip rows with a gap")
    return sheet


def labelled_rows(sheet: Sheet, codes: Codes, column: int) -> Sheet:
    """The rows that belong to a track. All those with NA for an id would otherwise make one track."""
    labels, track = sheet.labels(column)
    words = {"", *codes.words} if codes.stated else _NO_LABEL
    rows = np.array([label.lower().removesuffix(".0") in words for label in labels], bool)[track]
    if not codes.stated and rows.any():
        cell = sheet.cell(int(rows.argmax()), column)
        advice = f"set problem.missing=[{cell}] to skip such rows{cell and ', or problem.missing=[] if it is an id'}"
        sheet.require(~rows, column, "looks like a code for no track", advice)
    return sheet.without(rows, "with no id")


def check_fills(parts: Sequence[tuple[Sheet, int, np.ndarray]], codes: Codes, least: float = 0) -> None:
    """Refuse a customary fill value that lies apart from one quantity's other values, in whichever file they are."""
    values = np.concatenate([each for _, _, each in parts])
    if values.dtype.kind != "f" or not len(values) or abs(values).max() < max(least, 99):
        return
    suspect = abs(values) >= max(least, 99)
    sizes = abs(values[suspect]).clip(max=1e30)
    # 999.9 may have passed through float32. Near 99999999, that much slack would take in real values.
    rounded = np.isin(sizes.astype(np.float32), _FILLS[(_FILLS < 1e4) | (_FILLS > 1e18)].astype(np.float32))
    suspect[suspect] = rounded | np.isin(sizes, _FILLS)
    rest = values[~suspect]
    for fill in np.unique(values[suspect]):
        if _lies_apart(fill, rest):
            sheet, column, own = next(part for part in parts if (part[2] == fill).any())
            if codes.stated:
                where = sheet.where(int((own == fill).argmax()), column)
                return sheet.notes.append(f"Warning: {where}: {fill:.15g} looks like a fill value, and is kept.")
            advice = (
                f"set problem.missing=[{fill:.15g}] to skip such rows, or problem.missing=[] if it is a measurement"
            )
            sheet.require(own != fill, column, "looks like a fill value", advice)


def _lies_apart(fill: float, rest: np.ndarray) -> bool:
    if not len(rest):
        return fill <= -999
    if abs(fill) < 100 and len(np.unique(rest[:1000])) < 5:  # 99 is too ordinary a number to judge by so few
        return False
    return max(rest.min() - fill, fill - rest.max()) > abs(fill) / 2


def gaps_in(sheet: Sheet, column: int, codes: Codes, numeric: bool = False) -> np.ndarray:
    if not numeric and not is_numeric(sheet, column):
        return sheet.among(column, MISSING | codes.words)
    values = readable(sheet, column)
    gaps = sheet.among(column, MISSING | codes.words) if np.isnan(values).any() else np.zeros(len(sheet), bool)
    for fill in (*_NEVER_REAL, *codes.numbers):
        # A fill may have passed through float32, and a huge one is often printed with three digits.
        margin = abs(fill) * (1e-3 if abs(fill) > 1e19 else 1e-7 if abs(fill) < 1e4 else 0)
        gaps |= (values >= fill - margin) & (values <= fill + margin)
    return gaps


def _null_island(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """A receiver with no fix may write 0, 0. That is a place only if other fixes come near it."""
    zero = (lon == 0) & (lat == 0)
    rest = np.column_stack([lon, lat])[~zero & np.isfinite(lon + lat)] if zero.any() else np.empty((0, 2))
    if len(rest) <= zero.sum():
        return np.zeros_like(zero)
    return zero & (abs(rest).max(axis=1).min() > max(5, np.median(abs(np.diff(rest, axis=0))) * 5))
