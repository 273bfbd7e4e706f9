"""The verdict beside the true path error, on good runs and spoiled ones: python -m benchmarks.verdict."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch

import nsb
from benchmarks.common import header, isolated, row
from benchmarks.tasks import Exact, shown
from nsb._closed_form.factors import factorise
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._networks.gaussians import Gaussians
from nsb._samples.sources import Source
from nsb._util.draws import Draws, Sample
from nsb._util.random import stream
from tests.cases import CASES

BAD, GOOD = 0.10, 0.03  # path errors
FEW = 200, 500, 1000, 2000, 5000  # rows
LINEAR = "mixture2", "mixture16", "heavy_tails", "ring", "moons", "eight8", "spiral32"
NON_LINEAR = "nonlinear", "coast", "unbalanced", "vortex12", "warped12"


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


@dataclass(frozen=True)
class Run:
    """One training. If `spoil` is given, it makes the deaths that are trained on."""

    case: str
    rounds: int | None
    samples: int | None = None
    spoil: Callable[[Source], Callable[[int], Draws]] | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def is_default(self) -> bool:
        return self.rounds is None and not self.spoil and not self.settings

    def __str__(self) -> str:
        notes = [f"{key}={value}" for key, value in ({"samples": self.samples} | self.settings).items() if value]
        return ", ".join([*notes, *([self.spoil.__name__.replace("_", " ")] if self.spoil else [])])


RUNS = [
    # Stopped early. The last of each is usually good.
    *(Run("nonlinear", rounds, 50_000) for rounds in (2, 5, 8, 20)),
    *(Run("survivors_deaths", rounds, 50_000) for rounds in (2, 6, 20)),
    *(Run("twisted12", rounds, 50_000) for rounds in (12, 18, 40)),
    *(Run(case, rounds) for case in ("vortex12", "board", "spiral32", "warped_curves6") for rounds in (4, 12)),
    *(Run(case, 1, 20_000) for case in ("eight8", "moons16", "mixture16", "rotating", "coast")),
    # Spoiled on purpose.
    Run("spiral32", 12, spoil=as_mixture),
    Run("mixture16", 12, 50_000, without_a_branch),
    *(Run(case, None, rows, without_a_branch) for case in ("mixture2", "ring", "coast") for rows in (500, 2000)),
    *(Run(case, rounds, 1000) for case, rounds in (("nonlinear", 2), ("coast", 4), ("warped12", 6), ("twisted12", 20))),
    Run("coast", None, 1000, settings={"learning_rate": 1e-5}),
    Run("nonlinear", 20, 20_000, settings={"learning_rate": 0.3}),
    Run("nonlinear", 20, 20_000, settings={"steps": 3}),
    Run("mixture24", 2, 1500, settings={"learning_rate": 0.3}),
    *(Run("spun8", rounds, settings={"init": "prior"}) for rounds in (20, 40)),
    Run("spun8", 30, settings={"init": "prior", "steps": 160, "paths": 256}),
    # Few rows, with the defaults.
    *(Run(case, None, rows) for case in (*LINEAR, *NON_LINEAR) for rows in FEW),
]


def measure(run: Run, seed: int) -> tuple[Run, float, nsb.Report]:
    task = Exact(CASES[run.case](), seed, run.samples)
    solver = Solver(task.problem, seed, rounds=run.rounds, **run.settings)
    (leg,) = solver.scaled
    if run.spoil and leg.deaths and leg.deaths.factors:
        with stream(seed, "spoil"):
            draw = run.spoil(leg.deaths)
            factors = factorise(Sample(draw(20_000)), leg.deaths.factors.axes, 0.3)
            solver.scaled = [replace(leg, deaths=replace(leg.deaths, draw=draw, factors=factors))]
    try:
        train(solver, accelerator="cpu")
        bridge = solver.finish()
    except nsb.TrainingError as failure:
        if failure.bridge is None:
            raise
        bridge = failure.bridge
    error, report = task.reference.score(bridge).path_error, bridge.report
    expected = " to ".join(shown("path error", each) for each in report.error_range or ())
    reasons = "; ".join(" ".join(reason.split()[:5]) + "…" for reason in report.reasons)
    row(
        f"`{run.case}`",
        run,
        report.rounds,
        shown("path error", error),
        expected,
        report.solved,
        report.converged,
        reasons,
    )
    return run, error, report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="run only these")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["default", "spoiled"], help="one half of the runs")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.cases) - {run.case for run in RUNS}:
        parser.error(f"there are no runs of {', '.join(sorted(unknown))}")
    runs = [(run, options.seed) for run in RUNS if run.case in options.cases or not options.cases]
    runs = [each for each in runs if options.only in (None, "default" if each[0].is_default else "spoiled")]
    header("case", "changes", "rounds", "path error", "expected", "solved", "converged", "reasons")
    results = list(isolated(measure, runs, options.jobs))
    header("runs", "count", "converged", "solved", "in the expected range")
    groups = {
        f"path error under {GOOD:.0%}": [each for each in results if each[1] < GOOD],
        f"path error above {BAD:.0%}": [each for each in results if not each[1] <= BAD],
        "few rows, with the defaults": [each for each in results if each[0].is_default],
        f"spoiled to over {BAD:.0%}": [each for each in results if not (each[0].is_default or each[1] <= BAD)],
    }
    for name, group in groups.items():
        inside = sum(
            report.error_range[0] <= error <= report.error_range[1] for _, error, report in group if report.error_range
        )
        row(
            name,
            len(group),
            *(sum(bool(getattr(report, key)) for *_, report in group) for key in ("converged", "solved")),
            inside,
        )


if __name__ == "__main__":
    main()
