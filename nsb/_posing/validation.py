"""σ, and the sum of the rates of birth and death, chosen by how well bridges predict data that they were not given."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch

from nsb._bridge.bridge import Bridge
from nsb._bridge.saved_prior import differences, parts
from nsb._data.dataset import Dataset
from nsb._data.snapshots.course import Course
from nsb._problem.prior import Prior
from nsb._problem.problem import Problem
from nsb._util.energy import some_rows
from nsb._util.environment import private_environment
from nsb._util.errors import InputError, TrainingError
from nsb._util.names import shown
from nsb._verdict.midlife import bridge_living, mean_distance, midlife_times

_COMPARED = 4096  # rows a side

_Fold = tuple[Dataset, dict[float, np.ndarray]]  # what is fitted, and the living that it leaves out


class Dial(NamedTuple):
    """A part of the prior that is searched, among powers of 2 by which its first guess is multiplied."""

    key: str
    what: str
    least: int
    most: int
    steps: tuple[float, ...]
    turned: Callable[[Prior, float], Prior]
    told: Callable[[Prior, Dataset], str]


def _with_sigma(guess: Prior, power: float) -> Prior:
    return Prior(**parts(guess) | {"sigma": 2**power * torch.as_tensor(guess.sigma)})


def _told_sigma(prior: Prior, dataset: Dataset) -> str:
    sigma = torch.as_tensor(prior.sigma)
    spreads = (sigma.norm(dim=1) if sigma.ndim == 2 else sigma.expand(len(dataset.columns))).tolist()
    chosen = shown((f"{value:.3g} for {name}" for name, value in zip(dataset.columns, spreads, strict=True)), 6)
    return f"{chosen} per √(unit of time)"


def _with_turnover(guess: Prior, power: float) -> Prior:
    """B + V is multiplied, and B − V stays."""
    if callable(guess.births) or callable(guess.killing):
        raise InputError("births=validated needs constant rates of birth and death; use auto, or state them")
    more = (2**power - 1) * (guess.births + guess.killing) / 2
    return Prior(**parts(guess) | {"births": guess.births + more, "killing": guess.killing + more})


def _told_turnover(prior: Prior, dataset: Dataset) -> str:
    return f"B = {prior.births:.3g} beside V = {prior.killing:.3g} per unit of time"


SIGMA = Dial("sigma", "sigma", -4, 3, (1.0, 0.5), _with_sigma, _told_sigma)
TURNOVER = Dial("births", "B + V", 0, 4, (1.0,), _with_turnover, _told_turnover)


def can_validate(dataset: Dataset) -> bool:
    return next(_folds(dataset), None) is not None


def validated(
    dataset: Dataset,
    guess: Prior,
    seed: int = 0,
    say: Callable[[str], None] = lambda line: None,
    dial: Dial = SIGMA,
    **settings: Any,
) -> tuple[Prior, list[str]]:
    """The prior with the best turn of the dial, and lines with the scores. The search widens while an end is best."""
    asked, advice = f"{dial.key}=validated", f"use auto, or state the {'noise' if dial is SIGMA else 'rates'}"
    if not (folds := list(_folds(dataset))):
        raise InputError(
            f"{asked} needs three or more snapshots that are whole and not held out, or tracks with rows between their "
            f"ends, but these data have neither; {advice}"
        )
    best = 0.0
    scores: dict[float, float] = {}  # by the power of 2
    for step in dial.steps:
        while powers := [
            p for p in (best, best - step, best + step) if p not in scores and dial.least <= p <= dial.most
        ]:
            for power in powers:
                say(f"Trying {2**power:.3g} times the first guess of {dial.what}.")
                scores[power] = _score(dial.turned(guess, power), folds, seed, settings)
            best = min(scores, key=scores.__getitem__)
    if math.isinf(scores[best]):
        raise InputError(f"{asked} found no bridge that could be scored; {advice}")
    chosen = dial.turned(guess, best)
    left_out = "the snapshots that it was not given" if isinstance(dataset, Course) else "the tracks in mid-life"
    lines = [f"{asked} chose {dial.told(chosen, dataset)}. Each bridge's energy distance from {left_out}:"]
    for power, score in sorted(scores.items()):
        lines.append(f"  {score:<10.4g}at {2**power:.3g} times the first guess{', chosen' * (power == best)}")
    return chosen, lines


def chosen_before(guess: Prior, probes: dict[str, torch.Tensor], dials: list[Dial]) -> Prior | None:
    """The candidate that has a checkpoint's values, if one has."""
    for halves in product(*(range(2 * dial.least, 2 * dial.most + 1) for dial in dials)):
        candidate = guess
        for dial, half in zip(dials, halves, strict=True):
            candidate = dial.turned(candidate, half / 2)
        if not differences(candidate, probes):
            return candidate
    return None


def _folds(dataset: Dataset) -> Iterator[_Fold]:
    """A bridge sees only the ends of tracks. Of snapshots, every other one is left out, and then the rest."""
    if isinstance(dataset, Course):
        inner = list(dataset.snapshots)[:-1] if dataset.is_whole else []
        for out in filter(None, (inner[::2], inner[1::2])):
            snapshots = {t: rows for t, rows in dataset.snapshots.items() if t not in out}
            alive = {t: share for t, share in dataset.alive.items() if t not in out}
            yield replace(dataset, snapshots=snapshots, alive=alive), {t: dataset.snapshots[t] for t in out}
    elif dataset.tracks is not None and ((tracks := dataset.training_tracks()).sizes > 2).any():
        yield dataset, {t: tracks.at(t) for t in midlife_times(dataset.horizon)}


def _score(prior: Prior, folds: list[_Fold], seed: int, settings: dict[str, Any]) -> float:
    """Infinite if a training fails, as it may at too little noise."""
    model, real = [], []
    for data, living in folds:
        try:
            bridge = _draft(data.problem(prior), seed, settings)
        except TrainingError:
            return math.inf
        model += bridge_living(bridge, list(living), _COMPARED, seed)
        real += [some_rows(rows, _COMPARED) for rows in living.values()]
    distance, _ = mean_distance(model, real)
    return math.inf if distance is None else distance


def _draft(problem: Problem, seed: int, settings: dict[str, Any]) -> Bridge:
    """The best process, with no report. One that has a closed form gets no rounds."""
    with private_environment(), torch.inference_mode(False), torch.enable_grad():
        from nsb._fitting.hosting import Guests
        from nsb._fitting.solver import Solver
        from nsb._fitting.training import train

        solver = Solver(problem, seed, **settings)
        solver.persists = False
        if not solver.exact:
            train(solver, **Guests(None, None).trainer_options(torch.device("cpu")))
        return solver.draft()
