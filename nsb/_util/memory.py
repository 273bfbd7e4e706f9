"""Refusing work that cannot fit in memory, before it starts."""

import math
import os
from contextlib import suppress
from pathlib import Path

from nsb._util.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> float:
    """The bytes of this machine or container, or infinity where the system does not say."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: float, what: str, advice: str) -> None:
    if needed > (total := total_memory()):
        raise InputError(
            f"{what} cannot fit in memory: it needs at least {needed / 2**30:,.1f} GiB, and there are "
            f"{total / 2**30:,.1f} GiB; {advice}"
        )
