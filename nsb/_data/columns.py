"""Choosing the columns that are coordinates, and saying what was read."""

import re
from collections.abc import Iterable, Sequence

from nsb._data.sheet import Sheet
from nsb._util.errors import InputError

_IDENTIFIER = re.compile(r"(.*[ _.])?id|index|#", re.IGNORECASE)


def likely_coordinates(sheet: Sheet, taken: Iterable[int | None]) -> list[int]:
    """The numeric columns that have no other role and are not named like an identifier."""
    free = sorted(set(range(len(sheet.names))) - set(taken))
    return [i for i in free if not _IDENTIFIER.fullmatch(sheet.names[i]) and (not len(sheet) or sheet.is_numeric(i))]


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
