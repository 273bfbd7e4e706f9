"""The user's own code, which a config names as file.py:name or package.module:name."""

import importlib
import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nsb._util.errors import InputError


def imported(key: str, reference: Any, forms: str = "") -> Any:
    """`forms` lists what else the key may hold, for the message."""
    home, colon, name = str(reference).rpartition(":" if ":" in str(reference) else ".")
    if not (home and colon and name.isidentifier()) or name == "py":
        raise InputError(f"{key} must be {forms}file.py:name or package.module:name, but got {reference!r}")
    file = Path(home).expanduser() if home.endswith(".py") else None
    if file and not file.is_file():
        raise InputError(f"{home} ({key}) does not exist; looked for {file.absolute()}")
    # As under `python file.py` and `python -m module`, the code may import its neighbours.
    if (neighbours := str(file.absolute().parent if file else Path.cwd())) not in sys.path:
        sys.path.append(neighbours)
    with users_code(key, reference):
        names = runpy.run_path(str(file)) if file else vars(importlib.import_module(home))
    if name not in names:
        raise InputError(f"{home} ({key}) does not define {name!r}")
    return names[name]


@contextmanager
def users_code(key: str, reference: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise InputError(f"{reference} ({key}) raised {type(error).__name__}: {error}") from error
