"""The first estimates of b, σ and V, from the steps between neighbouring rows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nsb._learning.descent import descend, new_committee
from nsb._learning.records import FOLDS, Folds, Records
from nsb._problem.learned import Committee, relative_rate

_DRIFT_WIDTH = 40
_KILLING_WIDTH = 12
_BATCH = 256
_CHECKED = 2048
_LEARNING_RATE = 0.01
_MOST_STEPS = 1000


def covariance(moves: Tensor, durations: Tensor, floor: Tensor) -> Tensor:
    """The second moment of the moves for each unit of time, in float64."""
    return moves.double().T @ moves.double() / durations.sum() + floor.diag()


def fit_drift(records: Records, lag: float) -> tuple[Committee, Tensor]:
    """Minimise |Δx - b Δt|² / Δt over steps of `lag` or more. b is the committee's output times the matrix returned."""
    floor = records.least_variance()
    unit = torch.linalg.cholesky(covariance(*records.moves(records.moving, records.span), floor) / records.span).float()
    whitening = torch.linalg.cholesky(covariance(*records.moves(records.moving, lag), floor)).inverse().float()

    def loss(weights: Sequence[Tensor], rows: Tensor) -> Tensor:
        moves, durations = records.moves(rows, lag)
        misses = moves - Committee(*weights)(records.rows[rows]) @ unit.T * durations[..., None]
        # A step far shorter than the lag shows mostly the error of measurement.
        return ((misses @ whitening.T).square().sum(-1) / durations.clamp_min(lag)).mean()

    folds = Folds(records, records.moving)
    checked, start = folds.checking(_CHECKED), new_committee(records.dim, _DRIFT_WIDTH, records.dim)
    weights = descend(
        start, lambda w: loss(w, folds.training(_BATCH)), lambda w: loss(w, checked), _LEARNING_RATE, _MOST_STEPS
    )
    return Committee(*weights), unit


def fit_noise(records: Records, drift: Committee, unit: Tensor) -> Tensor:
    """σσᵀ, from what the drift leaves unexplained over a whole span.

    The misses of a diffusion's steps are independent, so their sum has the covariance σσᵀ Δt. Those of a smooth track
    lean the same way for many steps, and their sum is far larger than single steps suggest.
    """
    rows, velocity = records.moving, torch.zeros(len(records.rows), records.dim)
    for fold in range(FOLDS):
        member = Committee(*(each[fold, None] for each in drift))
        for own in (records.fold == fold).nonzero()[:, 0].split(2**16):
            velocity[own] = member(records.rows[None, own])[0] @ unit.T
    carried = torch.zeros(len(records.rows), records.dim, dtype=torch.float64)
    carried[rows + 1] = velocity[rows] * (records.times[rows + 1] - records.times[rows])[:, None]
    carried = carried.cumsum(0)
    moves, durations = records.moves(rows, records.span)
    misses = moves - (carried[records.after(rows, records.span)] - carried[rows])
    return covariance(misses, durations, records.least_variance())


def fit_killing(records: Records) -> tuple[Committee, float]:
    """Maximise Σ log V at the deaths - ∫ V dt along the tracks. V is `relative_rate` times the mean rate returned."""
    start, deaths = new_committee(records.dim, _KILLING_WIDTH, 1), records.fatal.nonzero()[:, 0]
    if not len(deaths):
        return start, 0.0
    exposure = records.exposure / records.exposure.mean()

    def loss(weights: Sequence[Tensor], lived: Tensor, died: Tensor) -> Tensor:
        rates = relative_rate(Committee(*weights)(records.rows[torch.cat([lived, died], 1)]))
        return (rates[:, : lived.shape[1]] * exposure[lived]).mean() - rates[:, lived.shape[1] :].log().mean()

    living, dying = Folds(records, torch.arange(len(exposure))), Folds(records, deaths)
    checked = living.checking(_CHECKED), dying.checking(_CHECKED)
    weights = descend(
        start,
        lambda w: loss(w, living.training(_BATCH), dying.training(_BATCH // 4)),
        lambda w: loss(w, *checked),
        _LEARNING_RATE,
        _MOST_STEPS,
    )
    return Committee(*weights), len(deaths) / float(records.exposure.sum())
