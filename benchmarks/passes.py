"""What the hand-written passes save over autograd in a default run: python -m benchmarks.passes [CASE ...].

Rounds of the two kinds alternate within one training, so that a machine's changing speed affects both alike.
"""

import argparse
import time
from statistics import fmean
from typing import Any
from unittest.mock import patch

import torch
from lightning.pytorch.callbacks import LambdaCallback

from benchmarks.common import header, row, timed
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._networks import passes
from tests.cases import CASES

WARM_UP, PAIRS = 2, 8  # rounds


def measure(name: str, finishing: bool) -> None:
    problem, written_out = CASES[name]().problem(), passes._is_written_out
    solver, set_up = timed(lambda: Solver(problem))
    marks: list[float] = []

    def mark(trainer: Any, *_: Any) -> None:
        marks.append(time.process_time())
        trainer.should_stop = len(marks) == WARM_UP + 2 * PAIRS

    with patch.object(passes, "_is_written_out", lambda *given: len(marks) % 2 == 0 and written_out(*given)):
        train(solver, [LambdaCallback(on_train_batch_end=mark)], accelerator="cpu")
    seconds = torch.tensor(marks[WARM_UP - 1 :], dtype=torch.float64).diff().tolist()
    by_hand, by_autograd, rounds = fmean(seconds[::2]), fmean(seconds[1::2]), solver.settings.rounds
    cells = [name, f"{set_up:.0f}", rounds, f"{by_hand:.3f}", f"{by_autograd:.3f}", f"{by_autograd / by_hand:.2f}"]
    if finishing:
        solver.history += solver.history[-1:] * (rounds - solver.rounds_done)  # the effort follows the rounds
        quick = timed(solver.finish)[1]
        with patch.object(passes, "_is_written_out", lambda *_: False):
            slow = timed(solver.finish)[1]
        whole = (set_up + rounds * by_autograd + slow) / (set_up + rounds * by_hand + quick)
        cells += [f"{quick:.0f}", f"{slow:.0f}", f"{whole:.2f}"]
    row(*cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["paper", "mixture16", "eight8"])
    parser.add_argument("--rounds-only", action="store_true", help="leave out the finishing, which takes longest")
    options = parser.parse_args()
    torch.set_num_threads(1)
    last = [] if options.rounds_only else ["finishing by hand, s", "by autograd", "ratio of whole runs"]
    header("case", "set-up, s", "rounds", "a round by hand, s", "by autograd", "ratio", *last)
    for name in options.cases:
        measure(name, not options.rounds_only)


if __name__ == "__main__":
    main()
