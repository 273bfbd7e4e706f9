"""Column names: their defaults, and when two are the same."""

import unicodedata
from collections.abc import Iterable, Sequence


def default_columns(dim: int) -> tuple[str, ...]:
    return ("x",) if dim == 1 else tuple(f"x{i + 1}" for i in range(dim))


def fold(name: str) -> str:
    """The name without its letter case, padding and Unicode form."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def unused(name: str, taken: Iterable[str]) -> str:
    """The name, with underscores added until it is free. The readers, like databases, ignore letter case."""
    folded = set(map(fold, taken))
    while fold(name) in folded:
        name += "_"
    return name


def positions(wanted: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Where each wanted name is, or None if one is missing. An exact match wins, so `t` and `T` may coexist."""
    exact = {name: i for i, name in enumerate(names)}
    folded = {fold(name): i for i, name in enumerate(names)}
    order = [exact.get(name, folded.get(fold(name), -1)) for name in wanted]
    return order if -1 not in order and len(set(order)) == len(order) else None


def shown(names: Iterable[object], most: int = 12, between: str = ", ") -> str:
    """A list for a message."""
    texts = [str(each) for each in names]
    return between.join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "") or "none"
