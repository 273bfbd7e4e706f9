"""Constraints on the deaths, whose multiplier is Λ. It depends only on what was observed of them."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from nsb._constraints.classifier import classifier_losses, ridge
from nsb._constraints.constraint import Constraint, Marginal
from nsb._process.ensemble import Ensemble
from nsb._process.potentials import Potentials
from nsb._process.timetable import invert
from nsb._samples.scaled_problem import ScaledProblem
from nsb._samples.sources import Source
from nsb._util.draws import Draws
from nsb._util.random import resample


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
        self, model: Sequence[Potentials], paths: Sequence[Ensemble], updates: int, batch: int
    ) -> Iterator[Tensor]:
        potentials = model[self.first]
        data = self.source.shrunk(updates * batch, potentials.freedom).to(potentials.like)
        counts = resample(torch.tensor([leg.dying + 1e-30 for leg in self.legs.values()]), len(data.t))
        counts = counts.bincount(minlength=len(self.legs))
        places = [self._places(paths[k], data, count) for k, count in zip(self.legs, counts.tolist(), strict=True)]
        return classifier_losses(potentials.death_learned, data, torch.cat(places), updates)

    def hints(self, model: Sequence[Potentials], updates: int, batch: int) -> Iterator[Tensor] | None:
        return self._denoising(model, -1, updates, batch)

    def _places(self, paths: Ensemble, data: Draws, count: int) -> Tensor:
        """So many of the model's places of death."""
        last = len(paths.times) - 1
        nodes = (invert(paths.times, data.t) * last + torch.rand_like(data.t)).long()
        return _drawn(paths, nodes.clamp(max=last))

    def penalty(self, model: Sequence[Potentials], anchors: Sequence[Tensor], kl: float) -> Tensor:
        """The draws from the mixture are worth as many rows as the network has weights.

        A law needs no ridge, and nor does a G with no weights of its own.
        """
        potentials, rows = model[self.first], self.source.rows
        if not rows or not len(anchors[self.first]):
            return super().penalty(model, anchors, kl)
        first = anchors[self.first].to(potentials.like)
        return ridge(potentials.death_weights(), first, rows + potentials.freedom, kl)


class DeathPlaces(Deaths):
    """Λ depends on z alone. It is one function in all the legs, up to a factor in each."""

    def _places(self, paths: Ensemble, data: Draws, count: int) -> Tensor:
        shares = (paths.log_dying + paths.log_widths).logsumexp(1).softmax(0)
        return _drawn(paths, resample(shares, count or 1)[:count])

    def observed(self, rows: Draws) -> Draws:
        return Draws(torch.ones_like(rows.t), rows.x)

    def directions(self, found: Tensor) -> Tensor:
        return found * (torch.arange(found.shape[1]).to(found) > 0)


def _drawn(paths: Ensemble, nodes: Tensor) -> Tensor:
    """At each of the `nodes`, the place of one path, chosen by its weight among the deaths there."""
    device, count = paths.x.device, paths.x.shape[1]
    total = paths.log_dying.softmax(1).cumsum(1) + torch.arange(len(paths.x), device=device)[:, None]
    chosen = torch.searchsorted(total.flatten(), nodes + torch.rand(len(nodes), device=device)) - nodes * count
    return paths.x[nodes, chosen.clamp(0, count - 1)]
