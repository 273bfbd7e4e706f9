"""A user's YAML file, and the paths that it names."""

from pathlib import Path
from typing import Any

import yaml

from nsb._command.config import FILES, REFERENCES
from nsb._util.errors import InputError

WALL_PATHS = "file", "distance"  # the keys of a wall that name one


def read_yaml(path: Path, loader: Any = yaml.SafeLoader) -> dict[str, Any]:
    try:
        content = yaml.load(path.read_bytes(), loader)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except yaml.reader.ReaderError as error:
        raise InputError(f"{path} is not UTF-8 text ({error.reason} at byte {error.position})") from error
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line} is not valid YAML: {error.problem}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of the form `key: value`, but got {content!r:.60}")
    return content


def beside(file: Path, key: str, value: str) -> str:
    """A relative path in a YAML file is looked for beside that file, and then in the working folder."""
    if key not in (*FILES, *REFERENCES):
        return value
    return _beside(file, value)


def walls_beside(file: Path, walls: list[Any]) -> list[Any]:
    """The same for the entries of prior.walls."""
    return [
        each | {key: _beside(file, str(each[key])) for key in WALL_PATHS if key in each}
        if isinstance(each, dict)
        else each
        for each in walls
    ]


def _beside(file: Path, value: str) -> str:
    # What follows a colon is a function's name or a workbook's sheet.
    found = any(name and (file.parent / name).is_file() for name in (value, value.rpartition(":")[0]))
    return str(file.parent / value) if found else value
