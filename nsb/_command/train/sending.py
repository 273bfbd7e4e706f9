"""A solver on its way from rank zero to the others, so that its closed form is fitted only once.

A user's functions may not pickle. Every rank makes those for itself, and only their places in a list are sent.
"""

import io
import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle

from nsb._fitting.solver import Solver


def packed(solver: Solver, own: Sequence[Any]) -> bytes:
    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return next((k for k, each in enumerate(own) if each is value and each is not None), None)

    message = io.BytesIO()
    Pickler(message).dump(solver)
    return message.getvalue()


def unpacked(message: bytes, own: Sequence[Any]) -> Solver:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: Any) -> Any:
            return own[place]

    return Unpickler(io.BytesIO(message)).load()
