"""How long an ascent of the dual goes on, and how fast it learns."""

import math
from dataclasses import dataclass, field

from nsb._verdict.estimate import Estimate

_WARM_UP = 3
_CHECKS = [round(8 * 1.5**k) for k in range(40)]  # the rounds after which the held-out dual is measured
_WORTH = 0.001  # the least gain that is worth more rounds, as a share of the dual


@dataclass
class Schedule:
    """The plan is to stop after `rounds`. It is put off to the next check while the last two checks brought a gain."""

    rounds: int
    most_rounds: int
    caution: float = 1.0  # halved whenever a round is undone
    gains: list[float] = field(default_factory=list)

    @classmethod
    def up_to(cls, most: int) -> "Schedule":
        return cls(min(_CHECKS[2], most), most)

    def pace(self, done: int) -> float:
        """It falls slowly, since the weights are averaged over the rounds."""
        return self.caution * min((done + 1) / _WARM_UP, 1.0) / math.sqrt(1 + done / _CHECKS[2])

    def is_check(self, done: int) -> bool:
        return done in _CHECKS or done == self.rounds

    def review(self, done: int, gain: Estimate, dual: float) -> None:
        self.gains.append(max(gain.mean, 0.0))
        if done == self.rounds and sum(self.gains[-2:]) > max(_WORTH * abs(dual), gain.error):
            self.rounds = min(next(each for each in _CHECKS if each > done), self.most_rounds)
