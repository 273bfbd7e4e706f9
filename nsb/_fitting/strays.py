"""Ends that the prior cannot reach, and that are too few to be a cluster. They would set the units, and ruin a fit."""

import torch
from torch import Tensor

from nsb._problem.legs import placed_ends
from nsb._problem.marginals import Points
from nsb._problem.outliers import strays
from nsb._problem.problem import Problem
from nsb._util.errors import InputError

_HANDFUL = 20  # rows, fewer than a mixture needs for a component
_UNREACHABLE = 100.0  # times the spread of the other rows, and of the prior's paths


def check_strays(problem: Problem) -> None:
    for name, marginal in placed_ends(problem).items():
        if not isinstance(marginal, Points):
            continue
        places = marginal.rows[:, -problem.dim :]
        for each in strays(problem.columns, places.numpy()):
            far = torch.from_numpy(each.rows)
            if far.sum() >= _HANDFUL or far.all():
                continue
            worst, others = places[each.worst], places[~far, each.column]
            reach = others.std(correction=0) + _travel(problem, worst)[each.column]
            if (worst[each.column] - others.median()).abs() > _UNREACHABLE * reach:
                raise InputError(
                    f"{int(far.sum())} of the {name} cannot be reached by the prior: in column "
                    f"{problem.columns[each.column]!r}, {worst[each.column]:.6g} {each.complaint}. "
                    "Remove such rows, or raise sigma if they are real"
                )


def _travel(problem: Problem, place: Tensor) -> Tensor:
    """How far the prior moves over the horizon in each coordinate, with its coefficients at this place."""
    t, x = place.new_full((1,), problem.horizon / 2), place[None]
    sigma = problem.prior.sigma_at(t, x)[0]
    deviation = sigma.abs() if sigma.ndim == 1 else sigma.norm(dim=1)
    return deviation * problem.horizon**0.5 + problem.prior.drift_at(t, x)[0].abs() * problem.horizon
