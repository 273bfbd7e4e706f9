"""Reading frames and files for the `from_…` constructors, as the command reads them."""

import re
import warnings
from dataclasses import replace
from typing import Any

from nsb._data import READERS, Dataset, auto_killing, auto_sigma, keys_of, told_of_births
from nsb._data.files.frames import as_file
from nsb._data.snapshots.course import Course, course_sigma
from nsb._learning.learner import learn_prior, prior_for
from nsb._posing.rates import auto_rates
from nsb._posing.validation import SIGMA, TURNOVER, can_validate, validated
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
    dataset = _read(kind, options, isinstance(prior, Prior) and prior.births != 0)
    choices: list[str] = []
    if isinstance(prior, Prior) and options.get("growth") is not None:
        raise InputError('growth gives the prior its births and its killing, so it needs prior="auto"')
    if prior == "learned":
        prior, choices = prior_for(dataset)
    elif isinstance(prior, str):
        prior, choices = _guessed(dataset, prior == "validated")
    try:
        problem = dataset.problem(prior)
    except InputError as error:
        raise InputError(_renamed(str(error), kind, "")) from None
    problem.notes = tuple(dict.fromkeys([*dataset.summary, *problem.notes, *choices]))
    return problem


def _guessed(dataset: Dataset, checked: bool) -> tuple[Prior, list[str]]:
    """A Brownian prior, and sentences that explain it."""
    sigma, on_sigma = course_sigma(dataset) if isinstance(dataset, Course) else auto_sigma(dataset)
    births, killing, on_rates = auto_rates(dataset) if dataset.births else (0.0, *auto_killing(dataset))
    prior, choices = Prior(sigma, killing, births=births), [on_sigma, _renamed(on_rates, "snapshots", "")]
    dials = [SIGMA, TURNOVER] if births != 0 and not callable(births) and not dataset.mass_is_known else [SIGMA]
    if checked:
        for dial in dials:
            prior, scores = validated(dataset, prior, dial=dial)
            choices.append("\n".join(scores))
    elif can_validate(dataset):
        chosen = " and ".join(dial.what for dial in dials)
        choices.append(f'prior="validated" would choose {chosen} by predicting data that it leaves out.')
    return prior, choices


def read_under(prefix: str, kind: str, options: dict[str, Any]) -> Dataset:
    """Read data whose keys the user writes with this prefix, in place of the `problem.` of the reader's messages."""
    try:
        dataset = READERS[kind](**options)
    except InputError as error:
        raise InputError(_renamed(str(error), kind, prefix)) from None
    return replace(dataset, summary=tuple(_renamed(line, kind, prefix) for line in dataset.summary))


def _renamed(text: str, kind: str, prefix: str) -> str:
    return re.sub(rf"(?<![\w/\\.])problem\.(?=({'|'.join(keys_of(READERS[kind]))})\b)", prefix, text)


def _read(kind: str, options: dict[str, Any], births: bool = False) -> Dataset:
    keys = list(keys_of(READERS[kind]))
    for key in options.keys() - keys:
        raise InputError(f"from_{kind.removesuffix('s')}s has no argument {key!r}; it takes {', '.join(keys[1:])}")
    given = [key for key in _FRAMES[kind] if key == keys[0] or options.get(key) is not None]
    files = {key: as_file(options[key], key.replace("file", "frame")) for key in given}
    dataset = read_under("", kind, options | files | told_of_births(READERS[kind], births))
    for note in dataset.summary:
        if note.startswith("Warning: "):
            warnings.warn(note.removeprefix("Warning: "), stacklevel=4)
    return dataset
