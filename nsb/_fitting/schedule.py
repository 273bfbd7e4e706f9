"""How long an ascent of the dual goes on, and how fast it learns."""

import math
from dataclasses import dataclass, field

from nsb._verdict.estimate import Estimate

_WARM_UP = 3
_RECOVERY = 1.03  # of the caution in a round, so that one bad round does not slow all the others
_BLIND = 4.0  # times the least gain that counts
_FAIR_TRIAL = 60  # rounds, before which no unsolved run counts as stuck
_PROGRESS = 0.8  # twice the rounds must leave less than this share of the error
_CHECKS = [round(8 * 1.5**k) for k in range(40)]  # the rounds after which the dual is measured


@dataclass
class Schedule:
    """The plan is to stop after `rounds`. It is put off to the next check while the last few checks brought a gain."""

    rounds: int
    most_rounds: int
    patience: int = 1  # checks
    worth: float = 0.0  # the least gain that counts, as a share of the dual
    caution: float = 1.0  # halved whenever a round is undone
    gains: list[float] = field(default_factory=list)
    error: float | None = None  # the verdict's estimate, when it last found the problem unsolved

    @classmethod
    def between(cls, one_pass: float, least: tuple[int, int], most: int, worth: float) -> "Schedule":
        """The first chance to stop comes after the rounds of `one_pass` over the rows, held within the `least` two."""
        first = min(max(one_pass, least[0]), least[1])
        return cls(min(next(each for each in _CHECKS if each >= first), most), most, 2, worth)

    def pace(self, done: int) -> float:
        """It falls only slowly, since the weights are averaged over the rounds."""
        return self.caution * min((done + 1) / _WARM_UP, 1.0) / math.sqrt(1 + done / _CHECKS[2])

    def recover(self) -> None:
        self.caution = min(_RECOVERY * self.caution, 1.0)

    def is_check(self, done: int) -> bool:
        return done in _CHECKS or done == self.rounds

    def review(self, done: int, gain: Estimate, dual: float, sampling_kl: float = 0, unsolved: bool = False) -> None:
        """A gain counts if it is above its own noise, and above the `sampling_kl` that a fit to the rows has anyway.

        While the model may be `unsolved`, a dual that is too noisy to show such a gain is no reason to stop.
        """
        self.gains.append(gain.mean if self.gains else max(gain.mean, 0.0))  # the first updates may well do harm
        slight = max(self.worth * abs(dual), sampling_kl)
        gaining, blind = sum(self.gains[-self.patience :]) > max(slight, gain.error), gain.error > _BLIND * slight
        if done == self.rounds and (gaining or (blind and unsolved)):
            self._put_off(done + 1)

    def persist(self, done: int, error: float) -> None:
        """Go on with an unsolved problem, unless the last such stretch has hardly lowered the estimated `error`."""
        if self.error is None or error < _PROGRESS * self.error:
            self._put_off(max(2 * done, _FAIR_TRIAL))
        self.error = error

    def _put_off(self, earliest: int) -> None:
        """Plan to stop at the first check from this round on."""
        self.rounds = min(next(each for each in _CHECKS if each >= earliest), self.most_rounds)
