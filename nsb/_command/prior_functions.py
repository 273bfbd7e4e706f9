"""The parts of a prior that a config takes from the user's Python code."""

from typing import Any

from nsb._bridge.saved_prior import PARTS, parts
from nsb._command.config import Config
from nsb._command.references import imported, users_code
from nsb._problem.prior import Prior
from nsb._util.errors import InputError

_WORDS = {"sigma": ["auto", "validated"], "births": ["auto", "validated"]}


def prior_functions(values: Config, stated: dict[str, Any]) -> dict[str, Any]:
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
