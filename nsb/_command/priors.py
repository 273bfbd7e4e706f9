"""The prior that a config describes."""

import importlib
import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from nsb._bridge.bridge import Bridge
from nsb._bridge.saved_prior import PARTS, parts
from nsb._bridge.storage import MissingPrior, read
from nsb._command.arguments import beside, read_yaml
from nsb._command.config import Config, given, prefixed
from nsb._data import Dataset, auto_killing, auto_sigma
from nsb._problem.prior import LinearDrift, Prior
from nsb._util.errors import InputError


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


def build_prior(stated: dict[str, Any], own: Prior | None, dataset: Dataset | None) -> tuple[Prior, list[str]]:
    """Complete the stated parts from the problem's own prior, or else from its data. Sentences explain the choices."""
    values = (parts(own) if own else {"sigma": "auto", "killing": "auto", "drift": None}) | stated
    notes = []
    for name in ("sigma", "killing"):
        if isinstance(values[name], str):
            if dataset is None:
                raise InputError(f"prior.{name}=auto needs data from files, but this problem has its own {name}")
            values[name], note = auto_sigma(dataset, values["drift"]) if name == "sigma" else auto_killing(dataset)
            notes.append(f"prior.{note}")
    with prefixed("prior", PARTS):
        return Prior(**values), notes


def load_run(folder: str | PathLike[str], prior_config: Path | None = None) -> Bridge:
    """Load a run folder. Code is imported only if the caller names a config for the prior, which may be the run's."""
    functions = {}
    if prior_config is not None:
        file = Path(prior_config).expanduser()
        section = read_yaml(file).get("prior")
        if not isinstance(section, dict):
            raise InputError(f"{file} has no section `prior`")
        named = {key: value for key, value in section.items() if isinstance(value, str) and not _is_number(value)}
        values = {key: beside(file, f"prior.{key}", value) for key, value in named.items()}
        functions = {name: part for name, part in _functions(values, given(section)).items() if callable(part)}
    try:
        return Bridge(*read(folder, functions))
    except MissingPrior as error:
        raise InputError(
            f"{error.cause}; pass a YAML file whose section `prior` names them, such as the run's own config.yaml if "
            "you trust the code that it names"
        ) from None


def _functions(values: Config, stated: dict[str, Any]) -> dict[str, Any]:
    """The parts that come from Python: those given as references, and those of `source` that are not stated."""
    found = {}
    if "source" in values:
        prior = _imported("source", values["source"])
        if callable(prior):
            with _users_code("source", values["source"]):
                prior = prior()
        if not isinstance(prior, Prior):
            raise InputError(f"prior.source must name an nsb.Prior or a function that returns one, but got {prior!r}")
        found = {name: part for name, part in parts(prior).items() if name not in stated}
    for name in PARTS:
        if isinstance(values.get(name), str) and values[name] != "auto":
            found[name] = _imported(name, values[name])
    return found


def _is_number(text: str) -> bool:
    try:
        float(text)  # YAML reads 1e-3 as text
    except ValueError:
        return False
    return True


def _imported(key: str, reference: Any) -> Any:
    home, colon, name = str(reference).rpartition(":" if ":" in str(reference) else ".")
    if not (home and colon and name.isidentifier()) or name == "py":
        forms = "" if key == "source" else "a number, a list, auto, "
        raise InputError(f"prior.{key} must be {forms}file.py:name or package.module:name, but got {reference!r}")
    file = Path(home).expanduser() if home.endswith(".py") else None
    if file and not file.is_file():
        raise InputError(f"{home} (prior.{key}) does not exist; looked for {file.absolute()}")
    # As under `python file.py` and `python -m module`, the code may import its neighbours.
    if (neighbours := str(file.absolute().parent if file else Path.cwd())) not in sys.path:
        sys.path.append(neighbours)
    with _users_code(key, reference):
        names = runpy.run_path(str(file)) if file else vars(importlib.import_module(home))
    if name not in names:
        raise InputError(f"{home} (prior.{key}) does not define {name!r}")
    return names[name]


@contextmanager
def _users_code(key: str, reference: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise InputError(f"{reference} (prior.{key}) raised {type(error).__name__}: {error}") from error
