"""The rounds without a Trainer, and when they stop."""

from dataclasses import replace

import numpy as np
import pytest

import nsb
from nsb._fitting import solver as solving
from nsb._fitting.solver import Solver
from nsb._fitting.training import train

TINY = {"paths": 32, "batch": 32, "steps": 4, "width": 8, "updates": 1, "source_updates": 1, "init": "prior"}


def problem(rows=60):
    rng = np.random.default_rng(0)
    return nsb.Problem(nsb.Prior(1.0, 0.5), rng.normal(size=200), nsb.Deaths(rng.random(rows), rng.normal(size=rows)))


def finished(solver):
    while not solver.is_done:
        solver.step()
    return solver


def test_lightning_adds_nothing_to_a_round():
    hosted = Solver(problem(), rounds=4, **TINY)
    train(hosted, accelerator="cpu")
    assert hosted.history == finished(Solver(problem(), rounds=4, **TINY)).history


@pytest.mark.parametrize(
    ("errors", "rows", "rounds", "expected"),
    [
        ([0.01], 60, None, [40]),  # solved at once
        ([0.9, 0.01], 60, None, [40, 91]),
        ([0.9, 0.5, 0.45], 60, None, [40, 91, 205]),  # stuck
        ([0.9], 60, 5, [5]),  # stated rounds are obeyed
        ([0.9], 20, None, [40]),  # no training makes so few rows testable
    ],
)
def test_an_unsolved_run_goes_on_until_it_is_solved_or_stuck(errors, rows, rounds, expected, monkeypatch):
    solver, errors, judged_after = Solver(problem(rows), rounds=rounds, **TINY), iter(errors), []

    def judged(scaled, legs, outline, *_):
        judged_after.append(len(outline.history))
        error = next(errors)
        return solving.Judged(legs, replace(solver.draft().report, solved=error < 0.08, estimated_error=error))

    monkeypatch.setattr(solving, "judged", judged)
    monkeypatch.setattr(solving.Schedule, "review", lambda *_: None)  # a dual that has levelled off
    assert finished(solver).finish().report.rounds == expected[-1] and judged_after == expected
