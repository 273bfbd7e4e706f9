"""The column that says which lives end in a death. The others are censored."""

import difflib
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from nsb._data.columns import options
from nsb._data.columns.missing import Codes
from nsb._data.files.sheet import Sheet
from nsb._spelling import cf
from nsb._spelling.values import MISSING
from nsb._util.errors import InputError
from nsb._util.names import shown

DEAD = {"dead", "died", "death", "deceased", "killed"}
LIVING = {"alive", "living", "censored", "active", "lost", "survived"}
_UNKNOWN = {"unknown", "unk", "missing", "undefined", "unclear", "not known"}
_CODES = {"-1", "9", "-9", "99", "-99", "999", "-999", "9999", "-9999"}  # for "unknown", beside a value for the living
OF_THE_LIVING = re.compile(r"alive|living|cens|cnsr|surviv|active|lost", re.IGNORECASE)


class Events(NamedTuple):
    """Masks of a sheet's rows. A row with an empty cell is in neither."""

    dead: np.ndarray
    living: np.ndarray
    blank_lives: bool  # whether a life with only empty cells is censored
    reasons: tuple[str, str]  # for a death, as in "status is dead", and for a censored life

    def counted(self, dead: np.ndarray, what: str) -> str:
        lost = f"{(~dead).sum():,} are censored ({self.reasons[1]})"
        return f"{dead.sum():,} of {len(dead):,} {what} ({self.reasons[0]}), and {lost}."


class Flags(NamedTuple):
    """problem.event, and its values."""

    event: str | None
    death_values: Any
    censored_values: Any

    @classmethod
    def of(cls, event: Any, death_values: Any, censored_values: Any) -> "Flags":
        if event is None and (death_values is not None or censored_values is not None):
            key = "censored_values" if death_values is None else "death_values"
            raise InputError(f"problem.{key} needs problem.event, the column that holds those values")
        if event is not None and (isinstance(event, bool) or not isinstance(event, str | int)):
            raise InputError(f"problem.event must name one column, but got {event!r}")
        return cls(None if event is None else str(event), death_values, censored_values)

    def read(self, sheet: Sheet, column: int, codes: Codes) -> Events:
        labels, index = sheet.labels(column)
        name, meanings = sheet.names[column], meanings_in(sheet, column)
        values = np.array([plain(label) for label in labels])
        labels = np.array([meanings.get(value, label) for value, label in zip(values, labels, strict=True)])
        words = np.array([plain(label) for label in labels])

        def among(listed: Iterable[Any]) -> Any:
            return np.isin([values, words], [plain(each) for each in listed]).any(axis=0)

        blank = among([*MISSING, *codes.words])
        holds = f"{sheet.where(None, column)} (problem.event) holds {shown(labels[~blank])}"
        if cf.meanings(sheet.attributes.get(name, {})) is None:
            holds += ", whose flag_meanings do not fit their flag_values"
            sheet.notes.append(f"Warning: {holds}, so only the numbers are read.")
        if blank.all():
            raise InputError(f"{holds}, so no life is known to end in a death")
        if self.death_values is None and not set(words[~blank]) <= {"0", "1"}:
            raise InputError(f"{holds}; set problem.death_values to the value, or the list of values, that means death")
        if self.death_values is None and OF_THE_LIVING.search(name):
            raise InputError(f"{holds}, and by its name 1 may mean alive; set problem.death_values to 0 or 1")
        dead = among(stated := options.listed(1 if self.death_values is None else self.death_values))
        if self.death_values is not None and not dead.any():
            raise InputError(f"{holds}, but problem.death_values is {stated}")
        if self.death_values is not None and (absent := [each for each in stated if not among([each]).any()]):
            sheet.notes.append(f"Warning: {holds}, but not {shown(absent)}, which problem.death_values lists.")
        living = ~dead & ~blank
        if self.censored_values is None:
            odd = among(DEAD | _UNKNOWN | (_CODES if living.sum() > 1 and not meanings else set()))
            odd[:1000] |= [any(_resembles(word, each) for each in stated) for word in words[:1000]]
            odd |= bool(meanings) & ~np.isin(values, list(meanings))
            blank_lives = self.death_values is not None and not living.any()
        else:
            listed = options.listed(self.censored_values)
            odd, blank_lives = ~among(listed), any(plain(each) in MISSING for each in listed)
        advice = f"list it in problem.death_values, or set 'problem.censored_values=[{','.join(labels[living][:20])}]'"
        sheet.require(~(odd & living)[index], column, "may mean neither a death nor a censored life", advice)
        lost = [*labels[living], *["empty"] * int(blank_lives and blank.any())]
        fatal = labels[dead] if dead.any() else stated
        return Events(dead[index], living[index], blank_lives, (_is(name, fatal), _is(name, lost)))


def _is(name: str, values: Iterable[Any]) -> str:
    return f"{name} is {shown(values, between=' or ')}"


def meanings_in(sheet: Sheet, column: int) -> dict[str, str]:
    """The word for each value, where CF's attributes give them."""
    found = cf.meanings(sheet.attributes.get(sheet.names[column], {})) or {}
    return {plain(value): word for value, word in found.items()}


def _resembles(label: str, death: Any) -> bool:
    """Whether a label may be this word for a death, misspelt or with a remark."""
    label, word = (re.sub(r"[\W\d_]", "", plain(each)) for each in (label, death))
    if len(word) < 4 or re.match(r"not?|non|un", label.removesuffix(word)):
        return False
    return word in label or difflib.SequenceMatcher(None, label, word).ratio() >= 0.75


def plain(value: Any) -> str:
    """One spelling for 1, 1.0 and True, and for Dead and dead."""
    text = str(value).strip().casefold()
    return {"true": "1", "false": "0"}.get(text) or re.sub(r"^(-?\d+)[.,]0*$", r"\1", text)
