"""Users' files, in and out. Importing this package does not import torch."""

from pathlib import Path

from nsb._data.auto_prior import auto_killing, auto_sigma
from nsb._data.dataset import Dataset
from nsb._data.files.writers import write_table
from nsb._data.tables.read import read_table_problem
from nsb._data.tracks.read import read_tracks_problem
from nsb._data.whole_tracks import Tracks

STORMS = Path(__file__).with_name("atlantic_storms.csv")
TYPHOONS = Path(__file__).with_name("typhoons.csv")

__all__ = [
    "STORMS",
    "TYPHOONS",
    "Dataset",
    "Tracks",
    "auto_killing",
    "auto_sigma",
    "read_table_problem",
    "read_tracks_problem",
    "write_table",
]
