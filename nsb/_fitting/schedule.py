"""How many rounds and time steps a run takes, and how fast it learns in each round."""

import math
from collections.abc import Collection
from dataclasses import asdict, dataclass
from statistics import fmean, stdev
from typing import Any, Self

from nsb._fitting.settings import Settings

_WARM_UP = 5
_DECAY_SHARE = 0.7
_SETTLED = 0.1  # the largest rise of the KL, over the last third of the rounds so far
_PLAIN_KL = 3.0
_ENOUGH_STEPS = 96


def steepness(kl: float) -> float:
    """How much steeper than usual the potentials of a bridge with this KL are, and at least 1."""
    return math.sqrt(max(kl / _PLAIN_KL, 1))


@dataclass
class Schedule:
    """The learning rate is flat while the bridge takes shape, then falls to zero over the last `decay` rounds."""

    rounds: int
    decay: int
    steps: int
    most_rounds: int
    most_steps: int

    @classmethod
    def of(cls, settings: Settings, fixed: Collection[str]) -> Self:
        """The settings named in `fixed` are the user's, and stay as they are."""
        rounds, steps = settings.rounds, settings.steps
        most_rounds = rounds if "rounds" in fixed else 3 * rounds
        most_steps = steps if "steps" in fixed else max(steps, min(3 * steps, _ENOUGH_STEPS))
        return cls(rounds, max(round(_DECAY_SHARE * rounds), 1), steps, most_rounds, most_steps)

    def pace(self, done: int) -> float:
        return min((done + 1) / _WARM_UP, 1.0, (self.rounds - done) / self.decay)

    def handover(self, done: int) -> float:
        """The share of a later leg's paths that begin where the leg before has ended, and not at the snapshot.

        The leg then learns to mend what the one before has missed. Until the rate has fallen, those ends are wild.
        """
        return min(max(3 * (0.75 - (self.rounds - done) / self.decay), 0.0), 1.0)

    def review(self, history: list[dict[str, float]], legs: int = 1) -> None:
        """At the end of the flat part, prolong it if the KL still climbs. Otherwise choose the final time step."""
        done = len(history)
        if done != self.rounds - self.decay or done < 6:
            return
        window = max(done // 6, 2)
        kl = [each["kl"] for each in history]
        recent, earlier = kl[-window:], kl[-3 * window : -2 * window]
        noise = 3 * math.hypot(stdev(recent), stdev(earlier)) / math.sqrt(window)
        more = min(done // 3, (self.most_rounds - self.rounds) // 2)
        if more and fmean(recent) - fmean(earlier) > _SETTLED * fmean(recent) + noise + 0.01:
            self.rounds, self.decay = self.rounds + 2 * more, self.decay + more
        else:
            # A stronger control bends more within a step.
            wanted = self.steps * steepness(fmean(recent) / legs)
            self.steps = min(round(wanted), self.most_steps)

    def state(self) -> dict[str, Any]:
        return asdict(self)
