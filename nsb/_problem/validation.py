"""Trying the user's functions on the data, so that a fault shows before any training."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from nsb._problem.learned import learned_among
from nsb._problem.marginals import Law, Points
from nsb._problem.prior import LinearDrift, Prior, is_regular
from nsb._util.arrays import require
from nsb._util.errors import InputError
from nsb._util.names import positions

DRAWS = 4096
PROBES = 256


@contextmanager
def blaming(what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what} raised {type(error).__name__}: {error}") from error


def checked_draws(law: Law, name: str) -> Tensor:
    """Draw from a law, and check that its density agrees that those draws can happen."""
    with blaming(f"the law of the {name}"):
        rows = law.sample(DRAWS)
        require(rows.isfinite(), rows, f"draws from the law of the {name} must be finite")
        log_prob = law.log_prob(rows)
    # Rounding may put the odd draw on an edge of the support, where the density is zero or unbounded.
    fine = ~log_prob.isnan() if log_prob.isinf().sum() <= DRAWS // 100 else log_prob.isfinite()
    require(fine, log_prob, f"the law of the {name} must have a finite log_prob at its own draws")
    return rows


def check_prior(
    prior: Prior, horizon: float, starts: Points | Law, deaths: Points | Law | None, living: dict[float, Points | Law]
) -> None:
    """Refuse a prior that is not a killed diffusion where the data lie."""
    x = thinned(_rows(starts))
    t = torch.linspace(0, horizon, len(x), dtype=torch.float64)
    probes = [torch.column_stack([torch.zeros_like(t), x]), torch.column_stack([t, x])]
    for moment, marginal in living.items():
        x = thinned(_rows(marginal))
        probes.append(torch.column_stack([x.new_full((len(x),), moment), x]))
    died = None if deaths is None else _rows(deaths)
    probes += [] if died is None else [thinned(died)]
    rows = torch.cat([torch.where(each.isnan(), probes[1][torch.arange(len(each)) % len(t)], each) for each in probes])

    if callable(prior.drift):
        _probe(prior.drift_at, "drift", rows)
    if callable(prior.sigma):
        some = thinned(rows, max(8, 2**22 // x.shape[1] ** 2))  # each row may give a d × d matrix
        sigma = _probe(prior.sigma_at, "sigma", some)
        if sigma.ndim == 2:
            silent = (sigma == 0).all(0) & sigma.any()
            _require_at((sigma > 0) | silent, sigma, some, "sigma(t, x) must be positive, or 0 throughout a coordinate")
        else:
            regular = is_regular(sigma)
            singular = ~regular.any() & sigma.flatten(1).any(1)
            _require_at(
                regular | singular, sigma, some, "sigma(t, x) must be an invertible matrix, or singular throughout"
            )
    for name in ("births", "cost"):
        if callable(getattr(prior, name)):
            rate = _probe(getattr(prior, f"{name}_at"), name, rows)
            _require_at(rate >= 0, rate, rows, f"{name}(t, x) must not be negative")
    if callable(prior.killing):
        killing = _probe(prior.killing_at, "killing", rows)
        _require_at(killing >= 0, killing, rows, "killing(t, x) must not be negative")
        if died is not None and not died[0, 1:].isnan().any():
            _check_mortal(prior, died, torch.linspace(0, horizon, PROBES))


def _check_mortal(prior: Prior, died: Tensor, times: Tensor) -> None:
    """V must allow each death: at one of the `times`, if its own is not known."""
    for chunk in died.split(2**14):
        killing = chunk.new_zeros(len(chunk))
        for t in times[torch.randperm(len(times))].tolist() if chunk[0, 0].isnan() else [0.0]:
            if not (left := killing <= 0).any():
                break
            rows = chunk[left].nan_to_num(t)
            with blaming("killing(t, x)"), torch.no_grad():
                killing[left] = prior.killing_at(rows[:, 0].clone(), rows[:, 1:].clone())
        rule = "killing(t, x) must be positive and finite wherever deaths occur"
        _require_at((killing > 0) & killing.isfinite(), killing, chunk, rule)


def check_learned(prior: Prior, columns: tuple[str, ...]) -> None:
    """Refuse a prior that was learned on other coordinates."""
    if (part := learned_among(prior.drift, prior.killing)) is None:
        return
    order = positions(part.columns, columns)
    if len(part.columns) != len(columns) or (order and order != sorted(order)):
        raise InputError(
            f"the prior was learned on the columns {list(part.columns)}, but the problem has {list(columns)}; "
            "give both the same columns, in the same order"
        )


def learned_elsewhere(prior: Prior, columns: tuple[str, ...], starts: Points | Law) -> tuple[str, ...]:
    """A warning, if the prior was learned far from the starts."""
    if (part := learned_among(prior.drift, prior.killing)) is None:
        return ()
    far = part.is_far(_rows(starts)).double().mean(0)
    if far.max() < 0.25:
        return ()
    return (
        f"Warning: {far.max():.0%} of the starts lie far outside the prior's tracks in {columns[far.argmax()]!r}, "
        "where it has learned nothing; check that both have the same units.",
    )


def check_dimension(prior: Prior, d: int) -> None:
    drift = prior.drift.matrix if isinstance(prior.drift, LinearDrift) else prior.drift
    for name, value in (("sigma", prior.sigma), ("drift", drift)):
        if isinstance(value, Tensor) and value.ndim and len(value) != d:
            raise InputError(f"the prior's {name} has shape {tuple(value.shape)}, but the starts have dimension {d}")


def _rows(marginal: Points | Law) -> Tensor:
    return marginal.rows if isinstance(marginal, Points) else marginal.sample(DRAWS)


def thinned(rows: Tensor, most: int = PROBES) -> Tensor:
    return rows[:: -(-len(rows) // most)]


def _probe(field: Callable[[Tensor, Tensor], Tensor], name: str, rows: Tensor) -> Tensor:
    with blaming(f"{name}(t, x), called with tensors of shapes {(len(rows),)} and {tuple(rows[:, 1:].shape)},"):
        values = field(rows[:, 0].clone(), rows[:, 1:].clone()).detach()
    _require_at(values.isfinite(), values, rows, f"{name}(t, x) must be finite")
    return values


def _require_at(holds: Tensor, values: Tensor, rows: Tensor, rule: str) -> None:
    if not holds.all():
        i = int((~holds).nonzero()[0, 0])
        value, x = (np.array2string(each.numpy(), threshold=16, separator=", ") for each in (values[i], rows[i, 1:]))
        raise InputError(f"{rule}, but got {value} at t = {rows[i, 0]:g}, x = {x}")
