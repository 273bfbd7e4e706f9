"""Reading frames and files for the `from_…` constructors, as the command reads them."""

import re
import warnings
from dataclasses import replace
from typing import Any

from nsb._data import READERS, Dataset, auto_killing, auto_sigma, keys_of
from nsb._data.files.frames import as_file
from nsb._data.snapshots.course import Course, course_sigma
from nsb._learning.learner import learn_prior, prior_for
from nsb._posing.validation import can_validate, validated
from nsb._problem.prior import Prior
from nsb._problem.problem import Problem
from nsb._util.errors import InputError

_FRAMES = {"tracks": ("file",), "table": ("starts", "deaths", "survivors"), "snapshots": ("file", "deaths")}
_NAMED = {"tracks": ("auto", "learned", "validated"), "table": ("auto",), "snapshots": ("auto", "validated")}


def prior_from_tracks(options: dict[str, Any]) -> Prior:
    for key in options.keys() & {"killed_mass", "survivors"}:
        raise InputError(f"{key} describes a problem and not a prior; give it to nsb.Problem.from_tracks")
    dataset = _read("tracks", options)
    return learn_prior(dataset.training_tracks(), dataset.columns, dataset.horizon)[0]


def problem_from(kind: str, prior: Any, options: dict[str, Any]) -> Problem:
    named = _NAMED[kind]
    if not isinstance(prior, Prior) and not (isinstance(prior, str) and prior in named):
        raise InputError(f"prior must be an nsb.Prior, {' or '.join(map(repr, named))}, but got {prior!r:.60}")
    if isinstance(prior, Prior) and options.get("columns") is None and options.get("components") is None:
        options = options | {"columns": prior.columns}
    dataset = _read(kind, options)
    choices: list[str] = []
    if prior == "learned":
        prior, choices = prior_for(dataset)
    elif isinstance(prior, str):
        sigma, on_sigma = course_sigma(dataset) if isinstance(dataset, Course) else auto_sigma(dataset)
        killing, on_killing = auto_killing(dataset)
        checked, prior, choices = prior == "validated", Prior(sigma, killing), [on_sigma, on_killing]
        if checked:
            prior, scores = validated(dataset, prior)
            choices.append("\n".join(scores))
        elif can_validate(dataset):
            choices.append('prior="validated" would choose sigma by predicting data that it leaves out.')
    try:
        problem = dataset.problem(prior)
    except InputError as error:
        raise InputError(_renamed(str(error), kind, "")) from None
    problem.notes = tuple(dict.fromkeys([*dataset.summary, *problem.notes, *choices]))
    return problem


def read_under(prefix: str, kind: str, options: dict[str, Any]) -> Dataset:
    """Read data whose keys the user writes with this prefix, in place of the `problem.` of the reader's messages."""
    try:
        dataset = READERS[kind](**options)
    except InputError as error:
        raise InputError(_renamed(str(error), kind, prefix)) from None
    return replace(dataset, summary=tuple(_renamed(line, kind, prefix) for line in dataset.summary))


def _renamed(text: str, kind: str, prefix: str) -> str:
    return re.sub(rf"(?<![\w/\\.])problem\.(?=({'|'.join(keys_of(READERS[kind]))})\b)", prefix, text)


def _read(kind: str, options: dict[str, Any]) -> Dataset:
    keys = list(keys_of(READERS[kind]))
    for key in options.keys() - keys:
        raise InputError(f"from_{kind.removesuffix('s')}s has no argument {key!r}; it takes {', '.join(keys[1:])}")
    given = [key for key in _FRAMES[kind] if key == keys[0] or options.get(key) is not None]
    dataset = read_under(
        "", kind, options | {key: as_file(options[key], key.replace("file", "frame")) for key in given}
    )
    for note in dataset.summary:
        if note.startswith("Warning: "):
            warnings.warn(note.removeprefix("Warning: "), stacklevel=4)
    return dataset
