"""Undoing what libraries write into the process's environment."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def private_environment(**values: str) -> Iterator[None]:
    """Set these variables for the block, and put all variables back after it."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update({name: value for name, value in before.items() if os.environ.get(name) != value})
