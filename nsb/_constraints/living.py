"""The constraint on those who live at the end of a leg: the survivors, or a snapshot."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from nsb._constraints.classifier import classifier_losses
from nsb._constraints.constraint import Constraint, Marginal
from nsb._process.ensemble import Ensemble
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._samples.sources import Source
from nsb._util.draws import Draws
from nsb._util.random import resample


class Population(Constraint):
    """Where particles split, the number that live at the end. φ(T, ·) is then one constant: see mass.py."""

    ends = "survivors"

    def share(self, leg: ScaledProblem) -> float:
        return leg.fates.survival

    def log_potential(self, potentials: Potentials, rows: Draws) -> Tensor:
        return potentials.log_final(rows.x)

    def judged(self, n: int) -> Draws:
        """Any places show a constant."""
        return self.legs[self.first].starts.judged(n)


class Living(Marginal, Population):
    """φ(T, ·) φ̂(T, ·) = ρ₁, with the multiplier φ(T, ·)."""

    @property
    def source(self) -> Source:
        survivors = self.legs[self.first].survivors
        assert survivors is not None
        return survivors

    def losses(
        self, model: Sequence[Potentials], paths: Sequence[Ensemble], updates: int, batch: int, restraint: float
    ) -> Iterator[Tensor]:
        potentials, own = model[self.first], paths[self.first]
        data = self.source.shrunk(updates * batch, potentials.freedom).to(potentials.like)
        places = own.x[-1, resample(own.log_living[-1].softmax(0), len(data.t))]
        return classifier_losses(potentials.final_learned, data, places, updates, restraint)

    def hints(self, model: Sequence[Potentials], updates: int, batch: int) -> Iterator[Tensor] | None:
        return self._denoising(model, -2, updates, batch)
