"""The verdict beside the true path error, on spoiled runs: python -m benchmarks.verdict."""

import argparse
from dataclasses import replace
from typing import Any

import torch

import nsb
from benchmarks.common import header, isolated, row
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._util.draws import Draws, Sample
from nsb._util.random import stream
from tests.cases import CASES, mixture

# The case, its number of samples, the way in which the run is spoiled, and its settings.
RUNS: list[tuple[str, int | None, str, dict[str, Any]]] = [
    *(("paper", None, "few rounds", {"rounds": rounds}) for rounds in (2, 4, 8)),
    *(("nonlinear", None, "few rounds", {"rounds": rounds}) for rounds in (8, 14, 24)),
    *(("mixture16", None, "few rounds", {"rounds": rounds}) for rounds in (8, 13, 20, 32)),
    *(("mixture64", None, "few rounds", {"rounds": rounds}) for rounds in (20, 45)),
    ("twisted12", None, "few rounds", {"rounds": 20}),
    ("classical", None, "few rounds", {"rounds": 8}),
    ("small_noise", None, "few rounds", {"rounds": 20}),
    *(("mixture16", None, "huge learning rate", {"rounds": 40, "learning_rate": rate}) for rate in (0.1, 0.5)),
    ("paper", None, "huge learning rate", {"rounds": 30, "learning_rate": 1.0}),
    ("mixture16", None, "coarse steps", {"rounds": 40, "steps": 3}),
    ("nonlinear", None, "coarse steps", {"rounds": 40, "steps": 4}),
    ("mixture16", None, "dropped branch", {"rounds": 40}),
    ("nonlinear", None, "dropped branch", {"rounds": 40}),
    *(("mixture16", samples, "memorised data", {"rounds": 60}) for samples in (2000, 20_000)),
    *(("mixture16", samples, "few data", {"rounds": 40}) for samples in (300, 1000)),
    ("warped12", 1000, "few data", {"rounds": 40}),
    ("nonlinear", 100, "few data", {"rounds": 40}),
    ("unreachable", None, "unreachable deaths", {"rounds": 60}),
]


def spoil(solver: Solver, problem: nsb.Problem, how: str) -> None:
    """Change what the solver trains on, but not the held-out deaths."""
    deaths = solver.scaled.deaths
    if deaths is None or how not in ("dropped branch", "memorised data"):
        return
    if how == "memorised data":
        rows = problem.deaths.rows  # type: ignore[union-attr]
        seen = Draws(rows[:, 0].float(), solver.scaled.dynamics.units.inward(rows[:, 1:]))
        assert deaths.held_out is not None
        seen = seen.at(torch.cdist(seen.x, deaths.held_out.x).amin(1) > 0.01)
    else:
        seen = deaths.draw(200_000)
        along = seen.x @ torch.linalg.svd(seen.x - seen.x.mean(0), full_matrices=False).Vh[0]
        along = (along - along.mean()) * (along - along.mean()).pow(3).mean().sign()
        seen = seen.at(along < along.quantile(0.75))
    solver.scaled = replace(solver.scaled, deaths=replace(deaths, draw=Sample(seen).draw))


def measure(name: str, samples: int | None, how: str, settings: dict[str, Any], seed: int) -> tuple[float, nsb.Report]:
    case = mixture(16, sigma=0.12) if name == "unreachable" else CASES[name]()
    problem = case.problem(samples, seed)
    if name == "unreachable":
        case = CASES["mixture16"]()
        rows = case.problem(200_000, seed)
        deaths = nsb.Deaths(rows.deaths.rows[:, 0], rows.deaths.rows[:, 1:], rows.killed_mass)
        problem, case = nsb.Problem(problem.prior, rows.starts.rows, deaths), None
    solver = Solver(problem, seed, **settings)
    with stream(seed, "spoil"):
        spoil(solver, problem, how)
    try:
        train(solver, accelerator="cpu")
        bridge = solver.finish()
    except nsb.TrainingError as error:
        bridge = error.bridge
    return case.reference().score(bridge).path_error if case else torch.nan, bridge.report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    header("case", "spoiled by", "settings", "path error, %", "estimated error, %", "converged")
    results = isolated(measure, [(*run, options.seed) for run in RUNS], options.jobs)
    for (name, samples, how, settings), (error, report) in zip(RUNS, results, strict=True):
        shown = ", ".join(f"{key}={value}" for key, value in (settings | {"samples": samples}).items() if value)
        estimate = "" if report.estimated_error is None else f"{100 * report.estimated_error:.1f}"
        row(
            f"`{name}`",
            how,
            shown,
            f"{100 * error:.1f}".replace("nan", ""),
            estimate,
            "yes" if report.converged else "no",
        )


if __name__ == "__main__":
    main()
