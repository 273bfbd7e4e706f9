"""Times that are written as labels: day 3, D3, E8.5, 24h, 48hpf."""

import re
from typing import NamedTuple

from nsb._util.names import fold

_WORDS = r"(?:[^\W\d]|[ .:=()+−-])*?"
_LABEL = re.compile(rf"(?P<before>{_WORDS})(?P<minus>[-−]?)(?P<number>\d+(?:[.,_p]\d+)?)(?P<after>{_WORDS})")
_UNITS = {
    "seconds": (1, r"secs?|seconds?"),
    "minutes": (60, r"mins?|minutes?"),
    "hours": (3_600, r"h|hrs?|hours?|hp[a-z]"),
    "days": (86_400, r"d|days?|dp[a-z]"),
    "weeks": (604_800, r"w|wks?|weeks?|wp[a-z]"),
}


class Label(NamedTuple):
    number: float
    unit: str | None
    words: str  # those that are no unit, such as the e of E8.5
    hyphen: bool  # whether its minus may only join a word to the number, as in day-3

    def counted_in(self, unit: str | None) -> float:
        if self.unit is None or unit is None:
            return self.number
        return self.number * _UNITS[self.unit][0] / _UNITS[unit][0]


def parse_label(text: str) -> Label | None:
    """None unless the text holds one number, and otherwise only words."""
    found = _LABEL.fullmatch(fold(text))
    if found is None or re.search(r"(?<!\w)\.$", found["before"]):  # .5 is not 5
        return None
    number = float(re.sub("[,_p]", ".", found["number"]))
    unit, words = None, []
    for word in re.findall(r"[^\W_]+", f"{found['before']} {found['after']}"):
        named = "seconds" if found["after"].strip() == word == "s" else _unit_called(word)
        if named and not unit:
            unit = named
        else:
            words.append(word)
    hyphen = bool(found["minus"]) and found["before"][-1:].isalpha()
    return Label(-number if found["minus"] else number, unit, " ".join(words), hyphen)


def _unit_called(word: str) -> str | None:
    return next((unit for unit, (_, pattern) in _UNITS.items() if re.fullmatch(pattern, word)), None)
