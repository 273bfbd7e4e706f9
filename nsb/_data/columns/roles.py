"""Choosing the columns that are coordinates, and saying what was read."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from nsb._data.columns.numbers import is_numeric, readable
from nsb._data.files.sheet import Sheet
from nsb._spelling.names import compass
from nsb._spelling.values import MISSING, mask, tidy
from nsb._util.errors import InputError
from nsb._util.names import fold, shown

_IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?(id|identifier|idx|nr)|id[ _.-].*|index|#|no\.?|obs|row|frame|fid|objectid"
    r"|(particle|track|traj|trajectory|row|record|frame)([ _.-]?(id|no|num|number|index))?_*)|.*[a-z](ID|Id)"
)
_R_INDEX = re.compile(r"X(\.\d+)?")  # what read.csv calls the row names that write.csv left
_AXIS = re.compile(r"(pos(ition)?[ _.]?)?[xyz]\d*", re.IGNORECASE)
_SPATIAL = re.compile(r"(.*[ _.]|pos)?[xyz]\d*([ _.(\[].*)?|depth|altitude|height|elevation", re.IGNORECASE)
_VELOCITY = re.compile(r"(?i)([uvp]|vel(ocity)?|speed)[xyz]([ _.(\[].*)?|[xyz](v|vel(ocity)?|dot)|d[xyz][/_]?dt")
_METADATA = re.compile(r"(?i)batch|sample|rep(licate)?|donor|cluster|leiden|(n|pct|percent|total)[_.].*|n\w+_RNA")
_NEARLY_A_NUMBER = r"^[^\pL\d]{0,3}[NSEW]?(\d*[.,]\d+($|[^\d.:/-])|\d+ ?([%°]|[kcmµun]m$|m$))|^[$€£<>~]\d|^POINT ?\("


def is_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(name))


def likely_coordinates(sheet: Sheet, taken: Iterable[int | None]) -> list[int]:
    """The numeric columns that have no other role and are not named like an identifier."""
    free = sheet.rest(taken)
    return [i for i in free if not is_identifier(sheet.names[i]) and (not len(sheet) or is_numeric(sheet, i))]


def refuse_unread(sheet: Sheet, used: Iterable[int | None]) -> None:
    """A column such as 12.5 km must not be left out for text, and the bridge trained on the others."""
    for i in sheet.rest(used):
        if is_identifier(sheet.names[i]) or is_numeric(sheet, i) or not len(top := tidy(sheet.top(i))):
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


def chosen_coordinates(sheet: Sheet, names: Sequence[str] | None, taken: Sequence[int], group: int) -> list[int]:
    """Those of `names`, or else the likely ones. The column `group` tells the tracks or the snapshots apart."""
    if names:
        return coordinates(sheet, names, taken)
    place = likely_coordinates(sheet, taken)
    refuse_unread(sheet, [*taken, *place])
    if not place:
        has = f"has the columns {sheet.names}{sheet.advice}"
        raise InputError(f"{sheet.file} needs numeric coordinates beside its time, but {has}")
    groups = sheet.labels(group)[1]
    return without_counters(sheet, place, [i for i in place if is_running_number(sheet, i, groups)])


def metadata_warning(file: str, names: Sequence[str]) -> list[str]:
    """Of coordinates that nobody chose: those beside plain axes, such as x and y or PC1 and PC2, may be no places."""
    stems = {name[:-1] for name in names if name.endswith("1") and f"{name[:-1]}2" in names}
    axes = [name for name in names if _SPATIAL.fullmatch(name) or compass(name) or name.rstrip("0123456789") in stems]
    speeds = [name for name in names if _VELOCITY.fullmatch(name)]
    if {"u", "v"} <= set(map(fold, names)):
        speeds += [name for name in names if fold(name) in ("u", "v", "w")]
    others = [name for name in names if name not in (*axes, *speeds) and (axes or _METADATA.fullmatch(name))]
    said = f"Warning: {file}: {shown(others, 50)} may be metadata, but the bridge will move in them too"
    return [f"{said}; choose the coordinates with problem.columns."] if others else []


def coordinates(sheet: Sheet, names: Sequence[str], taken: Sequence[int | None]) -> list[int]:
    """Find the coordinates by name, or by position in a file without names."""
    if sheet.named or all(sheet.find(name) is not None for name in names):
        found = [sheet.index(name, "columns") for name in names]
        if len(set(found) - set(taken)) < len(found):
            raise InputError(f"{sheet.file}: one of the coordinates {list(names)} is used twice; set problem.columns")
        return found
    found = sheet.rest(taken)
    if len(found) != len(names):
        got = f"but got {len(found)}{sheet.advice}"
        raise InputError(f"{sheet.file} must have {len(names)} coordinate columns for {list(names)}, {got}")
    return found


class Source(NamedTuple):
    """What was read of one file."""

    file: str
    holds: str
    rows: int
    used: list[str]
    ignored: list[str]
    notes: list[str]

    @classmethod
    def of(cls, sheet: Sheet, holds: str, used: Iterable[int | None]) -> "Source":
        read = [i for i in used if i is not None]
        ignored = [sheet.names[i] for i in sheet.rest(read)]
        return cls(sheet.file, holds, len(sheet), [sheet.names[i] for i in read], ignored, sheet.notes)

    @property
    def lines(self) -> list[str]:
        unused = f" (not used: {shown(self.ignored, 30)})" * bool(self.ignored)
        line = f"Read {self.rows:,} rows of {self.holds} from {self.file}: columns {shown(self.used, 30)}{unused}."
        return [line, *self.notes]
