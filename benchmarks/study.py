"""What `make results` needs to know of a benchmark, in order to run it and to write its table."""

from collections.abc import Callable, Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

SEEDS = 0, 1, 2

Figures = dict[str, Any]
Table = list[list[str]]  # its first row is the header


class Job(NamedTuple):
    kind: str  # "nsb", "alone", "rounds", "ablation", a peer, or the name of a `Study`
    case: str
    rows: int | None
    seed: int


class Study(NamedTuple):
    jobs: list[Job]
    measure: Callable[[Job, Path], Figures]  # with the folder of the data
    table: Callable[[pd.DataFrame], Table]  # from its own lines of results.jsonl
    needs: Callable[[Job], list[str]] = lambda job: []  # files of that folder, and packages


def lacking(needs: Iterable[str], data: Path) -> list[str]:
    return [each for each in needs if not ((data / each).is_file() if "." in each else find_spec(each))]


def by_seed(values: pd.Series, form: str) -> str:
    return ", ".join(format(each, form) for each in values.dropna())


def count(flags: pd.Series) -> str:
    return f"{flags.sum():.0f} of {len(flags)}"
