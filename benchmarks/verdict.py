"""The verdict beside the true path error, on good runs and spoiled ones."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import nsb
from benchmarks.study import Figures, Job, Study, Table
from benchmarks.tasks import Exact
from nsb._closed_form.factors import factorise
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._networks.gaussians import Gaussians
from nsb._samples.sources import Source
from nsb._util.draws import Draws, Sample
from nsb._util.random import stream
from tests.cases import CASES

SEED = 6  # the verdict's rules were chosen on 0 to 5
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
        stated = {"rounds": self.rounds} | self.settings
        notes = [f"{key}={value}" for key, value in stated.items() if value]
        return ", ".join([self.case, *notes, *([self.spoil.__name__.replace("_", " ")] if self.spoil else [])])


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


JOBS = {Job("verdict", str(run), run.samples, 0): run for run in RUNS}


def measure(job: Job, data: Path) -> Figures:
    run, seed = JOBS[job], SEED + job.seed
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
    found = {"path error": error, "default": run.is_default, "rounds": report.rounds}
    return found | {"solved": report.solved, "converged": report.converged} | range_of(report)


def range_of(report: nsb.Report) -> Figures:
    return dict(zip(("low", "high"), report.error_range, strict=True)) if report.error_range else {}


def table(lines: pd.DataFrame) -> Table:
    in_range = lines.solved.astype(bool) & lines["path error"].between(lines.low, lines.high)
    lines = lines.assign(**{"in range": in_range})
    bad, default = ~(lines["path error"] <= BAD), lines.default.astype(bool)
    groups = {
        "few rows, with the defaults": default,
        f"path error under {GOOD:.0%}": lines["path error"] < GOOD,
        f"path error above {BAD:.0%}": bad,
        f"spoiled to over {BAD:.0%}": bad & ~default,
        "all": lines.case.notna(),
    }
    found = [["runs", "count", "converged", "solved", "of those, in `error_range`"]]
    for name, rows in groups.items():
        counts = (f"{lines[rows][key].sum():.0f}" for key in ("converged", "solved", "in range"))
        found.append([name, str(rows.sum()), *counts])
    return found


STUDY = Study(list(JOBS), measure, table)
