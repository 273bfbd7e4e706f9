"""Sources of unknown strength. The KL is convex in their shares w, and its derivative in one is minus the mean of log φ
over that source's starts. So at the best w, that mean is the same for every source in use.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem

_ROWS = 256  # of each source
_OPTIMISM = 1.5
_LEAST = math.log(1e-4)  # of a share, so that it can still come back


def move_shares(scaled: ScaledProblem, potentials: Potentials, pace: float, mean: Callable[[Tensor], Tensor]) -> None:
    """A step of proportional fitting, which at the `pace` 1 is a whole one. `mean` is that over the ranks.

    Λ and φ answer a change only over several rounds, so plain steps would swing. These also follow the change in the
    derivative, as optimistic gradient descent does.
    """
    assert potentials.log_shares is not None and potentials.advantages is not None
    advantages = mean(_advantages(scaled, potentials).clamp(-1, 1))
    moved = potentials.log_shares + pace * advantages + _OPTIMISM * (advantages - potentials.advantages)
    potentials.log_shares.copy_(moved.log_softmax(0).clamp_min(_LEAST))
    potentials.advantages = advantages


def share_gap(scaled: ScaledProblem, potentials: Potentials) -> float:
    """The KL that a whole step would still gain. It is 0 if the shares are not fitted."""
    if potentials.log_shares is None:
        return 0.0
    return max(float((potentials.log_shares.log_softmax(0) + _advantages(scaled, potentials)).logsumexp(0)), 0.0)


@torch.no_grad()
def _advantages(scaled: ScaledProblem, potentials: Potentials) -> Tensor:
    """Each source's mean of log φ, less that over all the starts."""
    assert scaled.released is not None and potentials.log_shares is not None
    count = len(potentials.log_shares)
    starts, sources = scaled.released.draw(_ROWS * count, torch.zeros(count))
    starts, sources = starts.to(potentials.like), sources.to(potentials.like.device)
    totals = potentials.like.new_zeros(count).index_add(0, sources, potentials.log_phi(starts.times, starts.x))
    means = totals / sources.bincount(minlength=count)
    return means - potentials.log_shares.softmax(0) @ means
