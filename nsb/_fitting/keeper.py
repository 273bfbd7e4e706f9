"""The average of a model's weights over the rounds, and the best that it has been by the dual."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from nsb._fitting.dual import total
from nsb._verdict.estimate import Estimate

_MEMORY = 4  # the k-th weights count as k³ in the average, so the early ones fade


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

    def review(self, terms: list[Tensor], optimism: float = 0.0) -> Estimate:
        """Keep the average, whose `terms` these are, if it is the best so far. Return its gain since the last review.

        Once training has `moved` from where it began, more of it gets the benefit of the doubt. Until then it must
        gain clearly more than the `optimism` of the rows that it has seen.
        """
        lead, gain = (
            total([now - then for now, then in zip(terms, each, strict=True)]) for each in (self.terms, self.latest)
        )
        if lead.mean > (-lead.error if self.moved else optimism + 2 * lead.error):
            self.best, self.terms, self.moved = _frozen(self.average), terms, True
        self.latest = terms
        return gain


def _frozen(model: nn.ModuleList) -> Any:
    return deepcopy(model).requires_grad_(False)
