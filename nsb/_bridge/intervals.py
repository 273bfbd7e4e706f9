"""An interval for any figure of a bridge, from the same figure of its replicates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nsb._util.errors import InputError

LEVEL = 0.9
LEFT_OUT = "They show the chance in the sample, and leave out a wrong prior and any bias that all the fits share."


class Interval(NamedTuple):
    low: Tensor
    high: Tensor


def as_figure(value: Any) -> Tensor:
    try:
        return torch.as_tensor(value if isinstance(value, Tensor) else _numbers(value)).detach().double()
    except (RuntimeError, TypeError, ValueError):
        hint = "; a replicate has no verdict, and its report has only target_killed_mass" if value is None else ""
        raise InputError(f"function must return a number or a tensor, but gave {value!r:.60}{hint}") from None


def _numbers(value: Any) -> Tensor:
    return torch.tensor(value.to_numpy() if hasattr(value, "to_numpy") else value, dtype=torch.float64)


def around(own: Tensor, others: Sequence[Tensor], level: float = LEVEL) -> Interval:
    """Student's interval about the bridge's `own` figure, from the replicates' root mean square distance from it.

    The quantiles of twenty replicates would cover too little. Replicates that give NaN are passed over.
    """
    from scipy.special import stdtrit

    for each in others:
        if each.shape != own.shape:
            raise InputError(f"function must keep one shape, but gave {tuple(own.shape)} and {tuple(each.shape)}")
    own, values = own.double(), torch.stack([own, *others]).double()
    squares = (values[1:] - own).where(values[1:] != own, 0).square()
    factor = torch.as_tensor(stdtrit((~squares.isnan()).sum(0).double().cpu().numpy(), (1 + level) / 2)).to(own)
    margin = factor * squares.nanmean(0).sqrt()
    if (values < 0).any():
        return Interval(own - margin, own + margin)
    return Interval((own - margin).clamp_min(0), (own + margin).clamp_max(torch.inf if (values > 1).any() else 1))
