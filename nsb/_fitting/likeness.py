"""Whether a checkpoint's record of a problem still fits it. Releases and processors round differently."""

import math
import re
from typing import Any

_ROUNDING = 1e-9  # relative, and far below any change that a user would make
_SHARE = re.compile(r"(?<=', )[\d.e+-]+(?=\))")  # in the snapshots' record, which is text like [(t, 'checksum', share)]


def alike(now: Any, then: Any) -> bool:
    if isinstance(now, float) and isinstance(then, float):
        return math.isclose(now, then, rel_tol=_ROUNDING)
    return bool(now == then)


def changed_data(now: dict[str, str], then: dict[str, str], former: dict[str, str | None]) -> list[str]:
    """The parts whose records differ. `former` has other records that count as the same, or None for any."""
    changed = []
    for part in dict.fromkeys([*now, *then]):
        stored = then.get(part, "")
        excused = part in former and former[part] in (None, stored)
        if not excused and not _same_record(now.get(part, ""), stored):
            changed.append(part)
    return changed


def _same_record(now: str, then: str) -> bool:
    if _SHARE.sub("", now) != _SHARE.sub("", then):
        return False
    shares = zip(_SHARE.findall(now), _SHARE.findall(then), strict=True)
    return all(alike(float(own), float(stored)) for own, stored in shares)
