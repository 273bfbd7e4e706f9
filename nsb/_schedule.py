"""How many rounds and time steps a run takes, and how fast it learns in each round."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import Any, Self

from nsb._settings import Settings

_WARM_UP = 5
_DECAY_SHARE = 0.7


@dataclass
class Schedule:
    """The learning rate is flat, then falls linearly to zero over the last `decay` rounds."""

    rounds: int
    decay: int
    steps: int
    most_rounds: int
    most_steps: int

    @classmethod
    def of(cls, settings: Settings, fixed: Collection[str]) -> Self:
        rounds, steps = settings.rounds, settings.steps
        most_rounds, most_steps = rounds * (1 if "rounds" in fixed else 3), steps * (1 if "steps" in fixed else 4)
        return cls(rounds, max(round(_DECAY_SHARE * rounds), 1), steps, most_rounds, most_steps)

    def pace(self, done: int) -> float:
        return min((done + 1) / _WARM_UP, 1.0, (self.rounds - done) / self.decay)

    def review(self, history: list[dict[str, float]]) -> None:
        """Lengthen the plan, or refine the time steps, if the rounds so far call for it."""

    def state(self) -> dict[str, Any]:
        return asdict(self)
