"""The optimality gap: how far a process is from the exact bridge of its own Λ.

That bridge has the density w / E[w | X₀] against the model, where

    w = (Λ at death, or φ(T, ·) at survival) · d(prior)/d(model) / φ(0, X₀).

To second order, the KL between the two in either direction is ½ E Var(log w | X₀). This form needs no mean of w, which
a few heavy paths would decide, and it ignores any factor in w that depends on the start alone. Independent errors add
up in it, so the time step's own error, which is in proportion to the step, can be taken out.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from nsb._verdict.estimate import Estimate

_LEAST_BEND = 2.0  # nats
_BEND = 4.0  # median deviations, which for a Gaussian are 2.7 standard ones


def twin_gaps(chances: Tensor, log_w: Tensor) -> Tensor:
    """One estimate of ½ Var(log w | X₀) for each pair of twins: paths i and i + n/2, which share their start.

    Both arguments have a row for each way in which a path may end. With ℓ the mean of log w over those ends,

        Var(log w | X₀) = E Var(log w | path) + ½ E (ℓ − ℓ′)².

    Far from 0 each square is continued as a straight line, so that one stray path counts for little.
    """
    means = (chances * log_w).sum(0)
    between = torch.sub(*means.chunk(2)) / math.sqrt(2)
    bend = max(_LEAST_BEND, _BEND * float(between.abs().median()))

    def half_square(values: Tensor) -> Tensor:
        return huber_loss(values, torch.zeros_like(values), reduction="none", delta=bend)

    return (chances * half_square(log_w - means)).sum(0).view(2, -1).mean(0) + half_square(between)


def at_zero_step(whole: Tensor, halved: Tensor) -> Estimate:
    """Richardson's extrapolation 2 g(Δt / 2) − g(Δt)."""
    return Estimate.of(2 * halved).plus(Estimate.of(whole), -1)
