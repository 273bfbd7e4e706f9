"""What to change, for each cause of a failed check."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

from nsb._verdict.evidence import Cause

MORE_DATA = "Give more rows, or fewer columns."
_RESOLVED = 2.0  # steps times thickness, below which deaths are lost between the nodes
_UNEVEN = 0.7
_FEWEST_TO_LEVEL = 60  # rounds; the KL of a shorter run is too noisy to tell


@dataclass(frozen=True)
class Training:
    """How the process was trained."""

    history: Sequence[Mapping[str, float]]
    steps: int
    learning_rate: float
    width: int | None  # None for a user's own network
    usual_width: int = 0  # beyond which no wider network has been seen to help
    fewest: int = 0  # rounds that are worth advising: to state fewer would shorten the start
    ridge: float = 0.0  # the penalty that held log Λ near the prior's, in nats
    cut_short: bool = False  # whether it had fewer rounds than nsb would ever choose for it
    thickness: float = math.inf  # of the deaths, over the deviation of the prior's noise in a leg's whole time
    most_steps: int = 0  # that nsb would choose by itself
    evenness: float = 1.0  # if particles split, the effective number of families over their number

    @property
    def rounds(self) -> int:
        return len(self.history)

    def levelled_off(self, allowed: float) -> bool:
        """Whether the KL moved by less than half of `allowed` from the second quarter of the rounds to the last."""
        if self.rounds < _FEWEST_TO_LEVEL:
            return False
        kl, quarter = [each["kl"] for each in self.history], self.rounds // 4
        early, late = kl[quarter : 2 * quarter], kl[-quarter:]
        return abs(fmean(late) - fmean(early)) <= allowed / 2 + 2 * stdev(late) * math.sqrt(2 / quarter)

    def advice(self, cause: Cause, allowed: float = 0.0) -> str:
        if cause == "memorising":
            return f"The model fits its training rows better than fresh ones. {MORE_DATA}"
        if cause == "smoothing":
            return f"Smoothing the rows erased this structure before training began. {MORE_DATA}"
        if max(self.steps, self.most_steps) * self.thickness < _RESOLVED:
            return (
                f"The deaths are {1 / self.thickness:.0f} times thinner than the prior's noise, so a time step jumps "
                "over them. Lower sigma, if the model allows that."
            )
        if self.evenness < _UNEVEN:
            return (
                f"A few large families make up the population, so the paths are worth {self.evenness:.0%} of their "
                "number. Raise sigma, if the model allows that."
            )
        if cause == "steps":
            return f"Use finer steps (steps={2 * self.steps})."
        gentler = f"learning_rate={self.learning_rate / 2:.2g}"
        if self.levelled_off(allowed):
            return (
                f"Training had levelled off, so more rounds are unlikely to help. Try {self._larger()}{gentler}. "
                "If the prior can hardly reach the data, raise sigma or mend its drift."
            )
        return f"Train longer (rounds={max(2 * self.rounds, self.fewest)}) or more gently ({gentler})."

    def _larger(self) -> str:
        if self.width is None:
            return "a larger network or "
        return f"a larger network (width={self.usual_width}) or " if self.width < self.usual_width else ""
