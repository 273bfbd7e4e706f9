"""Constraints on the deaths, whose multiplier is Λ. It depends only on what was observed of them."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from nsb._constraints.classifier import classifier_losses, ridge
from nsb._constraints.constraint import Constraint, Marginal
from nsb._process.ensemble import Ensemble
from nsb._process.potentials import Potentials
from nsb._process.timetable import cell_widths, invert
from nsb._samples.scaled_problem import ScaledProblem
from nsb._samples.sources import Source
from nsb._util.draws import Draws
from nsb._util.random import resample

_MANY = 10  # dimensions, which get the whole ridge


class KilledMass(Constraint):
    """Only the share that dies is known, so Λ is one constant. The offset c stands for it: see mass.py."""

    ends = "deaths"

    def share(self, leg: ScaledProblem) -> float:
        return leg.fates.killed_mass

    def log_potential(self, potentials: Potentials, rows: Draws) -> Tensor:
        return potentials.log_lambda(*rows)

    def judged(self, n: int) -> Draws:
        """Any places show a constant."""
        return self.legs[self.first].starts.judged(n)


class _Observed(Marginal, KilledMass):
    @property
    def source(self) -> Source:
        deaths = self.legs[self.first].deaths
        assert deaths is not None
        return deaths


class DeathTimes(_Observed):
    """Λ depends on t alone, and c stands for all of it."""

    def observed(self, rows: Draws) -> Draws:
        """The time takes the place of a coordinate, with a spread of about 1."""
        return Draws(torch.ones_like(rows.t), math.sqrt(12) * (rows.t[:, None] - 0.5))

    def directions(self, found: Tensor) -> Tensor:
        return torch.eye(1, 1 + self.legs[self.first].dim).to(found)


class Deaths(_Observed):
    """Times and places: ΛΛ̂ = Q. Each real death meets one of the model's at its own time, so c alone sets the times."""

    def losses(
        self, model: Sequence[Potentials], paths: Sequence[Ensemble], updates: int, batch: int, restraint: float
    ) -> Iterator[Tensor]:
        potentials = model[self.first]
        data = self.source.shrunk(updates * batch, potentials.freedom).to(potentials.like)
        counts = resample(torch.tensor([leg.dying + 1e-30 for leg in self.legs.values()]), len(data.t))
        counts = counts.bincount(minlength=len(self.legs))
        places = [self._places(paths[k], data, count) for k, count in zip(self.legs, counts.tolist(), strict=True)]
        return classifier_losses(self._learned(potentials), data, torch.cat(places), updates, restraint)

    def _learned(self, potentials: Potentials) -> Callable[[Tensor, Tensor], Tensor]:
        return potentials.death_learned

    def _weights(self, potentials: Potentials, anchor: Tensor) -> tuple[Tensor, Tensor]:
        """Those of its own network, and their first values."""
        weights = potentials.death_weights()
        return weights, anchor[: len(weights)]

    def hints(self, model: Sequence[Potentials], updates: int, batch: int) -> Iterator[Tensor] | None:
        return self._denoising(model, -1, updates, batch)

    def _places(self, paths: Ensemble, data: Draws, count: int) -> Tensor:
        """So many of the model's places of death."""
        last = len(paths.times) - 1
        nodes = (invert(paths.times, data.t) * last + torch.rand_like(data.t)).long()
        return drawn(paths.x, paths.log_dying, nodes.clamp(max=last))

    def penalty(self, model: Sequence[Potentials], anchors: Sequence[Tensor], kl: float) -> Tensor:
        """The draws from the mixture are worth as many rows as the network has weights.

        A law needs no ridge, and nor does a G with no weights of its own, which is what plenty of rows get. Where walls
        take some, no closed form holds the shapes of a few dimensions, so the ridge is weaker in those.
        """
        potentials, rows = model[self.first], self.source.rows
        weights, first = self._weights(potentials, anchors[self.first])
        if not rows or not len(first):
            return super().penalty(model, anchors, kl)
        strength = min(self.legs[self.first].dim / _MANY, 1.0) if potentials.fates.otherwise else 1.0
        return strength * ridge(weights, first.to(potentials.like), rows + potentials.freedom, kl)


class DeathPlaces(Deaths):
    """Λ depends on z alone. It is one function in all the legs, up to a factor in each."""

    def _places(self, paths: Ensemble, data: Draws, count: int) -> Tensor:
        shares = (paths.log_dying + cell_widths(paths.times).log()[:, None]).logsumexp(1).softmax(0)
        return drawn(paths.x, paths.log_dying, resample(shares, count or 1)[:count])

    def observed(self, rows: Draws) -> Draws:
        return super().observed(Draws(torch.ones_like(rows.t), rows.x))

    def directions(self, found: Tensor) -> Tensor:
        return super().directions(found * (torch.arange(found.shape[1]).to(found) > 0))


def drawn(x: Tensor, log_weights: Tensor, nodes: Tensor) -> Tensor:
    """At each of the `nodes`, the place x of one path, chosen by its weight among the deaths there."""
    device, count = x.device, x.shape[1]
    total = log_weights.softmax(1).cumsum(1) + torch.arange(len(x), device=device)[:, None]
    chosen = torch.searchsorted(total.flatten(), nodes + torch.rand(len(nodes), device=device)) - nodes * count
    return x[nodes, chosen.clamp(0, count - 1)]
