"""The interface of a constraint."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from nsb._constraints.denoising import denoising_losses
from nsb._process.ensemble import Ensemble
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._samples.sources import Source
from nsb._util.draws import Draws


@dataclass(frozen=True, eq=False)
class Constraint(ABC):
    """A law that one kind of end must have, and the potential that is its Lagrange multiplier.

    The methods that take `model` and `paths` get those of every leg of the problem.
    """

    name: str  # as the verdict words it
    legs: dict[int, ScaledProblem]  # in which these ends happen, by their numbers

    ends: ClassVar[str]  # which of the model's ends it constrains: "deaths", "absorbed" or "survivors"

    @property
    def first(self) -> int:
        """The number of the leg whose potentials hold its multiplier."""
        return min(self.legs)

    @property
    def mass(self) -> float:
        """The share of the problem's starts that end in this way."""
        return sum(leg.alive * self.share(leg) for leg in self.legs.values())

    @abstractmethod
    def share(self, leg: ScaledProblem) -> float:
        """Of those who begin the leg, the share that end in this way."""

    @abstractmethod
    def log_potential(self, potentials: Potentials, rows: Draws) -> Tensor:
        """The multiplier at these ends."""

    @abstractmethod
    def judged(self, n: int) -> Draws:
        """The ends on which the dual is read: the held-out rows, or else n draws."""

    def dual(self, potentials: Potentials, n: int) -> Tensor:
        """Samples whose mean is its term of the first leg's dual."""
        rows = self.judged(n).to(potentials.like)
        return self.share(self.legs[self.first]) * self.log_potential(potentials, rows)

    def losses(
        self, model: Sequence[Potentials], paths: Sequence[Ensemble], updates: int, batch: int, restraint: float
    ) -> Iterator[Tensor] | None:
        """One for each update, on `batch` of its rows. None if no network stands for its potential."""
        return None

    def hints(self, model: Sequence[Potentials], updates: int, batch: int) -> Iterator[Tensor] | None:
        """Losses like those, which only teach the network the shapes of its rows. None if it has no use for any."""
        return None

    def penalty(self, model: Sequence[Potentials], anchors: Sequence[Tensor], kl: float) -> Tensor:
        """What holds its network near the `anchors`, which are each leg's first weights."""
        return model[self.first].like.new_zeros(())


class Marginal(Constraint):
    """A constraint with rows or a law of its own, which the verdict compares with the model's ends."""

    @property
    @abstractmethod
    def source(self) -> Source: ...

    def judged(self, n: int) -> Draws:
        return self.source.judged(n)

    def _denoising(self, model: Sequence[Potentials], output: int, updates: int, batch: int) -> Iterator[Tensor] | None:
        """Few rows would be learned by heart."""
        potentials = model[self.first]
        if not potentials.phi.shape.denoisers or self.source.held_out is None:
            return None
        return denoising_losses(potentials, output, self.source.draw(updates * batch).to(potentials.like), updates)

    def observed(self, rows: Draws) -> Draws:
        """What the data show of such ends."""
        return rows if self._seen is None else Draws(rows.t, rows.x[:, self._seen])

    def directions(self, found: Tensor) -> Tensor:
        """Directions in time and place, from those that were `found` among the `observed` rows."""
        if self._seen is None:
            return found
        return found @ torch.eye(1 + self.legs[self.first].dim).to(found)[[0, *(k + 1 for k in self._seen)]]

    @property
    def _seen(self) -> list[int] | None:
        """The coordinates of its rows, unless they have all."""
        leg = self.legs[self.first]
        free = {"deaths": leg.fates.free_at_death, "survivors": leg.fates.free_at_horizon}.get(self.ends)
        return [k for k in range(leg.dim) if k not in free] if free else None
