"""Numbers as people spell them. A value that cannot be read comes back as NaN."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = {"", "na", "n/a", "n.a.", "<na>", "nan", "null", "none", "nil", "nat", "#n/a", "-", "--", "?", ".", "\\n"}
MISSING |= {"-2147483648", "-2147483648.0"}  # R's integer NA, as it reaches other programs

_PLAIN = r"[+-]?(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?:{point}\d*)?"
NUMBER = {mark: f"^(?:{_PLAIN}|{_GROUPED})$".format(point=re.escape(mark), group=group) for mark, group in (".,", ",.")}
_LEDGER = r"^\(([\d.,' ]*\d)\)$|^([\d.,' ]*\d)-$"  # negative numbers, as accounts have them
_PART = r"\d+(?:[.,]\d+)?"
_ANGLE = (
    rf"^(?P<before>[NSEW+-]?) ?(?P<degrees>{_PART}) ?"
    rf"""(?:° ?(?:(?P<minutes>{_PART}) ?['′’] ?(?:(?P<seconds>{_PART}) ?(?:"|''|′′|”))?)?)? ?(?P<after>[NSEW]?)$"""
)
_TIME_OF_DAY = r"\d+(?::[\d:.]+|\.\d\d\.\d\d)?(?: ?[AP]M)?(?: ?(?:Z|[+-][\d:]+))?"
_DATE = rf"^\d{{1,4}}[-/. ](?:\d{{1,2}}|[A-Za-z]{{3,9}})[-/. ]\d{{1,4}}(?:(?: +|T){_TIME_OF_DAY})?$"
_CLOCK = r"^(?:\d+ days?,? )?\d+:\d\d[\d:.]*(?: ?[AP]M)?$"
_VALUE = re.compile("|".join([*NUMBER.values(), _LEDGER, rf"(?=.*[.°]){_ANGLE}", _DATE, _CLOCK, "^(?i:nan)$"]))


class Ambiguous(Exception):
    """The value at `index` has two readings."""

    def __init__(self, index: int, advice: str) -> None:
        self.index, self.advice = index, advice


def mask(flags: pa.Array) -> np.ndarray:
    return np.array(flags.fill_null(False), dtype=bool)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, and so not like a name."""
    return len(cell) < 64 and _VALUE.match(cell.strip().replace("−", "-").replace("\xa0", " ")) is not None


def is_number(cell: str) -> bool:
    """With whichever decimal mark."""
    return any(re.match(pattern, cell.strip().replace("−", "-").replace("\xa0", " ")) for pattern in NUMBER.values())


def tidy(text: pa.Array) -> pa.Array:
    """Fold full-width digits, no-break spaces and typographic minus signs to ASCII."""
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.utf8_normalize(pc.replace_substring(text, "º", "°"), "NFKC")
        text = pc.replace_substring_regex(text, "[−–]", "-")
    return pc.utf8_trim_whitespace(text)


def fields(text: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """The pattern's named groups, which are null where it does not match."""
    found = pc.extract_regex(text, pattern)
    return dict(zip((field.name for field in found.type), found.flatten(), strict=True))


def amount(field: pa.Array) -> np.ndarray:
    """A field of digits as numbers: 0 where it is empty, and NaN where it is null."""
    field = pc.replace_substring(pc.utf8_lpad(field, 1, "0"), ",", ".")
    return field.cast(pa.float64()).to_numpy(zero_copy_only=False)


def decimal_marks(columns: Sequence[pa.ChunkedArray]) -> str:
    """The decimal marks that some cell proves, as 0,5 proves a comma. The top of a table nearly always shows it."""
    for rows in (slice(200), slice(200, None)):
        text = pa.chunked_array([chunk for column in columns[:64] for chunk in column[rows].chunks], pa.string())
        text = tidy(text.filter(pc.or_(pc.match_substring(text, "."), pc.match_substring(text, ","))))
        point, comma = (mask(pc.match_substring_regex(text, NUMBER[mark])) for mark in ".,")
        if marks := "." * bool((point & ~comma).any()) + "," * bool((comma & ~point).any()):
            break
    return marks


def numbers(text: pa.Array, marks: str, compass: bool = False) -> np.ndarray:
    """Read a column with one decimal mark. The file's `marks` settle values such as 1,234.

    With `compass`, a last letter is a hemisphere. Elsewhere 5 W may as well be watts.
    """
    if "," not in marks:
        try:
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    text = tidy(text)
    angles = mask(pc.match_substring_regex(text, "[°NSEW]" if compass else "°"))
    plain = pc.replace_substring_regex(text, _LEDGER, r"-\1\2")
    result = _with_best_mark(plain, marks)
    return np.where(angles & np.isnan(result), _degrees(text), result) if angles.any() else result


def _with_best_mark(text: pa.Array, marks: str) -> np.ndarray:
    point, comma = _with_mark(text, "."), _with_mark(text, ",")
    failures = np.isnan(point).sum(), np.isnan(comma).sum()
    if failures[0] != failures[1]:
        return point if failures[0] < failures[1] else comma
    if len(marks) != 1 and (twofold := abs(point) > abs(comma)).any():
        raise Ambiguous(int(twofold.argmax()), "may have a decimal or a thousands comma; set problem.decimal")
    if len(marks) == 2 and (twofold := abs(point) < abs(comma)).any():
        raise Ambiguous(int(twofold.argmax()), "may have a decimal or a thousands point; set problem.decimal")
    return comma if marks == "," else point


def _with_mark(text: pa.Array, mark: str) -> np.ndarray:
    text = pc.if_else(pc.match_substring_regex(text, NUMBER[mark]), text, None)
    text = pc.replace_substring(pc.replace_substring_regex(text, f"[^0-9eE+\\-{mark}]", ""), mark, ".")
    return text.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _degrees(text: pa.Array) -> np.ndarray:
    part = fields(text, _ANGLE)
    size = amount(part["degrees"]) + amount(part["minutes"]) / 60 + amount(part["seconds"]) / 3600
    return np.where(mask(pc.match_substring_regex(text, "[SW-]")), -size, size)
