"""Users' files, in and out. Importing this package does not import torch."""

import inspect
from pathlib import Path
from typing import Any

from nsb._data.auto_prior import auto_killing, auto_sigma
from nsb._data.choices import read_choices_problem
from nsb._data.columns.options import Spelling
from nsb._data.dataset import Dataset
from nsb._data.files.writers import write_table
from nsb._data.snapshots.read import read_snapshots_problem
from nsb._data.tables.read import read_table_problem
from nsb._data.tracks.read import read_tracks_problem
from nsb._data.whole_tracks import Tracks

STORMS = Path(__file__).with_name("atlantic_storms.csv")
TYPHOONS = Path(__file__).with_name("typhoons.csv")
GENES = Path(__file__).with_name("gene_network.csv")
READERS: dict[str, Any] = {"table": read_table_problem, "tracks": read_tracks_problem}
READERS |= {"snapshots": read_snapshots_problem, "choices": read_choices_problem}

__all__ = ["Dataset", "Tracks", "auto_killing", "auto_sigma", "write_table"]


def keys_of(reader: Any) -> dict[str, Any]:
    """The arguments that a user may give, with their defaults."""
    found = dict(inspect.signature(reader).parameters)
    if found.pop("spelled", None):
        found |= inspect.signature(Spelling).parameters
    return {name: each.default for name, each in found.items() if name not in ("clock", "births")}


def told_of_births(reader: Any, births: bool) -> dict[str, bool]:
    """The argument that says whether the prior has births, for a reader that counts otherwise then."""
    return {"births": births} if "births" in inspect.signature(reader).parameters else {}
