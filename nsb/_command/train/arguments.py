"""From what a user types, or writes in a YAML file, to Hydra's overrides.

Hydra gives a meaning to commas, `=`, brackets and `${...}`, and refuses accents. Paths and column names are text, so
they are quoted here.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.types import Quote, QuotedString

from nsb._command.config import FILES, GROUPS, MAPPINGS, REFERENCES, flatten, full_key
from nsb._command.yaml_files import WALL_PATHS, beside, read_yaml, walls_beside
from nsb._util.errors import InputError

_LISTS = ("problem.columns", "problem.missing", "prior.columns", "prior.missing", "logger.tags")
_ONE_OR_MORE = ("problem.id", "problem.time", "prior.id", "prior.time")
_TEXT_OR_FLAG = ("problem.survivors", "problem.deaths", "problem.longitude", "prior.longitude")
_TEXT = (
    *("out", *FILES, *GROUPS, *_TEXT_OR_FLAG),
    *(f"problem.{key}" for key in ("id", "time", "weight", "count", "date_format", "decimal", "encoding")),
    *(f"problem.{key}" for key in ("start_time", "source", "on_wall")),
    *("prior.u", "prior.v", "problem.separator", "prior.separator"),
    *("problem.obsm", "problem.growth", "problem.death_time", "problem.entry", "problem.end", "prior.end"),
    *(f"prior.{key}" for key in ("id", "time", "date_format", "decimal", "encoding")),
    *(f"logger.{key}" for key in ("project", "entity", "group")),
)
_FLAGS_WITH_A_FILE = ("--config-name", "-cn")
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_SWEEP_FUNCTION = r"(glob|choice|sort|shuffle)\(.*\)"
_NULLS = ("null", "Null", "NULL", "~", "")


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """The files' keys, then the command line's own, then the flags. Of two values for one key, the later one holds."""
    sweep = "-m" in arguments or "--multirun" in arguments
    from_files: dict[str, str] = {}
    typed: dict[str, str] = {}
    deleted, flags = [], []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        key, equals, value = argument.partition("=")
        is_yaml = argument.lower().endswith((".yaml", ".yml")) and before not in _FLAGS_WITH_A_FILE
        if is_yaml and not argument.startswith("-") and (not equals or Path(argument).is_file()):
            from_files |= _file_overrides(Path(argument).expanduser())
        elif argument.startswith("~"):
            deleted.append(argument)
        elif equals and not argument.startswith("-"):
            typed[full_key(key)] = _typed(full_key(key).lstrip("+"), value, sweep)
        elif argument.startswith("-") or (before.startswith("-") and before not in ("-m", "--multirun")):
            flags.append(argument)
        else:
            raise InputError(
                f"cannot understand the argument {argument!r}; write KEY=VALUE with no spaces around the =, "
                "and put shell quotes around a value that has spaces"
            )
    return [*(f"{key}={value}" for key, value in (from_files | typed).items()), *deleted, *flags]


def _file_overrides(path: Path) -> dict[str, str]:
    # This loader leaves every value as text, so that a column called `no` or `010` keeps its name.
    content = read_yaml(path, yaml.BaseLoader)
    content.pop("chosen", None)  # a run's config.yaml has this record, and may be run again
    overrides: dict[str, str] = {}
    for entry in content.pop("defaults", []):
        if isinstance(entry, dict):
            overrides |= {group.removeprefix("override").strip(" /"): option for group, option in entry.items()}
        elif entry not in ("train", "_self_"):
            raise InputError(f"{path} can only choose options under `defaults`, but has {entry!r}; name both files")
    for key, value in flatten(content).items():
        key = full_key(key)
        if isinstance(value, dict):
            overrides[key] = _pairs(key, [f"{time}: {each}" for time, each in value.items()])
        elif key == "prior.walls" and isinstance(value, list):
            overrides[key] = f"[{','.join(_wall(each) for each in walls_beside(path, value))}]"
        elif isinstance(value, list):
            overrides[key] = _list(value, text=key in _LISTS + _ONE_OR_MORE)
        elif value not in _NULLS:
            overrides[key] = _scalar(key, beside(path, key, value))
        elif key not in (*GROUPS, "experiment"):
            overrides[key] = "null"
    return overrides


def _typed(key: str, value: str, sweep: bool) -> str:
    if (sweep or key in (*GROUPS, "experiment")) and re.fullmatch(_SWEEP_FUNCTION, value):
        return value
    if key in MAPPINGS and value.startswith("{") and value.endswith("}"):
        return ",".join(_pairs(key, _items(each)) for each in value[1:-1].split("},{"))
    if (key in _LISTS and value not in _NULLS) or (key in _ONE_OR_MORE and re.fullmatch(r"\[.+,.+\]", value)):
        inner = value[1:-1] if value.startswith("[") and value.endswith("]") else value
        if sweep and "],[" in inner:
            return ",".join(_list(_items(each), text=True) for each in inner.split("],["))
        return _list(_items(inner), text=True)
    several = sweep and key != "out" and value != "," and not os.path.exists(value)
    if several and (key in _TEXT or _is_reference(key, value)):
        return ",".join(_scalar(key, each) for each in _items(value))
    return _scalar(key, value[1:-1] if re.fullmatch(_QUOTED, value) and key in (*_TEXT, *REFERENCES) else value)


def _items(text: str) -> list[str]:
    found = re.findall(rf"\s*(?:({_QUOTED})\s*|([^,]+))(?:,|$)", text)
    return [quoted[1:-1] or bare.strip() for quoted, bare in found]


def _pairs(key: str, entries: list[str]) -> str:
    """Entries `time: number` as a list of pairs, since Hydra takes no quoted key in a dictionary."""
    pairs = [[part.strip() for part in entry.rsplit(":", 1)] for entry in entries if entry]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise InputError(f"{key} must be like {{3: 0.8, day 7: 0.5}}, but got {{{', '.join(entries)}}}")
    times = [time[1:-1] if re.fullmatch(_QUOTED, time) else time for time, _ in pairs]
    if twice := [time for time in times if times.count(time) > 1]:
        raise InputError(f"{key} has {twice[0]!r} twice")
    numbers = [number if re.fullmatch(r"[\w.+-]+", number) else _text(number) for _, number in pairs]
    return f"[{','.join(f'[{_text(time)},{number}]' for time, number in zip(times, numbers, strict=True))}]"


def _wall(entry: Any) -> str:
    if not isinstance(entry, dict):
        return _list(entry, text=True)  # which is refused later, as it would be on the command line
    given = {key: value for key, value in entry.items() if value not in _NULLS}
    pairs = (f"{key}:{_list(value, text=key in (*WALL_PATHS, 'variable'))}" for key, value in given.items())
    return "{" + re.sub(r"(?<=[:,\[-])\.inf\b", "inf", ",".join(pairs)) + "}"


def _scalar(key: str, value: str) -> str:
    if key in GROUPS:
        return "none" if key == "logger" and value in ("null", "false") else _text(value)
    if key == "experiment":
        return value if value.startswith("[") or "," in value else "[]" if value == "null" else _text(value)
    keyword = value == "null" or (key in _TEXT_OR_FLAG and value.lower() in ("true", "false"))
    if key == "out" and not keyword:  # which may be built from other keys, as in out=runs/${seed}
        return QuotedString(value, Quote.single).with_quotes()
    return _text(value) if (key in (*_TEXT, *_LISTS) or _is_reference(key, value)) and not keyword else value


def _is_reference(key: str, value: str) -> bool:
    return key in REFERENCES and (":" in value or value.endswith(".py")) and not value.startswith("${")


def _list(values: Any, text: bool) -> str:
    if isinstance(values, list):
        return f"[{','.join(_list(each, text) for each in values)}]"
    return _text(str(values)) if text else str(values)


def _text(value: str) -> str:
    return QuotedString(re.sub(r"(\\*)\$\{", r"\1\1\\${", value), Quote.single).with_quotes()
