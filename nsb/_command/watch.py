"""What the command adds to each round: its true error, where that is known, and its row in wandb."""

from nsb._command.tracking import Tracker
from nsb._exact.mixture import Mixture
from nsb._fitting.callbacks import EachRound
from nsb._fitting.solver import Solver

_SCORE_EVERY = 10  # rounds, not seconds, so that a resumed run has the same history
_SCORE_NODES = 4000


class Watch(EachRound):
    def __init__(self, tracker: Tracker, exact: Mixture | None) -> None:
        self.tracker, self.reference = tracker, exact.reference(_SCORE_NODES) if exact else None

    def after_round(self, solver: Solver) -> None:
        done = solver.rounds_done
        if self.reference and (done == 1 or done % _SCORE_EVERY == 0 or done == solver.schedule.rounds):
            score = self.reference.score(solver.draft())
            solver.history[-1] |= {"path_error": score.path_error, "drift_error": score.drift_error}
        self.tracker.log_rounds(solver.history)
