"""The dual, which ranks models with no ground truth. With m the killed mass, it is

    m E log Λ(deaths) + (1 − m) E log φ(T, survivors) − E log φ(0, starts),

which is the exact bridge's KL from the prior, less its KL from the bridge of this Λ. It is read on held-out
rows. Where none can be spared it is read on the fitted ones, and is then too high by twice what their chance costs.
"""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from nsb._process.ensemble import simulate
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.random import private_randomness
from nsb._verdict.estimate import Estimate
from nsb._verdict.measurements import Measurements

_STARTS = 8192
_MEMORY = 4  # the k-th weights count as k³ in the average, so the early ones fade


@torch.no_grad()
def _terms(scaled: ScaledProblem, potentials: Potentials) -> list[Tensor]:
    """Samples whose means add up to the dual, if φ is the exact one for Λ."""
    fates, like = potentials.fates, potentials.like
    starts = scaled.starts.draw(_STARTS).x.to(like)
    terms = [-potentials.log_phi(starts.new_zeros(len(starts)), starts)]
    if fates.killed_mass:
        terms.append(
            fates.killed_mass * potentials.log_lambda(*(scaled.deaths or scaled.starts).judged(_STARTS).to(like))
        )
    if scaled.survivors:
        terms.append(fates.survival * potentials.log_final(scaled.survivors.judged(_STARTS).x.to(like)))
    return [each.cpu() for each in terms]


def exact_terms(scaled: ScaledProblem, potentials: Potentials) -> list[Tensor]:
    """For a closed form, always on the same random numbers. A leg counts by the share that begins it."""
    with private_randomness():
        return [scaled.alive * each for each in _terms(scaled, potentials)]


@torch.no_grad()
def simulated_terms(scaled: ScaledProblem, potentials: Potentials, steps: int, pairs: int) -> list[Tensor]:
    """The same for an inexact φ. With the w of gap.py, the exact log φ(0, ·) is higher by E log w plus the gap.

    The gap counts once more, as the model's own distance from the bridge of its Λ.
    """
    terms, twins, times = _terms(scaled, potentials), Measurements(potentials, twins=True), potentials.grid(steps)
    twins.add(simulate(potentials, scaled.starts.draw(pairs).x.to(times).repeat(2, 1), times))
    inexact = (-twins["mean_log_w"] - 2 * twins["gap"]).float().cpu()
    return [scaled.alive * each for each in (*terms, inexact)]


def total(terms: list[Tensor]) -> Estimate:
    return Estimate.total((Estimate.of(each), 1.0) for each in terms if len(each))


class Keeper(nn.Module):
    """A running average of a model's weights, and the best that this average has been.

    Every review must be on the same random numbers, so that most of the noise cancels in a gain.
    """

    def __init__(self, model: nn.ModuleList, terms: list[Tensor], moved: bool = False) -> None:
        super().__init__()
        self.average, self.best, self.moved = _frozen(model), _frozen(model), moved
        self.terms = self.latest = terms  # of the best, and of the last review

    @torch.no_grad()
    def follow(self, model: nn.Module, count: int) -> None:
        for mean, latest in zip(self.average.parameters(), model.parameters(), strict=True):
            mean.lerp_(latest, _MEMORY / (count + _MEMORY))

    def review(self, terms: list[Tensor], flattery: float = 0.0) -> Estimate:
        """Keep the average, whose `terms` these are, if it is the best so far. Return its gain since the last review.

        Once training has `moved` from where it began, more of it gets the benefit of the doubt. Until then it must
        gain clearly more than the `flattery` of the rows that it has seen.
        """
        lead, gain = (
            total([now - then for now, then in zip(terms, each, strict=True)]) for each in (self.terms, self.latest)
        )
        if lead.mean > (-lead.error if self.moved else flattery + 2 * lead.error):
            self.best, self.terms, self.moved = _frozen(self.average), terms, True
        self.latest = terms
        return gain


def _frozen(model: nn.ModuleList) -> Any:
    return deepcopy(model).requires_grad_(False)
