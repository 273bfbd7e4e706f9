"""Signs that a column which nobody named tells deaths from censored lives: its name, attributes or values."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from nsb._data.columns.events import DEAD, LIVING, OF_THE_LIVING, meanings_in, plain
from nsb._data.files.sheet import Sheet
from nsb._spelling.names import EVENT
from nsb._spelling.values import MISSING
from nsb._util.names import shown

_MOST_VALUES = 12  # of a flag
_FATES = re.compile(rf"(?i)\b({'|'.join(DEAD | LIVING)}|afloat|beached|stranded|grounded|settled|deleted|removed)\b")
_BY_CHANCE = 0.02


def flag_warnings(
    sheet: Sheet, free: Sequence[int], place: Sequence[int], advice: str = "", telling: Collection[int] = ()
) -> list[str]:
    """Of the `free` columns that look like an event flag. The caller has found the `telling` ones by their pattern."""
    found = []
    for column in free:
        if column not in telling and not _speaks_of_fates(sheet, column):
            continue
        name = sheet.names[column]
        values = {plain(label) for label in sheet.labels(column)[0][: 2 * _MOST_VALUES]} - MISSING
        all_dead = values <= DEAD | (set() if OF_THE_LIVING.search(name) else {"1"})
        if _are_codes(values) and (column in telling or not all_dead):
            words = shown(meanings_in(sheet, column).get(each, each) for each in sorted(values))
            use = "is used as a coordinate (problem.columns)" if column in place else "is not used"
            said = f"{sheet.where(None, column)} ({words}) looks like an event flag, but {use}"
            usual = f"set problem.event={name} and problem.death_values, or problem.event=none if every life is a death"
            found.append(f"Warning: {said}; {advice or usual}.")
    return found


def _speaks_of_fates(sheet: Sheet, column: int) -> bool:
    own = sheet.attributes.get(sheet.names[column], {})
    names = [sheet.names[column], *(str(own.get(key, "")) for key in ("long_name", "standard_name"))]
    if any(EVENT.search(name) for name in names):
        return True
    if _FATES.search(str(own.get("flag_meanings", "")).replace("_", " ")):
        return True
    return bool({plain(cell) for cell in sheet.top(column).to_pylist()} & (DEAD | LIVING))


def _are_codes(values: set[str]) -> bool:
    return len(values) <= _MOST_VALUES and not any(re.fullmatch(r"-?\d*[.,]\d+", each) for each in values)


def coded(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """Those that begin with a few words or whole numbers."""
    flat = [i for i in columns if not pa.types.is_nested(sheet.columns[i].type) and sheet.columns[i].type != pa.null()]
    return [i for i in flat if _are_codes({plain(cell) for cell in sheet.top(i).to_pylist()})]


def marks_just(codes: np.ndarray, lasting: np.ndarray) -> bool:
    """Whether one code is on nearly all the `lasting` lives, on few of the others, and not so by chance."""
    n, k = len(codes), int(lasting.sum())
    if k < 2 or k == n:
        return False
    marked = codes == np.bincount(codes[lasting]).argmax()
    hits = int((marked & lasting).sum())
    if hits < 0.8 * k or marked[~lasting].mean() > 0.5:
        return False
    # The chance that some `hits` of the k lives all draw that code is at most this.
    log_chance = _log_choose(k, hits) + _log_choose(int(marked.sum()), hits) - _log_choose(n, hits)
    return log_chance < math.log(_BY_CHANCE)


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
