"""The keys of a config, as conf/ defines them, and the checks on those that the command itself reads."""

import difflib
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from nsb._util.errors import InputError
from nsb._util.files import writing

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has conf/ inside the package, and a checkout has it beside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
RUNS = "runs"
GROUPS = ("problem", "prior", "model", "trainer", "logger")
FILES = ("problem.starts", "problem.deaths", "problem.survivors", "problem.file", "prior.file")
REFERENCES = (
    "prior.source",
    "prior.sigma",
    "prior.killing",
    "prior.births",
    "prior.cost",
    "prior.drift",
    "model.network",
)
MAPPINGS = ("problem.alive", "problem.labels")  # their keys are the user's times, and no keys of the config


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _are_times(value: Any) -> bool:
    """Numbers, or labels and dates, which the problem's clock will judge."""
    return isinstance(value, list) and bool(value) and all(_is_number(each) or isinstance(each, str) for each in value)


def _is_point(value: Any) -> bool:
    return _are_times(value) and all(map(_is_number, value[1:]))


_Rule = tuple[str, Callable[[Any], bool]]
_FLAG: _Rule = "true or false", lambda value: isinstance(value, bool)
_COUNT: _Rule = "a whole number of at least 1", lambda value: value is None or (type(value) is int and value > 0)
_RULES: dict[str, _Rule] = {
    "out": ("the path of a folder", lambda value: value is None or (isinstance(value, str) and bool(value))),
    "seed": ("a whole number from 0", lambda value: type(value) is int and 0 <= value < 2**63),
    "replicates": ("a whole number from 0", lambda value: type(value) is int and value >= 0),
    "resume": _FLAG,
    "dry_run": _FLAG,
    "figures": _FLAG,
    "objective": ("the name of a figure in report.json", lambda value: isinstance(value, str)),
    "origins": ("[t, z1, z2, ...] or false", lambda value: value is None or value is False or _is_point(value)),
    "densities": ("a list of times", lambda value: value is None or _are_times(value)),
    "trainer.accelerator": ("cpu, gpu or auto", lambda value: value in ("cpu", "gpu", "cuda", "auto")),
    "trainer.devices": _COUNT,
    "trainer.jobs": _COUNT,
    "trainer.num_nodes": _COUNT,
    "trainer.checkpoint_seconds": ("a number from 0", lambda value: _is_number(value) and value >= 0),
    "trainer.progress": _FLAG,
    "logger.mode": ("auto, online or offline", lambda value: value in ("auto", "online", "offline")),
    "logger.upload_bridge": _FLAG,
}


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The leaves, by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, Mapping) and name not in MAPPINGS else {name: value}
    return flat


def given(section: Mapping[str, Any]) -> dict[str, Any]:
    """A group's values as keyword arguments, so that null falls to the default of the function that takes them."""
    return {key: value for key, value in section.items() if value is not None and key != "name"}


def settings(config: Config) -> dict[str, Any]:
    """The keys that are the solver's."""
    trainer = {key: value for key, value in config["trainer"].items() if f"trainer.{key}" not in _RULES}
    model = {key: value for key, value in config["model"].items() if key != "network"}
    return {"rounds": config["rounds"], **model, **trainer}


def full_key(key: str) -> str:
    """The solver's advice names its settings bare, as in `learning_rate=0.001`, so those spellings work too.

    A group's `name` is the option chosen for it.
    """
    if key == "trainer.rounds":
        return "rounds"
    if key.removesuffix(".name") in GROUPS:
        return key.removesuffix(".name")
    return next((f"{group}.{key}" for group in ("model", "trainer") if key in _keys(f"{group}/default")), key)


@contextmanager
def prefixed(group: str, names: Iterable[str]) -> Iterator[None]:
    """The library's messages begin with an argument's name, which here is a key of this group."""
    try:
        yield
    except InputError as error:
        message = str(error).removeprefix("the drift's ").removeprefix("a constant ")
        if message.split()[0] not in names:
            raise
        raise InputError(f"{group}.{message}") from None


def completed(config: Config) -> Config:
    """The config with each group named after one of nsb's options, and with that option's defaults for missing keys.

    A user's own option, from --config-dir, may have any name and only the keys that it needs.
    """
    config = _keys("train") | config
    for group in GROUPS:
        section = config.get(group)
        if not isinstance(section, dict):
            raise InputError(f"the config has no group {group!r}; give a file of your own as in `nsb-train FILE.yaml`")
        name = section.get("name")
        option = name if name in _options(group) else _nearest_option(group, section)
        config[group] = _keys(f"{group}/{option}") | {key: value for key, value in section.items() if key != "name"}
    for group, key in (each.split(".") for each in MAPPINGS):
        value = config[group].get(key)
        if isinstance(value, list) and all(isinstance(pair, list) and len(pair) == 2 for pair in value):
            value = dict(value)
        if isinstance(value, dict):
            config[group][key] = {str(time): each for time, each in value.items()}
    return config


def check(config: Config) -> None:
    known = list(_keys("train"))
    for group in GROUPS:
        known += [f"{group}.{key}" for key in _keys(f"{group}/{config[group].get('name', 'default')}")]
    flat = flatten(config)
    for key in flat.keys() - known:
        raise unknown_key(key)
    for key, (wanted, holds) in _RULES.items():
        if key in flat and not holds(flat[key]):
            raise InputError(f"{key} must be {wanted}, but got {flat[key]!r}")


def unknown_key(key: str) -> InputError:
    if whole := next((each for each in MAPPINGS if key.startswith(f"{each}.")), None):
        return InputError(f"{whole} is given whole, as in '{whole}={{{key.removeprefix(f'{whole}.')}: 0.5}}'")
    homes: dict[str, list[str]] = {each: [] for each in (*_keys("train"), *GROUPS, "experiment")}
    for group in GROUPS:
        for option in _options(group):
            for each in _keys(f"{group}/{option}"):
                homes.setdefault(f"{group}.{each}", []).append(f"{group}={option}")
    if homes.get(key):
        return InputError(f"the key {key!r} needs {' or '.join(homes[key])}")
    near = [each for each in homes if each.endswith(f".{key}")] or difflib.get_close_matches(key, homes, 1)
    hint = f"did you mean {' or '.join(near)}?" if near else "--help lists the keys"
    return InputError(f"there is no key {key!r}; {hint}")


def stem(config: Config) -> str:
    """How the names of this problem's folders under runs/ begin."""
    problem = config["problem"]
    return f"{problem['name']}{problem.get('dim', '')}-seed{config['seed']}"


def new_folder(config: Config) -> Path:
    """A folder under runs/ that no other run has, even one started in the same second."""
    name = f"{stem(config)}-{time.strftime('%Y%m%d-%H%M%S')}"
    paths = (Path(RUNS, name + (f"-{n}" if n else "")) for n in itertools.count())
    with writing(Path(RUNS).absolute()):
        Path(RUNS).mkdir(exist_ok=True)
        while True:
            try:
                (path := next(paths)).mkdir()
            except FileExistsError:
                continue
            return path


def _options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def _nearest_option(group: str, section: Config) -> str:
    """The option that has most of these keys. Among equals, the one that adds the fewest keys and values of its own."""

    def distance(option: str) -> tuple[int, int, int]:
        keys = _keys(f"{group}/{option}")
        return len(section.keys() - keys.keys()), len(keys), sum(value is not None for value in keys.values())

    return min(_options(group), key=distance)


@cache
def _keys(name: str) -> Config:
    """The keys and defaults of one file of conf/, over those of the file of the same group that it extends."""
    content = yaml.safe_load((CONF / f"{name}.yaml").read_bytes())
    content.pop("hydra", None)
    bases = [each.split("@")[0] for each in content.pop("defaults", []) if isinstance(each, str) and each != "_self_"]
    group = name.partition("/")[0]
    inherited = {key: value for base in bases for key, value in _keys(f"{group}/{base}").items()}
    return inherited | content.get(group, content)
