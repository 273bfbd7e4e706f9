"""Times that are written as labels. A label is one number among words, of which one may be a unit: day 3, E8.5, 24h."""

import math
import re
from typing import NamedTuple

from nsb._util.names import fold

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
DATE = re.compile(r"\d:\d\d|^\d+([-/.])\w+\1\d+\b|\b[A-Za-z]{3,9}\.? \d+,? \d{4}|^\d+ [A-Za-z]{3,9},? \d\d")

_WORDS = r"(?:[^\W\d]|[ .:=()+−-])*?"
_LABEL = re.compile(rf"(?P<before>{_WORDS})(?P<minus>[-−]?)(?P<number>\d+(?:[.,p]\d+)?)(?P<after>{_WORDS})")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_SPELLINGS = "secs?|seconds?", "mins?|minutes?", "h|hrs?|hours?|hp[a-z]", "d|days?|dp[a-z]", "w|wks?|weeks?|wp[a-z]"


class Label(NamedTuple):
    number: float
    unit: str | None
    words: str  # those that are no unit, such as the e of E8.5
    hyphen: bool  # whether its minus may only join a word to the number, as in day-3

    def counted_in(self, unit: str | None, signed: bool) -> float:
        number = abs(self.number) if self.hyphen and not signed else self.number
        return number * SECONDS[self.unit] / SECONDS[unit] if self.unit and unit else number


def parse_label(text: str, marks: str = ".") -> Label | None:
    """None unless the text holds one number, and otherwise only words. The file's decimal `marks` settle 1,440."""
    found = _LABEL.fullmatch(fold(text))
    if found is None or re.search(r"(?<!\w)\.$", found["before"]):  # .5 is not 5
        return None
    digits = found["number"]
    if (grouped := _GROUPED.fullmatch(digits)) and grouped[1] != (marks or "."):
        if len(marks) != 1:
            return None
        digits = digits.replace(grouped[1], "")
    number, unit, words = float(re.sub("[,p]", ".", digits)), None, []
    for word in re.findall(r"[^\W_]+", f"{found['before']} {found['after']}"):
        named = "seconds" if found["after"].strip() == word == "s" else unit_called(word)
        if named and not unit:
            unit = named
        else:
            words.append(word)
    hyphen = bool(found["minus"]) and found["before"][-1:].isalpha()
    return Label(-number if found["minus"] else number, unit, " ".join(words), hyphen)


def unit_called(word: str) -> str | None:
    return next((unit for unit, form in zip(SECONDS, _SPELLINGS, strict=True) if re.fullmatch(form, word)), None)


def plain_number(text: str) -> float | None:
    try:
        return number if "_" not in text and math.isfinite(number := float(text)) else None
    except ValueError:
        return None
