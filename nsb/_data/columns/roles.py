"""Choosing the columns that are coordinates, and saying what was read."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow.compute as pc

from nsb._data.columns.numbers import is_numeric, readable
from nsb._data.files.sheet import Sheet
from nsb._spelling.names import compass
from nsb._spelling.values import MISSING, mask, tidy
from nsb._util.errors import InputError

_IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?(id|identifier|idx|nr)|id[ _.-].*|index|#|no\.?|obs|row|frame|fid|objectid"
    r"|(particle|track|traj|trajectory|row|record|frame)([ _.-]?(id|no|num|number|index))?_*)|.*[a-z](ID|Id)"
)
_R_INDEX = re.compile(r"X(\.\d+)?")  # what read.csv calls the row names that write.csv left
_AXIS = re.compile(r"(pos(ition)?[ _.]?)?[xyz]\d*", re.IGNORECASE)
_NEARLY_A_NUMBER = r"^[^\pL\d]{0,3}[NSEW]?(\d*[.,]\d+($|[^\d.:/-])|\d+ ?([%°]|[kcmµun]m$|m$))|^[$€£<>~]\d|^POINT ?\("


def likely_coordinates(sheet: Sheet, taken: Iterable[int | None]) -> list[int]:
    """The numeric columns that have no other role and are not named like an identifier."""
    free = sorted(set(range(len(sheet.names))) - set(taken))
    return [i for i in free if not _IDENTIFIER.fullmatch(sheet.names[i]) and (not len(sheet) or is_numeric(sheet, i))]


def refuse_unread(sheet: Sheet, used: Iterable[int | None]) -> None:
    """A column such as 12.5 km must not be left out for text, and the bridge trained on the others."""
    for i in sorted(set(range(len(sheet.names))) - set(used)):
        if _IDENTIFIER.fullmatch(sheet.names[i]) or is_numeric(sheet, i) or not len(top := tidy(sheet.top(i))):
            continue
        pattern = r"\d" if compass(sheet.names[i]) or sheet.names[i] in ("x", "y", "z") else _NEARLY_A_NUMBER
        remarks = mask(pc.match_substring_regex(top, r"(\S+ +){3}"))  # of four words or more
        if (mask(pc.match_substring_regex(top, pattern)) & ~remarks).mean() > 0.5:
            advice = "write plain numbers, or choose the coordinates with problem.columns"
            row = int(sheet.among(i, MISSING).argmin())
            raise sheet.fault(row, i, f"looks like a number but cannot be read as one; {advice}")


def is_running_number(sheet: Sheet, column: int, track: np.ndarray | None = None) -> bool:
    """Whether a column only counts the rows, of the file or of each track."""
    name = sheet.names[column]
    from_r = _R_INDEX.fullmatch(name) and "Y" not in sheet.names
    if not sheet.named or len(sheet) < 2 or (not from_r and (_AXIS.fullmatch(name) or compass(name))):
        return False
    values = readable(sheet, column)
    steps = np.diff(values)
    if not (np.floor(values) == values).all():
        return False
    # A few whole numbers may rise by chance, so the less else points to a counter, the more rows it takes.
    if (steps > 0).all() and (from_r or (track is not None and track.any() and len(steps) >= 10)):
        return True
    if (steps == 1).all():
        return len(steps) >= (2 if column == 0 and values[0] in (0, 1) else 7)
    if track is None:
        return False
    order = np.argsort(track, kind="stable")
    steps = np.diff(values[order])[np.diff(track[order]) == 0]
    return len(steps) >= 7 and bool((steps == 1).all())


def without_counters(sheet: Sheet, found: list[int], counters: list[int]) -> list[int]:
    if len(counters) == len(found):
        return found
    for i in counters:
        sheet.notes.append(f"{sheet.file}: column {sheet.names[i]!r} is a running number; problem.columns can keep it.")
    return [i for i in found if i not in counters]


def coordinates(sheet: Sheet, names: Sequence[str], taken: Sequence[int | None]) -> list[int]:
    """Find the coordinates by name, or by position in a file without names."""
    if sheet.named or all(sheet.find(name) is not None for name in names):
        found = [sheet.index(name, "columns") for name in names]
        if len(set(found) - set(taken)) < len(found):
            raise InputError(f"{sheet.file}: one of the coordinates {list(names)} is used twice; set problem.columns")
        return found
    found = sorted(set(range(len(sheet.names))) - set(taken))
    if len(found) != len(names):
        raise InputError(
            f"{sheet.file} must have {len(names)} coordinate columns for {list(names)}, but got {len(found)}"
        )
    return found


def describe(sheet: Sheet, what: str, used: Iterable[int | None]) -> list[str]:
    read = [i for i in used if i is not None]
    line = f"Read {len(sheet):,} rows of {what} from {sheet.file}: columns {_shown(sheet, read)}"
    unused = sorted(set(range(len(sheet.names))) - set(read))
    return [line + (f" (not used: {_shown(sheet, unused)})." if unused else "."), *sheet.notes]


def _shown(sheet: Sheet, columns: list[int]) -> str:
    more = f" and {len(columns) - 10} more" if len(columns) > 10 else ""
    return ", ".join(sheet.names[i] for i in columns[:10]) + more
