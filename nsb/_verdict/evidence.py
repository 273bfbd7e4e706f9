"""What the raw rows say of the model's deaths, or of its survivors, and what is to blame for a difference."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from nsb._constraints.constraint import Constraint, Marginal
from nsb._networks.two_sample import Comparison, compare, donsker_varadhan
from nsb._process.dynamics import Units
from nsb._process.potentials import Potentials
from nsb._util.draws import Draws
from nsb._verdict.estimate import Estimate

Cause = Literal["memorising", "smoothing", "steps", "training"]

FEWEST_ENDS = 100  # of the model, for a comparison
_TRAINING_ROWS = 100_000
_SCORED = 10_000
_COMPARED = 1500  # rows a side in the energy distance
_PERMUTATIONS = 200
_LEAST_SPREAD = 1e-6


@dataclass(frozen=True)
class Evidence:
    """KL values are between laws of total mass 1."""

    mismatch: Estimate  # a lower bound on KL(data ‖ model)
    cause: Cause
    overfit: float  # the KL that fitting chance in the training rows has surely cost
    auc: float
    directions: list[list[float]] | None
    distance: float
    noise_floor: float


def examine(potentials: Potentials, fate: Marginal, model: Draws, finer: Draws, effort: float) -> Evidence:
    """`model` are ends at the sampler's time step, and `finer` at half of it."""
    train, held_out = (each.to(model.x) for each in fate.source.parted(round(_TRAINING_ROWS * effort)))
    test = compare(fate.observed(model), fate.observed(train), fate.observed(held_out), effort)
    fresh_rows, overfit = fate.source.held_out is not None, 0.0
    if fresh_rows and fate.source.raw is not None:
        # A fit gains as much on its training rows as it loses on fresh ones, so the loss is half of the difference.
        seen, fresh = (mean_potential(potentials, fate, rows.at(slice(_SCORED))) for rows in (train, held_out))
        overfit = seen.plus(fresh, -1).at_least(2) / 2
    rows = held_out if fresh_rows else Draws.join([train, held_out])
    return Evidence(
        Estimate(max(test.kl, 0.0), test.kl_error),
        _cause(potentials, test, fate, held_out, finer, overfit),
        overfit,
        test.auc,
        _outward(fate.directions(test.directions), train, potentials.dynamics.units) if test.found else None,
        *_distance(potentials, fate, model, rows),
    )


def mean_potential(potentials: Potentials, constraint: Constraint, rows: Draws) -> Estimate:
    """The mean of log Λ over deaths, or of log φ(T, ·) over survivors."""
    values = constraint.log_potential(potentials, rows.to(potentials.like))
    return Estimate.of(values) if len(values) else Estimate(0.0, 0.0)


def _cause(
    potentials: Potentials, test: Comparison, fate: Marginal, held_out: Draws, finer: Draws, overfit: float
) -> Cause:
    """The first suspect that accounts for much of the mismatch. The critic, once trained, can score any rows."""

    def bound(rows: Draws) -> Estimate:
        scores = [test.critic(fate.observed(each.to(held_out.x))) for each in (held_out, rows)]
        return Estimate(*donsker_varadhan(*scores))

    half, source = max(test.kl, 0.0) / 2, fate.source
    if source.raw is not None:
        if max(overfit, test.copied) > half:
            return "memorising"
        if half and bound(source.shrunk(_SCORED, potentials.freedom)).mean > half:
            return "smoothing"
    if half and len(finer.t) >= FEWEST_ENDS:
        mended = Estimate(test.kl, test.kl_error).plus(bound(finer), -1)
        if 2 * mended.at_least(2) > half:  # a zero step would mend twice as much as a halved one
            return "steps"
    return "training"


def _outward(directions: Tensor, rows: Draws, units: Units) -> list[list[float]]:
    """Weights on the user's (t, x), scaled so that the data have standard deviation 1 along each."""
    spreads = (torch.column_stack(list(rows)) @ directions.T).std(0)
    weights = (directions / spreads[:, None])[spreads > 1e-5].cpu().double()
    return (weights / torch.cat([units.scale.new_tensor([units.horizon]), units.scale])).tolist()


def _distance(potentials: Potentials, fate: Marginal, model: Draws, rows: Draws) -> tuple[float, float]:
    """Tied values count as they were given, and not as training has spread them.

    They may have no spread of their own. A time then counts against the mean life, and a place against the noise.
    """
    if fate.source.tied is None:
        return energy_test(fate.observed(model), fate.observed(rows))
    given = fate.source.tied.some(_COMPARED).to(model.x)
    noise = potentials.dynamics.noise(*given.to(potentials.like)).covariance().diagonal().to(given.x)
    life = given.t.mean()
    units = torch.stack([life / 4, 0 * life]), torch.stack([(noise * life).sqrt() / 2, 0 * noise])
    least = torch.sub(*torch.column_stack(list(fate.observed(Draws(*units)))))
    return energy_test(fate.observed(model), fate.observed(given), least.clamp_min(_LEAST_SPREAD))


def energy_test(model: Draws, data: Draws, least: Tensor | float = _LEAST_SPREAD) -> tuple[float, float]:
    """The energy distance in time and place, and its noise floor: the 99th percentile when both have one law.

    Each coordinate is divided by its deviation, or by the `least` if that is more.
    """
    sides = [each.at(torch.randperm(len(each.t))[:_COMPARED]) for each in (model, data)]
    points = torch.column_stack(list(Draws.join(sides)))
    points = (points - points.mean(0)) / points.std(0).clamp_min(least)
    distances = torch.cdist(points, points).fill_diagonal_(0)
    n, m = (len(each.t) for each in sides)
    orders = [torch.arange(n + m), *(torch.randperm(n + m) for _ in range(_PERMUTATIONS))]
    first = (torch.stack(orders) < n).to(distances)
    second, to_first = 1 - first, first @ distances
    values = (
        2 * (to_first * second).sum(1) / (n * m)
        - (to_first * first).sum(1) / (n * (n - 1))
        - ((distances.sum(0) - to_first) * second).sum(1) / (m * (m - 1))
    )
    return float(values[0]), float(values[1:].quantile(0.99))
