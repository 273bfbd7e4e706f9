"""The column that says which lives end in a death. The others are censored."""

import difflib
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from nsb._data.columns import options
from nsb._data.columns.missing import Codes
from nsb._data.columns.numbers import is_numeric
from nsb._data.files.sheet import Sheet
from nsb._spelling.values import MISSING
from nsb._util.errors import InputError

_LIVING = ("alive", "censored", "active")
_OF_THE_LIVING = re.compile(r"alive|living|cens|cnsr|surviv|active|lost", re.IGNORECASE)
_OF_AN_EVENT = re.compile(r"(is[ _.]?)?(status|event|dead|death|died|alive|censored)", re.IGNORECASE)
_MOST_SHOWN = 12
_MOST_COMPARED = 1000


class Events(NamedTuple):
    """Masks of a sheet's rows. A row with an empty cell is in neither."""

    dead: np.ndarray
    living: np.ndarray
    meaning: str  # of a death, as in "status is dead"
    others: str  # the values that mean none

    def counted(self, dead: np.ndarray, what: str) -> str:
        """A sentence about a mask of lives. It lists the other values, among which a misspelt death would show."""
        lost = f"{(~dead).sum():,} are censored" + (f" ({self.others})" if self.others else "")
        return f"{dead.sum():,} of {len(dead):,} {what} ({self.meaning}), and {lost}."


def event_name(event: Any, death_values: Any) -> str | None:
    if event is None and death_values is not None:
        raise InputError("problem.death_values needs problem.event, the column that holds those values")
    if event is not None and (isinstance(event, bool) or not isinstance(event, str | int)):
        raise InputError(f"problem.event must name one column, but got {event!r}")
    return None if event is None else str(event)


def read_events(sheet: Sheet, column: int, death_values: Any, codes: Codes) -> Events:
    labels, index = sheet.labels(column)
    values = np.array([_plain(label) for label in labels])
    blank = np.isin(values, [*MISSING, *map(_plain, codes.words)])
    name = sheet.names[column]
    holds = f"{sheet.file}, column {name!r} (problem.event) holds {_shown(labels[~blank]) or 'nothing'}"
    if blank.all():
        raise InputError(f"{holds}, so no life is known to end in a death")
    if death_values is None:
        if not set(values[~blank]) <= {"0", "1"}:
            raise InputError(f"{holds}; set problem.death_values to the value, or the list of values, that means death")
        if _OF_THE_LIVING.search(name):
            raise InputError(f"{holds}, and by its name 1 may mean alive; set problem.death_values to 0 or 1")
    stated = [1] if death_values is None else options.listed(death_values)
    dead = np.isin(values, [_plain(each) for each in stated])
    if death_values is not None and not dead.any():
        raise InputError(f"{holds}, but problem.death_values is {stated}")
    if death_values is not None and (absent := [each for each in stated if _plain(each) not in values]):
        sheet.notes.append(f"Warning: {holds}, but not {_shown(absent)}, which problem.death_values lists.")
    if alike := [label for label in labels[~dead][:_MOST_COMPARED] if any(_resembles(label, each) for each in stated)]:
        sheet.notes.append(
            f"Warning: {sheet.file}, column {name!r}: {_shown(map(repr, alike))} counts as censored; if it means "
            "death, add it to problem.death_values."
        )
    meaning, others = f"{name} is {_shown(labels[dead], ' or ') or 1}", [each or "empty" for each in labels[~dead]]
    return Events(dead[index], ~(dead | blank)[index], meaning, _shown(others, " or "))


def likely_event(sheet: Sheet, taken: Iterable[int | None], rows: np.ndarray) -> tuple[str, np.ndarray] | None:
    """A column by which some of these rows are no deaths, and a mask of those rows."""
    for column in sorted(set(range(len(sheet.names))) - set(taken)):
        name, living = sheet.names[column], np.zeros(len(rows), bool)
        if not is_numeric(sheet, column):
            living = (sheet.among(column, _LIVING) & ~sheet.among(column, []))[rows]
        if not living.any() and _OF_AN_EVENT.fullmatch(name):
            labels, index = sheet.labels(column)
            values = np.array([_plain(label) for label in labels])
            if set(values) - MISSING == {"0", "1"}:
                living = (values == ("1" if _OF_THE_LIVING.search(name) else "0"))[index[rows]]
        if living.any():
            return name, living
    return None


def _resembles(label: str, death: Any) -> bool:
    """Whether a label may be this word for a death, misspelt or with a remark."""
    label, word = (re.sub(r"[\W\d_]", "", _plain(each)) for each in (label, death))
    if len(word) < 4 or re.match(r"not?|non|un", label.removesuffix(word)):
        return False
    return word in label or difflib.SequenceMatcher(None, label, word).ratio() >= 0.75


def _plain(value: Any) -> str:
    """One spelling for 1, 1.0 and True, and for Dead and dead."""
    text = str(value).strip().casefold()
    return {"true": "1", "false": "0"}.get(text) or re.sub(r"^(-?\d+)[.,]0*$", r"\1", text)


def _shown(values: Iterable[Any], between: str = ", ") -> str:
    texts = [str(each) for each in values]
    more = f" and {len(texts) - _MOST_SHOWN:,} more" if len(texts) > _MOST_SHOWN else ""
    return between.join(texts[:_MOST_SHOWN]) + more
