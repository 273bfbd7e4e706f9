"""The two ways in which nsb fails on purpose."""

from typing import Any


class InputError(ValueError):
    """A problem, setting or file that nsb cannot use. The message names the cause and the value received."""


class TrainingError(RuntimeError):
    """Training could not go on. The message says why and what to change."""

    bridge: Any = None
    """The last good state, as a bridge with no density, if there was one."""
