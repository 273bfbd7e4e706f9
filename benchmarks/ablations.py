"""Each mechanism of the method, the way to switch it off, and the cases that it was made for."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import torch

from nsb._closed_form import factors, mixture
from nsb._constraints import classifier
from nsb._fitting import ascent, initial, keeper, rounds, state
from nsb._fitting.initial import Initialiser
from nsb._networks.network import Network
from nsb._samples import scaled_problem
from nsb._samples.sources import Source

ROUNDS = 40
WHOLE = "nothing"


def _adam(weights: list[torch.Tensor], rate: float) -> torch.optim.Optimizer:
    return torch.optim.Adam(weights, rate, (0.9, 0.99))


def _only(start: Callable[[Initialiser], Any]) -> AbstractContextManager[Any]:
    def chosen(initialiser: Initialiser, dual: Callable[[Any], Any]) -> tuple[Any, Any]:
        potentials = start(initialiser)
        return potentials, dual(potentials)

    return patch.object(Initialiser, "chosen", chosen)


SWITCHES: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    WHOLE: nullcontext,
    "the closed-form start": partial(_only, Initialiser.prior),
    "the prior as a start": partial(_only, Initialiser.gaussian),
    "Lamperti's transform": partial(patch.object, scaled_problem, "evening_chart", lambda *_: None),
    "refusing experts where σ varies": partial(patch.object, initial, "_MOST_UNEVEN", math.inf),
    "blocks of coordinates": partial(patch.object, factors, "_groupings", lambda rows: []),
    "momentum in the mixture's fit": partial(patch.object, mixture, "_MOMENTUM", 0.0),
    "the tilts": partial(patch.object, ascent, "_RATE", 0.0),
    "attending to shaped directions": partial(patch.object, Network, "attend", lambda *_: None),
    "the ridge on the other directions": partial(patch.object, rounds, "_SIDELONG", 0.0),
    "draws from the mixture": partial(patch.object, Source, "shrunk", lambda source, n, freedom: source.draw(n)),
    "the ridge": partial(patch.object, classifier, "_RIDGE", 0.0),
    "the restraint on Λ": partial(patch.object, classifier, "_RESTRAINT", 0.0),
    "averaged weights": partial(patch.object, keeper, "_MEMORY", 1e9),
    "SOAP, in place of Adam": partial(patch.object, state, "make_optimiser", _adam),
}

# For each case, and its rows if they are not its own.
TRIED: dict[tuple[str, int | None], list[str]] = {
    ("eight8", 5000): ["the closed-form start", "blocks of coordinates", "the tilts"],
    ("paper", None): ["momentum in the mixture's fit"],
    ("poleward", None): ["the prior as a start"],
    ("warped_curves6", None): ["Lamperti's transform"],
    ("warped12", 200_000): ["refusing experts where σ varies"],
    ("moving_arc24", 20_000): [
        "attending to shaped directions",
        "the ridge on the other directions",
        "averaged weights",
    ],
    ("vortex12", 1000): ["draws from the mixture"],
    ("warped12", 1000): ["the ridge"],
    ("twisted12", 20_000): ["the restraint on Λ", "SOAP, in place of Adam"],
}


def setting_of(case: str) -> AbstractContextManager[Any]:
    """`warped12` stands for a σ that no chart makes even, so it gets none."""
    return SWITCHES["Lamperti's transform"]() if case == "warped12" else nullcontext()
