"""The data that a config names. Reading them does not import torch."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from nsb._command.config import Config, given
from nsb._data import GENES, READERS, STORMS, TYPHOONS, Dataset, keys_of, told_of_births
from nsb._util.errors import InputError

BUILT_IN = ("paper", "mixture")  # the problems that have no files

_FLAGS = ("header", "stranded", "backward", "calendar", "fit_sources", "free")
_EITHER = ("death_values", "censored_values")
_SHIPPED = {"storms": str(STORMS), "typhoons": str(TYPHOONS), "genes": str(GENES)}
_KINDS = {"storms": "tracks", "typhoons": "tracks", "genes": "snapshots"}


class Data(NamedTuple):
    dataset: Dataset
    arguments: dict[str, Any]  # the keys of the group `problem`, with the defaults that stood in for null
    shipped: bool


def stated_keys(config: Config) -> dict[str, Any]:
    name, values = config["problem"]["name"], given(config["problem"])
    for key, value in values.items():
        flag = key in _FLAGS or (key == "survivors" and name != "table") or (key == "deaths" and name == "mixture")
        if flag != isinstance(value, bool) and (key, value) != ("longitude", False) and key not in _EITHER:
            wanted = "must" if flag else "cannot"
            raise InputError(f"problem.{key} {wanted} be true or false for problem={name}, but got {value!r}")
    return values


def read_data(config: Config) -> Data:
    name, values = config["problem"]["name"], stated_keys(config)
    shipped = name in _SHIPPED and values.setdefault("file", _SHIPPED[name]) == _SHIPPED[name]
    read = READERS[_KINDS.get(name, name)]
    arguments = with_defaults(read, values)
    births = told_of_births(read, config["prior"].get("births") not in (None, 0))
    return Data(read(**arguments, **births), arguments, shipped)


def with_defaults(function: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    arguments = {name: values.get(name, default) for name, default in keys_of(function).items()}
    for name, value in arguments.items():
        if value is inspect.Parameter.empty:
            raise InputError(f"problem.{name} must be given")
    return arguments
