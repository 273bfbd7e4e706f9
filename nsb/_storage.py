"""The saved form of a bridge."""

from typing import Any


def save(bridge: Any, folder: Any) -> None:
    raise NotImplementedError


def load(folder: Any, prior: Any = None) -> Any:
    raise NotImplementedError
