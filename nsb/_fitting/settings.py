"""The trainer's settings, and the defaults that follow from a problem."""

import math
import sys
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Self

from nsb._networks.network import Shape
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.errors import InputError

_RESOLUTION = 3.5  # the steps, times the deaths' thickness over the prior's spread
_HOMING, _FINEST = 0.15, 2048  # steps times the square of a spot, and the most steps times dimensions for one
_STIFF = 18.0  # steps for each unit of the drift's rate of change
_STEEP = 2.5  # steps for each unit of V's deviation: φ has a layer of width σ / √(2V) where V rises
_ROOMY = 12.0  # steps, times the squared room between the walls
_TRAINED_STEPS = 32  # at least, where the networks learn from the paths and so take on their error
_CARRIED = 64  # where the control moves some coordinates only through others
MOST_STEPS = 128
_ROUNDS_BY_WALLS = 0.6  # of the usual limit, where they absorb
_MOST_NODES = 2**15  # steps times paths, in one round
SHORT = 24  # rounds
INITS = "auto", "prior", "gaussian"


@dataclass(frozen=True)
class Settings:
    """docs/configs.md explains each."""

    rounds: int = 308  # at most, unless they are stated
    steps: int = 24
    paths: int = 768
    batch: int = 512
    updates: int = 16
    source_updates: int = 16
    learning_rate: float = 1e-2
    width: int = 64
    depth: int = 3
    experts: int = 2
    init: str = "auto"

    @classmethod
    def check(cls, given: dict[str, Any]) -> dict[str, Any]:
        """The settings that were chosen (None leaves the choice to nsb), once known to be usable."""
        kinds = {each.name: each.type for each in fields(cls)}
        for name in given.keys() - kinds.keys():
            raise InputError(f"there is no setting {name!r}; the settings are {', '.join(kinds)}")
        chosen = {name: value for name, value in given.items() if value is not None}
        return {name: _checked(name, kinds[name], value) for name, value in chosen.items()}

    @classmethod
    def of(cls, legs: list[ScaledProblem], **chosen: Any) -> Self:
        """A step must resolve the prior's drift, its V and the room between its walls, and not jump over thin deaths.

        Fewer rounds and paths pay for more steps, fewer rounds pay for walls, and few rows need few paths.
        """
        least = cls.steps if all(leg.has_closed_form for leg in legs) else _TRAINED_STEPS
        steps = round(min(max(least, *map(_steps, legs)), MOST_STEPS))
        paths = min(cls.paths, _MOST_NODES // steps, max(most_rows(legs), cls.paths // 2))
        rounds = cls.rounds * least / steps * (_ROUNDS_BY_WALLS if legs[0].absorbed else 1)
        homing = min(_HOMING / min(leg.spot for leg in legs) ** 2, _FINEST / legs[0].dim)
        if homing > steps:  # only an exact start comes here, and it needs few rounds
            steps, rounds = round(homing), SHORT
        return replace(cls(steps=steps, rounds=round(rounds), paths=paths), **chosen)

    def shape(self, dim: int) -> Shape:
        return Shape.of(dim, self.width, self.depth, self.experts)


def _checked(name: str, kind: Any, value: Any) -> Any:
    if kind is str:
        usable, wanted = isinstance(value, str) and value in INITS, f"one of {', '.join(INITS)}"
    elif kind is int:
        least = 2 if name in ("experts", "paths", "steps") else 1
        usable, wanted = isinstance(value, Integral) and int(value) >= least, f"a whole number of at least {least}"
    else:
        usable, wanted = isinstance(value, Real) and 0 < float(value) < math.inf, "a positive number"
    if not usable or isinstance(value, bool):
        raise InputError(f"{name} must be {wanted}, but got {value!r}")
    return kind(value)


def most_rows(legs: list[ScaledProblem]) -> int:
    """Of the deaths, the survivors or a snapshot. A law is worth any number."""
    ends = [source for leg in legs for source, _ in leg.ends()]
    return max((source.rows or sys.maxsize for source in ends), default=sys.maxsize)


def _steps(leg: ScaledProblem) -> float:
    """Without a closed form, steps are only as fine as the rows can repay, and as stability needs."""
    thin = max(_RESOLUTION / leg.thickness, _RESOLUTION * leg.breadth, _CARRIED * leg.dynamics.is_singular)
    repaid = math.inf if leg.has_closed_form else 2 * math.sqrt(most_rows([leg]))
    return max(
        min(max(thin, _STIFF * leg.stiffness, _STEEP * leg.steepness), repaid),
        _STIFF / 4 * leg.stiffness,
        _ROOMY / leg.room**2,
    )


def effort(rounds: int) -> float:
    """The share of their full work that the set-up and the checks do, so that a trial of a few rounds stays short."""
    return min(rounds / SHORT, 1.0) ** 1.5


def check_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or isinstance(seed, bool):
        raise InputError(f"seed must be a whole number, but got {seed!r}")
    return int(seed)
