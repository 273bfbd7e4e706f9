"""The prior that a config describes."""

from os import PathLike
from pathlib import Path
from typing import Any

from nsb._bridge.bridge import Bridge
from nsb._bridge.saved_prior import PARTS, parts
from nsb._bridge.storage import MissingNetwork, MissingPrior, read
from nsb._command.arguments import beside, read_yaml
from nsb._command.config import Config, given, prefixed
from nsb._command.references import imported, users_code
from nsb._data import Dataset, auto_killing, auto_sigma
from nsb._data.snapshots.course import Course, course_sigma
from nsb._posing.validation import can_validate, validated
from nsb._problem.prior import LinearDrift, Prior
from nsb._util.errors import InputError

_WORDS = {"sigma": ["auto", "validated"]}


def stated_parts(section: Config) -> dict[str, Any]:
    """The sigma, killing and drift that the group `prior` states, with functions imported and `auto` left as it is."""
    values = given(section)
    needed = {"function": "source", "linear": "matrix", "steering": "matrix"}.get(section["name"])
    if needed and needed not in values:
        raise InputError(f"prior={section['name']} needs prior.{needed}")
    stated = {name: values[name] for name in PARTS if name in values}
    for name, value in stated.items():
        if isinstance(value, bool) or (value == "auto" and name == "drift"):
            raise InputError(f"prior.{name} must be a number, a list or file.py:name, but got {value!r}")
    if "matrix" in values:
        with prefixed("prior", values):
            stated["drift"] = LinearDrift(**{key: values[key] for key in ("matrix", "offset") if key in values})
    return stated | _functions(values, stated)


def build_prior(
    stated: dict[str, Any], own: Prior | None, dataset: Dataset | None, **fitting: Any
) -> tuple[Prior, list[str]]:
    """Complete the stated parts from the problem's own prior, or else from its data. Sentences explain the choices.

    `fitting` is for the trials of sigma=validated, whose first guess is the prior's own σ, or else that of auto.
    """
    checked = isinstance(stated.get("sigma"), str) and stated["sigma"] == "validated"
    stated = {name: value for name, value in stated.items() if not (checked and name == "sigma")}
    if checked and dataset is None:
        raise InputError("prior.sigma=validated needs data from files, but this problem has its own sigma")
    values = (parts(own) if own else {"sigma": "auto", "killing": "auto", "drift": None}) | stated
    guessed = isinstance(values["sigma"], str)
    notes = []
    choose_sigma: Any = course_sigma if isinstance(dataset, Course) else auto_sigma
    for name in ("sigma", "killing"):
        if isinstance(values[name], str):
            if dataset is None:
                raise InputError(f"prior.{name}=auto needs data from files, but this problem has its own {name}")
            values[name], note = choose_sigma(dataset, values["drift"]) if name == "sigma" else auto_killing(dataset)
            notes.append(f"prior.{note}")
    with prefixed("prior", [*PARTS, "sigma=validated"]):
        prior = Prior(**values)
        if dataset and checked:
            prior, scores = validated(dataset, prior, **fitting)
            notes.append("prior." + "\n".join(scores))
        elif dataset and guessed and can_validate(dataset):
            notes.append("prior.sigma=validated would choose sigma by predicting data that it leaves out.")
    return prior, notes


def load_run(folder: str | PathLike[str], prior_config: Path | None = None) -> Bridge:
    """Load a run folder. Code is imported only if the caller names a config, which may be the run's."""
    functions, network = {}, None
    if prior_config is not None:
        file = Path(prior_config).expanduser()
        content = read_yaml(file)
        if isinstance(model := content.get("model"), dict) and model.get("network") is not None:
            network = imported("model.network", beside(file, "model.network", str(model["network"])))
        section = content.get("prior", network and {})
        if not isinstance(section, dict):
            raise InputError(f"{file} has no section `prior`")
        named = {key: value for key, value in section.items() if isinstance(value, str) and not _is_number(value)}
        values = {key: beside(file, f"prior.{key}", value) for key, value in named.items()}
        functions = {name: part for name, part in _functions(values, given(section)).items() if callable(part)}
    try:
        return Bridge(*read(folder, functions, network))
    except MissingNetwork as error:
        raise InputError(
            f"{error.cause}; pass --config with a YAML file whose section `model` names it as `network`, such as the "
            "run's own config.yaml if you trust the code that it names"
        ) from None
    except MissingPrior as error:
        raise InputError(
            f"{error.cause}; pass a YAML file whose section `prior` names them, such as the run's own config.yaml if "
            "you trust the code that it names"
        ) from None


def _functions(values: Config, stated: dict[str, Any]) -> dict[str, Any]:
    """The parts that come from Python: those given as references, and those of `source` that are not stated."""
    found = {}
    if "source" in values:
        prior = imported("prior.source", values["source"])
        if callable(prior):
            with users_code("prior.source", values["source"]):
                prior = prior()
        if not isinstance(prior, Prior):
            raise InputError(f"prior.source must name an nsb.Prior or a function that returns one, but got {prior!r}")
        found = {name: part for name, part in parts(prior).items() if name not in stated}
    for name in PARTS:
        if isinstance(values.get(name), str) and values[name] not in (words := _WORDS.get(name, ["auto"])):
            found[name] = imported(f"prior.{name}", values[name], f"a number, a list, {', '.join(words)}, ")
    return found


def _is_number(text: str) -> bool:
    try:
        float(text)  # YAML reads 1e-3 as text
    except ValueError:
        return False
    return True
