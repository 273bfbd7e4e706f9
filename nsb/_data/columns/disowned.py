"""Rows that the file itself marks as not to be used, as Movebank, Argos and CF's quality flags do."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa

from nsb._data.columns.events import meanings_in, plain
from nsb._data.columns.numbers import is_numeric
from nsb._data.files.sheet import Sheet
from nsb._spelling import cf
from nsb._spelling.values import MISSING
from nsb._util.errors import InputError
from nsb._util.names import fold

# These patterns see a name in lower case, without the signs between its words.
_ROW = "(is|gps|fix|pos|position|loc|location|row|point|flag|(manually|algorithm|import)?marked)*"
_HIDES = re.compile(rf"{_ROW}(outliers?|excluded?|ignored?|invalid|bad|hidden|discard(ed)?)(fix|flag)?")
_SHOWS = re.compile(r"(is|gps|fix|pos|position|loc|location|row|point)*(visible|valid|keep|included?)(fix|flag)?")
_OVERRULES = "manuallymarkedvalid"
_QUALITY = re.compile(rf"({_ROW}|lon|longitude|lat|latitude|time)(qc|qf|quality|qartod)(flags?|primary|test)*")
_ARGOS_CLASS = re.compile(r"(argos)?(lc|locationclass)")
_BAD = re.compile(r"(?i)(probably.)?(bad|fail(ed)?|invalid|outlier|wrong|rejected)(.(data|value|fix|position))?")
_YES = {"1", "t", "yes", "y", "x"}
_NO = {"0", "f", "no", "n"}


def without_disowned(sheet: Sheet, stated: Collection[str]) -> Sheet:
    """The sheet less those rows, with a note. Columns whose names the user has `stated` have another role."""
    names = {i: re.sub(r"[\W_]", "", fold(name)) for i, name in enumerate(sheet.names)}
    taken = set(map(fold, stated))
    free = {i: name for i, name in names.items() if fold(sheet.names[i]) not in taken}
    for column, name in free.items():
        rows = _disowned(sheet, column, name)
        if rows is None:
            continue
        for other in (i for i in free if free[i] == _OVERRULES and name != "visible"):
            rows &= ~_holding(sheet, other, _YES)
        if len(sheet) and rows.all():
            raise InputError(f"{sheet.where(None, column)} marks every row as not to be used; remove that column")
        if rows.any():
            sheet = sheet.without(rows, f"where {sheet.names[column]} is {sheet.cell(int(rows.argmax()), column)}")
        if is_numeric(sheet, column):  # emptied, so that it is not taken for a coordinate
            empty = pa.chunked_array([pa.nulls(len(sheet))])
            sheet = replace(sheet, columns=[*sheet.columns[:column], empty, *sheet.columns[column + 1 :]])
    return sheet


def _disowned(sheet: Sheet, column: int, name: str) -> np.ndarray | None:
    """None unless the column is of this kind, by its name and its values together."""
    if _ARGOS_CLASS.fullmatch(name) and (rows := _holding(sheet, column, {"z"})).any():
        return rows
    if _QUALITY.fullmatch(name) or sheet.names[column] in _ancillary(sheet):
        bad = {value for value, word in meanings_in(sheet, column).items() if _BAD.fullmatch(word)}
        if name != "quality":  # which may be the particle's own
            bad |= {plain(label) for label in sheet.labels(column)[0][:100] if _BAD.fullmatch(label)}
        return _holding(sheet, column, bad) if bad else None
    if _HIDES.fullmatch(name) or _SHOWS.fullmatch(name):
        values = {plain(label) for label in sheet.labels(column)[0][:100]}
        if values <= _YES | _NO | MISSING:
            return _holding(sheet, column, _YES if _HIDES.fullmatch(name) else _NO)
    return None


def _ancillary(sheet: Sheet) -> list[str]:
    """The variables that CF's attributes attach to the position."""
    places = (own for name, own in sheet.attributes.items() if cf.compass_of(name, own))
    return [name for own in places for name in str(own.get("ancillary_variables", "")).split()]


def _holding(sheet: Sheet, column: int, values: set[str]) -> np.ndarray:
    labels, index = sheet.labels(column)
    return np.array([plain(label) in values for label in labels], bool)[index]
