"""Constraints on the deaths on the walls. There Λ̂ is the flux of φ̂, and ΛΛ̂ = Q holds as it does inside."""

from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from nsb._constraints.deaths import DeathPlaces, Deaths, DeathTimes, KilledMass, drawn
from nsb._process.absorption import WalledPotentials
from nsb._process.ensemble import Ensemble, WalledEnsemble
from nsb._process.potentials import Potentials
from nsb._process.timetable import invert
from nsb._samples.scaled_problem import ScaledProblem
from nsb._samples.sources import Source, thickened
from nsb._util.draws import Draws
from nsb._util.random import resample


class AbsorbedMass(KilledMass):
    ends = "absorbed"

    def share(self, leg: ScaledProblem) -> float:
        return leg.fates.otherwise

    def log_potential(self, potentials: Potentials, rows: Draws) -> Tensor:
        return _walled(potentials).log_wall(*rows)


class _Observed(AbsorbedMass):
    @property
    def source(self) -> Source:
        absorbed = self.legs[self.first].absorbed
        assert absorbed is not None and absorbed.deaths is not None
        return absorbed.deaths

    def judged(self, n: int) -> Draws:
        return self.source.judged(n)


class WallTimes(_Observed, DeathTimes):
    pass


class WallDeaths(_Observed, Deaths):
    def hints(self, model: Sequence[Potentials], updates: int, batch: int) -> Iterator[Tensor] | None:
        return None

    def observed(self, rows: Draws) -> Draws:
        return thickened(super().observed(rows))

    def _learned(self, potentials: Potentials) -> Callable[[Tensor, Tensor], Tensor]:
        return _walled(potentials).wall_learned

    def _weights(self, potentials: Potentials, anchor: Tensor) -> tuple[Tensor, Tensor]:
        weights = potentials.weights_of(_walled(potentials).wall)
        return weights, anchor[len(anchor) - len(weights) :]

    def _places(self, paths: Ensemble, data: Draws, count: int) -> Tensor:
        assert isinstance(paths, WalledEnsemble)
        return drawn(paths.touch_x, paths.log_wall_dying, self._steps(paths, data))

    def _steps(self, paths: WalledEnsemble, data: Draws) -> Tensor:
        """The step in which each real death meets one of the model's."""
        steps = len(paths.times) - 1
        return (invert(paths.times, data.t) * steps).long().clamp(max=steps - 1)


class WallPlaces(WallDeaths, DeathPlaces):
    def _steps(self, paths: WalledEnsemble, data: Draws) -> Tensor:
        return resample(paths.log_wall_dying.logsumexp(1).softmax(0), len(data.t))


def _walled(potentials: Potentials) -> WalledPotentials:
    assert isinstance(potentials, WalledPotentials)
    return potentials
