"""The two ways in which nsb fails on purpose."""

from typing import Any


class InputError(ValueError):
    """A problem, setting or file that nsb cannot use. The message names the cause and the value received.

    >>> try:
    ...     nsb.Prior(sigma=-1)
    ... except nsb.InputError as error:
    ...     print(error)
    sigma must be positive, but got -1
    """


class TrainingError(RuntimeError):
    """Training could not go on. The message says why and what to change.

    >>> try:
    ...     nsb.fit(nsb.Problem(bridge.prior, [[0.0, 0.0]], killed_mass=0.5), paths=32, steps=4, learning_rate=1e30)
    ... except nsb.TrainingError as error:
    ...     print(error.bridge)
    Bridge(dim=2, horizon=1, converged=False)
    """

    bridge: Any = None
    """The last good state, as a bridge with no density, if there was one."""


def hand_over(error: BaseException, bridge: Any) -> None:
    """Give an error that comes after the training the bridge, which the caller would otherwise lose."""
    vars(error)["bridge"] = bridge
    error.add_note("The training had ended, and its result is this error's `bridge`.")
