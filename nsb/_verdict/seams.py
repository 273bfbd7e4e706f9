"""How far the legs are from fitting together, where a snapshot leaves some coordinates free."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nsb._process.potentials import Potentials
from nsb._samples.arrivals import log_onward
from nsb._samples.scaled_problem import ScaledProblem

_ROWS = 2048


@torch.no_grad()
def seam_gaps(problem: Sequence[ScaledProblem], model: Sequence[Potentials]) -> list[Tensor]:
    """For each seam, samples whose mean is its part of the optimality gap. The legs must begin with their arrivals.

    The error of h is one more term of log w, so half of its variance adds to that of the legs.
    """
    found = []
    for earlier, later, scaled in zip(model, model[1:], problem[1:], strict=False):
        if earlier.seam is not None:
            x = scaled.dynamics.units.into(earlier.dynamics.units, scaled.starts.draw(_ROWS).x).to(earlier.like)
            errors, _ = earlier.seam.errors(x, log_onward(earlier, later, x))
            found.append(scaled.alive * (errors - errors.mean()).square().cpu() / 2)
    return found
