"""The trainer's settings, and the defaults that follow from a problem."""

import math
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Self

from nsb._networks.network import Shape
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.errors import InputError

_RESOLUTION = 3.5  # the steps, times the deaths' thickness over the prior's spread
_MOST_STEPS = 128


@dataclass(frozen=True)
class Settings:
    """docs/configs.md explains each."""

    rounds: int
    steps: int
    paths: int
    batch: int
    updates: int
    source_updates: int
    learning_rate: float
    width: int
    depth: int
    experts: int

    @classmethod
    def check(cls, given: dict[str, Any]) -> dict[str, Any]:
        """The settings that were chosen (None leaves the choice to nsb), once known to be usable."""
        kinds = {each.name: each.type for each in fields(cls)}
        for name in given.keys() - kinds.keys():
            raise InputError(f"there is no setting {name!r}; the settings are {', '.join(kinds)}")
        chosen = {name: value for name, value in given.items() if value is not None}
        for name, value in chosen.items():
            whole, least = kinds[name] is int, 2 if name in ("experts", "paths", "steps") else 1
            usable = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
            if not usable or not (value >= least if whole else 0 < value < math.inf):
                wanted = f"a whole number of at least {least}" if whole else "a positive number"
                raise InputError(f"{name} must be {wanted}, but got {value!r}")
        return {name: int(value) if kinds[name] is int else float(value) for name, value in chosen.items()}

    @classmethod
    def of(cls, legs: list[ScaledProblem], **chosen: Any) -> Self:
        """The most demanding leg sets them for all. Short legs in few dimensions are easy, and get less each."""
        d = len(legs[0].noise)
        low, plenty = d <= 4, max(200 / len(legs) ** 0.4, 110)
        defaults = cls(
            # Beyond 128 dimensions a round costs so much that the default gives up accuracy for time.
            rounds=round(plenty if low else min(100 + 40 * d**0.5, 420) * min(128 / d, 1) ** 0.6),
            steps=min(max(32 if low and len(legs) == 1 else 24, round(12 * max(leg.stiffness for leg in legs))), 256),
            paths=512 if low else 1024,
            batch=1024,
            updates=6 if low else 8,
            source_updates=6,
            learning_rate=5e-3 * min(64 / d, 1) ** 0.5,
            width=64,
            depth=3 if low else 2,
            experts=8 if low else 16,
        )
        if curved := [each for leg in legs for each in leg.curved_ends]:
            rows = max(math.inf if each.raw is None else each.raw.worth for each in curved)
            defaults = defaults.for_curves(d, rows, any(each is leg.survivors for each in curved for leg in legs))
        if thin := [leg.deaths.structure.thickness(leg.noise) for leg in legs if leg.deaths and leg.deaths.structure]:
            defaults = defaults.resolving(min(thin))
        return cls(**(asdict(defaults) | chosen))

    def for_curves(self, dim: int, rows: float, survivors: bool) -> Self:
        """The perceptron does the work here, and needs many small and bold updates. More rows can feed more of it.

        Curved `survivors` need the most: φ itself is then sharp, whereas it blurs the detail of the deaths.
        """
        rounds = min(200 + rows / 100, 360 if dim > 4 else 240) if survivors else min(120 + rows / 400, 240)
        # A few hundred deaths cannot steady a bold step, and in the plane their shape is found without one.
        boldness = 1.0 if survivors else min((rows / 5000) ** 0.35, 1 if dim > 2 else 0.42)
        return replace(
            self,
            rounds=round(rounds * min(128 / dim, 1) ** 0.6),
            paths=512,
            batch=640,
            updates=16 if survivors else 12,
            source_updates=8,
            learning_rate=1.2e-2 * boldness * min(32 / dim, 1) ** 0.5,
            width=128 if survivors and rows >= 15_000 and dim > 4 else 64,
            depth=3,
            experts=8,
        )

    def resolving(self, thickness: float) -> Self:
        """With so many steps that paths do not jump over deaths this thin. Fewer paths and rounds pay for them.

        The rate falls too, since the steep potentials of thin deaths throw paths far out if they are shaken.
        """
        steps = min(round(_RESOLUTION / thickness), _MOST_STEPS)
        saving = min(min(self.steps, 32) / max(steps, 1), 1.0)
        paths, rounds = round(self.paths * saving**0.5), round(self.rounds * saving**0.4)
        rate = self.learning_rate * saving**0.4
        return replace(self, steps=max(steps, self.steps), paths=paths, rounds=rounds, learning_rate=rate)

    def plain_shape(self, dim: int) -> Shape:
        return Shape(dim, self.width, self.depth, self.experts, frames=max(dim, 8), gain=1.0)

    def shape(self, scaled: ScaledProblem) -> Shape:
        """log φ is as steep as the noise is small, so the gain and each coordinate's stretch follow the noise."""
        fates, log_stretch = scaled.fates, scaled.noise.log().median() - scaled.noise.log()
        return replace(
            self.plain_shape(len(scaled.noise)),
            gain=max(0.6 / fates.noise_variance, 1.0) if fates.survivors else 1.0,
            frequency=2.0 if scaled.curved_ends else 0.0,
            stretch=log_stretch.exp().clamp(1 / 3, 6).tolist() if log_stretch.abs().max() > 0.5 else None,
        )


def check_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or isinstance(seed, bool):
        raise InputError(f"seed must be a whole number, but got {seed!r}")
    return int(seed)
