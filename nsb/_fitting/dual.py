"""The dual, which ranks models with no ground truth. With m the killed mass, it is

    m E log Λ(deaths) + (1 − m) E log φ(T, survivors) − E log φ(0, starts),

which is the exact bridge's KL from the prior, less its KL from the bridge of this Λ. It is read on held-out
rows. Where none can be spared it is read on the fitted ones, and is then too high by twice what their chance costs.
"""

import torch
from torch import Tensor

from nsb._constraints.posed import constraints_of
from nsb._process.potentials import Potentials
from nsb._process.simulation import simulate
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.random import private_randomness
from nsb._verdict.estimate import Estimate
from nsb._verdict.measurements import Measurements

_ROWS = 8192
_BEYOND = 0.1  # of a model's own KL, by which its dual may exceed that


@torch.no_grad()
def _terms(scaled: ScaledProblem, potentials: Potentials) -> list[Tensor]:
    """Samples whose means add up to the dual, if φ is the exact one for Λ."""
    starts = scaled.draw_starts(potentials, _ROWS).to(potentials.like)
    terms = [-potentials.log_phi(starts.times, starts.x)]
    terms += [each.dual(potentials, _ROWS) for each in constraints_of([scaled])]
    return [each.cpu() for each in terms]


def exact_terms(scaled: ScaledProblem, potentials: Potentials) -> list[Tensor]:
    """For a closed form, always on the same random numbers. A leg counts by the share that begins it."""
    with private_randomness():
        return [scaled.alive * each for each in _terms(scaled, potentials)]


@torch.no_grad()
def simulated_terms(scaled: ScaledProblem, potentials: Potentials, steps: int, pairs: int) -> list[Tensor]:
    """The same for an inexact φ. With the w of gap.py, the exact log φ(0, ·) is higher by E log w plus the gap.

    The gap counts once more, as the model's own distance from the bridge of its Λ. Paths that never reach the deaths
    show neither, and overrate the dual. So it is held to about the KL that the model itself has.
    """
    terms = _terms(scaled, potentials)
    times = potentials.grid(steps)
    twins = Measurements(potentials, twins=True)
    twins.add(simulate(potentials, scaled.draw_starts(potentials, pairs).repeated(2), times))
    inexact = (-twins["mean_log_w"] - 2 * twins["gap"]).float().cpu()
    kl = Estimate.of(twins["kl"])
    unreached = total([*terms, inexact]).plus(kl, -1).at_least(3) - _BEYOND * kl.mean
    return [scaled.alive * each for each in (*terms, torch.tensor([-max(unreached, 0.0)]), inexact)]


def total(terms: list[Tensor]) -> Estimate:
    return Estimate.total((Estimate.of(each), 1.0) for each in terms if len(each))
