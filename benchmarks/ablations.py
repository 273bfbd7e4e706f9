"""Each mechanism of the method, the way to switch it off, and the cases that it was made for."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

from nsb._fitting import beginning, dual, lambda_step, phi_step, solver
from nsb._samples import factors
from nsb._samples.sources import Source

ROUNDS = 40
WHOLE = "nothing"
_beginnings = beginning.beginnings


def _only(index: int) -> AbstractContextManager[Any]:
    return patch.object(solver, "beginnings", lambda *arguments: [_beginnings(*arguments)[index]])


SWITCHES: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    WHOLE: nullcontext,
    "the closed-form start": partial(_only, 0),
    "the prior as a start": partial(_only, -1),
    "blocks of coordinates": partial(patch.object, factors, "_groupings", lambda rows: []),
    "the tilts": partial(patch.object, beginning, "_RATE", 0.0),
    "draws from the mixture": partial(patch.object, Source, "shrunk", lambda source, n, weights: source.draw(n)),
    "the restraint on Λ": partial(patch.object, lambda_step, "_RESTRAINT", 0.0),
    "trust in the present φ": partial(patch.object, phi_step, "_TRUST", 0.0),
    "averaged weights": partial(patch.object, dual, "_MEMORY", 1e9),
}

# For each case and its rows.
TRIED: dict[tuple[str, int], list[str]] = {
    ("eight8", 5000): ["the closed-form start", "blocks of coordinates", "the tilts"],
    ("nonlinear", 500): ["draws from the mixture"],
    ("rotating", 20_000): ["averaged weights"],
    ("twisted12", 20_000): [
        "the prior as a start",
        "the restraint on Λ",
    ],
}
