"""The verdict beside the true path error, on good runs and spoiled ones: python -m benchmarks.verdict."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any
from unittest.mock import patch

import torch
from lightning.pytorch.callbacks import LambdaCallback

import nsb
from benchmarks.common import cpu_seconds, header, isolated, row
from benchmarks.tasks import Exact, shown
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._networks.gaussians import Gaussians
from nsb._process.density import Census
from nsb._samples.sources import Source
from nsb._util.draws import Draws, Sample
from nsb._util.random import stream
from tests.cases import CASES

BAD, GOOD = 0.10, 0.03  # path errors


def as_mixture(source: Source) -> Callable[[int], Draws]:
    """A Gaussian mixture of the rows, which cannot hold a thin curve among noisy coordinates."""
    assert source.raw is not None
    rows = source.raw
    mixture = Gaussians.choose(rows.some(10_000), rows.some(5000), largest=4)
    return lambda n: mixture.draw(rows.draw(n).t)


def without_a_branch(source: Source) -> Callable[[int], Draws]:
    """The three quarters of the rows that lie away from the long tail of their leading axis."""
    rows = source.draw(100_000)
    centred = rows.x - rows.x.mean(0)
    along = centred @ torch.linalg.svd(centred, full_matrices=False).Vh[0]
    along *= along.pow(3).mean().sign()
    return Sample(rows.at(along < along.quantile(0.75))).draw


def unsmoothed(source: Source) -> Callable[[int], Draws]:
    assert source.raw is not None
    return source.raw.draw


@dataclass(frozen=True)
class Run:
    """One training, judged after each of `rounds`. If `spoil` is given, it makes the deaths that are trained on."""

    case: str
    rounds: tuple[int, ...]
    samples: int | None = None
    spoil: Callable[[Source], Callable[[int], Draws]] | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        notes = [f"{key}={value}" for key, value in ({"samples": self.samples} | self.settings).items() if value]
        return ", ".join([*notes, *([self.spoil.__name__.replace("_", " ")] if self.spoil else [])])


RUNS = [
    # Easy cases, which are good by their last rounds.
    Run("paper", (1, 8, 16, 30)),
    Run("paper_99", (4, 40), 50_000),
    Run("nonlinear", (8, 14, 45, 60), 50_000),
    Run("survivors_deaths", (8, 45, 60), 50_000),
    Run("unbalanced", (6, 50), 50_000),
    Run("classical", (6, 35, 50), 50_000),
    Run("small_noise", (15, 70), 50_000),
    Run("gaussian5", (3, 25, 40), 50_000),
    Run("mixture8", (6, 45, 60), 100_000),
    Run("mixture16", (8, 13, 20, 55, 70), 100_000),
    # Curved and sharp cases, stopped early and late.
    Run("board", (10, 30, 70)),
    Run("ring", (10, 30, 70)),
    Run("eight8", (10, 35, 70)),
    Run("moons16", (15, 60), 50_000),
    Run("spiral32", (15, 40, 80)),
    Run("entropic16_10", (10, 50), 50_000),
    Run("entropic64_0.1", (8, 30), 30_000),
    Run("rare_deaths6", (6, 25, 80)),
    # Spoiled on purpose.
    Run("spiral32", (60,), spoil=as_mixture),
    Run("mixture16", (40,), 50_000, without_a_branch),
    Run("mixture16", (60,), 2000, unsmoothed),
    Run("mixture16", (40,), 300),
    Run("mixture16", (40,), 1000),
    Run("mixture16", (20,), 20_000, settings={"learning_rate": 0.1}),
    Run("mixture16", (40,), 20_000, settings={"steps": 3}),
]


def measure(run: Run, seed: int) -> list[tuple[float, bool]]:
    """Print a row for each verdict, and return its path error and whether it was "converged"."""
    task, results = Exact(CASES[run.case](), seed, run.samples), []
    solver = Solver(task.problem, seed, rounds=run.rounds[-1], **run.settings)
    if run.spoil and (deaths := solver.legs[0].scaled.deaths):
        with stream(seed, "spoil"):
            solver.legs[0].scaled = replace(solver.legs[0].scaled, deaths=replace(deaths, draw=run.spoil(deaths)))

    def record(bridge: nsb.Bridge) -> None:
        error, report = task.reference.score(bridge).path_error, bridge.report
        results.append((error, report.converged))
        shares = (error, report.estimated_error)
        nats = (report.least_kl, report.optimality_gap, report.mismatch, report.sampling_error)
        row(
            f"`{run.case}`",
            run,
            f"{report.rounds} of {run.rounds[-1]}",
            *("" if value is None else shown("path error", value) for value in shares),
            *("" if value is None else f"{value:.3g}" for value in nats),
            "yes" if report.converged else "no",
            "; ".join(" ".join(reason.split()[:5]) + "…" for reason in report.reasons),
        )

    def after_round(*_: Any) -> None:
        if solver.rounds_done in run.rounds[len(results) :]:
            with patch.object(Census, "density"):  # the verdict does not use it
                record(solver.finish())

    try:
        train(solver, [LambdaCallback(on_train_batch_end=after_round)], accelerator="cpu")
    except nsb.TrainingError as error:
        assert error.bridge is not None
        record(error.bridge)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="run only these")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.cases) - {run.case for run in RUNS}:
        parser.error(f"there are no runs of {', '.join(sorted(unknown))}")
    runs = [(run, options.seed) for run in RUNS if run.case in options.cases or not options.cases]
    figures = "path error", "estimated error", "least KL", "gap", "mismatch", "sampling error"
    header("case", "changes", "rounds", *figures, "converged", "reasons")
    results = [result for each in isolated(measure, runs, options.jobs) for result in each]
    bad = [converged for error, converged in results if not error <= BAD]
    good = [converged for error, converged in results if error < GOOD]
    print(f"\n{len(results)} verdicts in {cpu_seconds() / 60:.1f} CPU minutes.")
    print(f"Converged above {BAD:.0%} path error: {sum(bad)} of {len(bad)}.")
    print(f"Converged under {GOOD:.0%} path error: {sum(good)} of {len(good)}.")


if __name__ == "__main__":
    main()
