"""The prior that a config describes."""

from typing import Any

from nsb._bridge.saved_prior import PARTS, parts
from nsb._command.config import Config, given, prefixed
from nsb._command.prior_functions import prior_functions
from nsb._command.walls import stated_currents, stated_walls
from nsb._data import Dataset, auto_killing, auto_sigma
from nsb._data.snapshots.course import Course, course_sigma
from nsb._posing.rates import auto_rates
from nsb._posing.validation import SIGMA, TURNOVER, can_validate, chosen_before, validated
from nsb._problem.legs import ways_to_die
from nsb._problem.prior import LinearDrift, Prior
from nsb._util.errors import InputError


def stated_parts(section: Config) -> dict[str, Any]:
    """The parts that the group `prior` states, with functions imported, files read and `auto` left as it is."""
    values = given(section)
    needed = {"function": "source", "linear": "matrix", "steering": "matrix", "currents": "file"}.get(section["name"])
    if needed and needed not in values:
        raise InputError(f"prior={section['name']} needs prior.{needed}")
    stated = {name: values[name] for name in PARTS if name in values}
    for name, value in stated.items():
        if isinstance(value, bool) or (value == "auto" and name in ("drift", "cost")):
            raise InputError(f"prior.{name} must be a number, a list or file.py:name, but got {value!r}")
    if "matrix" in values:
        with prefixed("prior", values):
            stated["drift"] = LinearDrift(**{key: values[key] for key in ("matrix", "offset") if key in values})
    if "walls" in values:
        stated["walls"] = stated_walls(values["walls"])
    if section["name"] == "currents":
        stated["drift"], coast = stated_currents(values)
        stated["walls"] = [*stated.get("walls", []), *coast]
    return stated | prior_functions(values, stated)


def build_prior(
    stated: dict[str, Any], own: Prior | None, dataset: Dataset | None, probes: Any = None, **fitting: Any
) -> tuple[Prior, list[str]]:
    """Complete the stated parts from the problem's own prior, or else from its data. Sentences explain the choices.

    `fitting` is for the trials of a part that is `validated`. Its first guess is the prior's own, or else that of auto.
    There are none if a checkpoint's `probes` show their outcome.
    """
    dials = [dial for dial in (SIGMA, TURNOVER) if _is(stated.get(dial.key), "validated")]
    if dials and dataset is None:
        key = dials[0].key
        raise InputError(f"prior.{key}=validated needs data from files, but this problem has its own {key}")
    grows = dataset is not None and (dataset.births or TURNOVER in dials) and not (own and own.births)
    values = parts(own) if own else {"sigma": "auto", "killing": "auto", "drift": None}
    values |= {"births": "auto"} if grows else {}
    values |= {name: value for name, value in stated.items() if not _is(value, "validated")}
    guessed = isinstance(values["sigma"], str)
    notes = [f"prior.{note}" for note in _choose(values, dataset)]
    with prefixed("prior", [*PARTS, "sigma=validated", "births=validated"]):
        prior = Prior(**values)
        if dials and probes and (earlier := chosen_before(prior, probes, dials)):
            return earlier, notes + [f"prior.{dial.key}=validated is the checkpoint's." for dial in dials]
        for dial in dials:
            assert dataset is not None
            prior, scores = validated(dataset, prior, dial=dial, **fitting)
            notes.append("prior." + "\n".join(scores))
    if dataset and guessed and SIGMA not in dials and can_validate(dataset):
        notes.append("prior.sigma=validated would choose sigma by predicting data that it leaves out.")
    return prior, notes


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _choose(values: dict[str, Any], dataset: Dataset | None) -> list[str]:
    """Replace each `auto` among the values, and say why."""
    free = [name for name in PARTS if isinstance(values.get(name), str)]
    if dataset is None:
        for name in free:
            raise InputError(f"prior.{name}=auto needs data from files, but this problem has its own {name}")
        return []
    notes = []
    if "sigma" in free:
        choose_sigma: Any = course_sigma if isinstance(dataset, Course) else auto_sigma
        values["sigma"], note = choose_sigma(dataset, values["drift"])
        notes.append(note)
    by_cell = isinstance(dataset, Course) and dataset.rates is not None
    if "births" in free or by_cell or ("killing" in free and values.get("births", 0) != 0):
        values["births"], values["killing"], note = auto_rates(dataset, values["births"], values["killing"])
        notes.append(note)
    elif "killing" in free:
        values["killing"], note = auto_killing(dataset, _share_inside(dataset, values))
        notes.append(note)
    return notes


def _share_inside(dataset: Dataset, values: dict[str, Any]) -> float:
    """Of the deaths, the share that is not known to be on a wall."""
    if not values.get("walls") or not dataset.killed_mass:
        return 1.0
    with prefixed("prior", PARTS):
        problem = dataset.problem(Prior(**values | {"killing": 1.0}))
    return ways_to_die(problem)[0].mass / problem.killed_mass
