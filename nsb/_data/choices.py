"""problem=choices: the reaction times that ship with nsb, as evidence that runs from 0 to a bound at 1 or at −1."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from nsb._data.dataset import Dataset
from nsb._data.files.frames import as_file
from nsb._data.tables.read import read_table_problem
from nsb._util.errors import InputError
from nsb._util.names import shown

CHOICES = Path(__file__).with_name("roitman.csv")

_CREDIT = (
    "The choices are Roitman and Shadlen's (2002). The evidence ends at 1 for a right one, and at -1 for a wrong one."
)


def read_choices_problem(coherence: float = 0.064, monkey: int | None = None, horizon: float | None = None) -> Dataset:
    trials = pd.read_csv(CHOICES)
    for key, column, value in (("coherence", "coh", coherence), ("monkey", "monkey", monkey)):
        if value is not None and value not in set(trials[column]):
            raise InputError(f"problem.{key} must be one of {shown(sorted(set(trials[column])))}, but got {value!r}")
        trials = trials if value is None else trials[trials[column] == value]
    starts = as_file({"evidence": np.zeros(len(trials))}, "starts")
    deaths = as_file({"seconds": trials.rt, "evidence": 2 * trials.correct - 1}, "choices")
    dataset = read_table_problem(starts, deaths, horizon=horizon, time="seconds", columns=["evidence"])
    return replace(dataset, summary=(_CREDIT, *dataset.summary))
