"""`Prior.from_tracks` and `Problem.from_tracks`: reading a frame of tracks, as the command reads a file."""

import inspect
import re
import warnings
from dataclasses import replace
from typing import Any

from nsb._data import Dataset, auto_killing, auto_sigma, read_tracks_problem
from nsb._data.files.frames import as_file
from nsb._learning.learner import learn_prior, prior_for
from nsb._problem.prior import Prior
from nsb._problem.problem import Problem
from nsb._util.errors import InputError

_KEYS = tuple(inspect.signature(read_tracks_problem).parameters)


def prior_from_tracks(frame: Any, options: dict[str, Any]) -> Prior:
    for key in options.keys() & {"killed_mass", "survivors"}:
        raise InputError(f"{key} describes a problem and not a prior; give it to nsb.Problem.from_tracks")
    dataset = _read(frame, options)
    return learn_prior(dataset.training_tracks(), dataset.columns, dataset.horizon)[0]


def problem_from_tracks(frame: Any, prior: Any, options: dict[str, Any]) -> Problem:
    if not isinstance(prior, Prior) and not (isinstance(prior, str) and prior in ("auto", "learned")):
        raise InputError(f"prior must be an nsb.Prior, 'auto' or 'learned', but got {prior!r:.60}")
    if isinstance(prior, Prior) and options["columns"] is None:
        options = options | {"columns": prior.columns}
    dataset = _read(frame, options)
    choices: list[str] = []
    if prior == "learned":
        prior, choices = prior_for(dataset)
    elif prior == "auto":
        (sigma, on_sigma), (killing, on_killing) = auto_sigma(dataset), auto_killing(dataset)
        prior, choices = Prior(sigma, killing), [on_sigma, on_killing]
    problem = dataset.problem(prior)
    problem.notes = (*dataset.summary, *problem.notes, *choices)
    return problem


def read_under(prefix: str, file: Any, options: dict[str, Any]) -> Dataset:
    """Read tracks whose keys the user writes with this prefix, in place of the `problem.` of the reader's messages."""

    def renamed(text: str) -> str:
        return re.sub(rf"(?<![\w/\\.])problem\.(?=({'|'.join(_KEYS)})\b)", prefix, text)

    try:
        dataset = read_tracks_problem(file, **options)
    except InputError as error:
        raise InputError(renamed(str(error))) from None
    return replace(dataset, summary=tuple(map(renamed, dataset.summary)))


def _read(frame: Any, options: dict[str, Any]) -> Dataset:
    for key in options.keys() - _KEYS[1:]:
        raise InputError(f"from_tracks has no argument {key!r}; it takes {', '.join(_KEYS[1:])}")
    dataset = read_under("", as_file(frame), options)
    for note in dataset.summary:
        if note.startswith("Warning: "):
            warnings.warn(note.removeprefix("Warning: "), stacklevel=4)
    return dataset
