"""Every figure of any case, with default settings: python -m benchmarks.accuracy [GROUP or CASE ...].

A line is printed as each run ends, and a table after the last.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import energy_distance

import nsb
from benchmarks.common import cpu_seconds, header, isolated, peak_megabytes, row
from benchmarks.storms import WIND
from benchmarks.tasks import CELLS, CYCLONES, NAMES, Exact, Storms, Task, available, describe, pose, shown
from nsb._problem.marginals import draw_rows
from nsb._util.random import stream
from nsb._verdict.midlife import bridge_living, mean_distance, midlife_times
from tests.curved import CURVED, UNSEEN
from tests.static import StaticBridge
from tests.truth.observed import OBSERVED
from tests.truth.walled import WALLED

GROUPS = {
    "low": ["paper", "paper_draws", "nonlinear", "rotating", "own_deaths", "storms"],
    "high": ["mixture16", "mixture16_ou", "mixture16_90", "mixture16_ou_90", "twisted12", "mixture16_few"],
    "dimension": ["mixture64", "mixture128", "mixture512"],
    "small_noise": ["small_noise", "storms_2", "storms_1"],
    "survivors": ["survivors_deaths", "unbalanced", "classical", "gaussian5", "gaussian20", "gaussian50"],
    "origins": ["mixture8"],
    "others": ["paper_all", "box", "warped12", "mixture8_survivors"],
    "curved": list(CURVED),
    "unseen": list(UNSEEN),
    "observed": list(OBSERVED),
    "walls": list(WALLED),
    "outside": ["entropic16_1", "entropic16_10", "entropic64_0.1"],
    "real": [*CYCLONES, *CELLS],
}
STORMS = {"storms": WIND, "storms_2": nsb.Prior(2.0, WIND.killing), "storms_1": nsb.Prior(1.0, WIND.killing)}
PARTICLES = 100_000


@dataclass(frozen=True)
class Run:
    name: str
    seed: int
    rounds: int | None = None
    samples: int | None = None
    cells: Path | None = None
    keep: Path | None = None
    device: str = "cpu"


@dataclass(frozen=True)
class Result:
    figures: dict[str, float]
    """Empty if the training failed."""
    verdict: str
    cpu_seconds: float
    wall_seconds: float
    megabytes: float

    def __str__(self) -> str:
        times = f"{self.cpu_seconds:.0f} s CPU, {self.wall_seconds:.0f} s wall"
        return "; ".join(filter(None, [self.verdict, describe(self.figures), times]))


def measure(run: Run) -> Result:
    task: Task = Storms(STORMS[run.name]) if run.name in STORMS else pose(run.name, run.seed, run.samples, run.cells)
    fit = nsb.fit  # importing Lightning is not part of the time
    bridge, cpu, wall = None, cpu_seconds(), time.perf_counter()
    try:
        bridge = fit(task.problem, run.seed, run.rounds, device=run.device)
        verdict = "converged" if bridge.report.converged else "not converged"
    except nsb.TrainingError as error:
        verdict = f"failed ({error})"
    costs = cpu_seconds() - cpu, time.perf_counter() - wall, peak_megabytes()
    if bridge and run.keep:
        bridge.save(run.keep / f"{run.name}-{run.seed}")
    result = Result(task.score(bridge) | _other_figures(run, task, bridge) if bridge else {}, verdict, *costs)
    print(f"{run.name}, seed {run.seed}: {result}", flush=True)
    return result


def _other_figures(run: Run, task: Task, bridge: nsb.Bridge) -> dict[str, float]:
    name, problem, figures = run.name, task.problem, {}
    case: Any = task.case if isinstance(task, Exact) else None
    if bridge.report.estimated_error is not None:
        figures["estimated error"] = bridge.report.estimated_error
    if problem.killed_mass:
        n = PARTICLES if name.startswith("paper") else PARTICLES // (2 + problem.dim // 256)
        paths = bridge.sample(n, [], run.seed)
        # With censored lives the problem's own mass is only an estimate.
        mass = problem.killed_mass if case is None else case.killed_mass
        figures["killed mass error"] = float(paths.death_time.isfinite().double().mean()) - mass
        if case is not None and problem.observed.places and not problem.observed.times:
            figures["death times' error"] = case.death_time_error(paths.death_time, paths.death_place)
    if name == "own_deaths":
        figures["KL"] = bridge.report.kl or 0.0
    if name == "paper":
        figures |= _paper_fields(case, problem, bridge)
    if name == "mixture8":
        figures |= _origins_and_density(case, problem, bridge)
    if name in GROUPS["small_noise"]:
        figures |= _against_static(bridge, problem if case is None else case.problem(1500, run.seed + 100), case)
    return figures


def _rms(values: torch.Tensor) -> float:
    return float(values.square().mean().sqrt())


def _some_deaths(problem: nsb.Problem, n: int) -> torch.Tensor:
    assert problem.deaths is not None
    with stream(0, "benchmark"):
        return draw_rows(problem.deaths, n)


def _paper_fields(case: Any, problem: nsb.Problem, bridge: nsb.Bridge) -> dict[str, float]:
    deaths, x = _some_deaths(problem, 20_000), torch.linspace(-1.2, 2.2, 3401, dtype=torch.float64)[:, None]
    at = deaths[:, 0], deaths[:, 1:]
    gaps = [(bridge.log_density(t, x).exp() - case.log_density(t, x).exp()).abs() for t in np.linspace(0, 1, 101)]
    return {
        "relative KL error": bridge.report.kl / case.kl - 1,
        "log Λ̂ rms": _rms(bridge.log_lambda_hat(*at) - case.log_lambda_hat(*at)),
        "worst L1 of P": max(float(torch.trapezoid(gap, x[:, 0])) for gap in gaps),
    }


def _origins_and_density(case: Any, problem: nsb.Problem, bridge: nsb.Bridge) -> dict[str, float]:
    """Origins are judged by their worst coordinate, at the worst of eight deaths."""
    shifts, spreads = [], []
    for t, *z in _some_deaths(problem, 8).tolist():
        mean, covariance = case.origins(t, torch.tensor(z, dtype=torch.float64))
        drawn, deviation = bridge.origins(t, z, 10_000), covariance.diagonal().sqrt()
        shifts.append(float(((drawn.mean(0) - mean) / deviation).abs().max()))
        spreads.append(float((drawn.std(0) / deviation - 1).abs().max()))
    living = [(t, case.living(t, 2000)) for t in np.linspace(0, 1, 21)]
    log_density = _rms(torch.cat([bridge.log_density(*at) - case.log_density(*at) for at in living]))
    return {"origins' mean": max(shifts), "origins' spread": max(spreads), "log P rms": log_density}


def _against_static(bridge: nsb.Bridge, problem: nsb.Problem, case: Any) -> dict[str, float]:
    """An exact `case` shows how much of the distance is due to the static bridge's own few points."""
    static, times = StaticBridge.of(problem), midlife_times(problem.horizon)
    n = PARTICLES if problem.dim == 1 else 20_000
    target = [static.living(t, n) for t in times]

    def distance(living: list[np.ndarray]) -> float:
        if problem.dim == 1:  # sorting compares all pairs, which a distance this small needs
            pairs = zip(living, target, strict=True)
            return float(np.mean([energy_distance(x[:, 0], y[:, 0]) ** 2 for x, y in pairs]))
        mean, _ = mean_distance(living, target)
        assert mean is not None
        return mean

    figures = {"distance to static": distance(bridge_living(bridge, times, n))}
    if case is not None:
        figures["the exact bridge's"] = distance([case.living(t, n).numpy() for t in times])
    return figures | {"sampling noise": float(static.sampling_noise(times, n=2000).mean())}


def print_table(results: dict[str, list[Result]]) -> None:
    """A figure for each seed, and the greatest of their costs."""
    found = {key for runs in results.values() for run in runs for key in run.figures}
    columns = [key for key in ("path error", "drift error", "astray", "killed mass error") if key in found]
    header("case", *columns, "converged", "CPU time, s", "wall time, s", "memory, MB", "also")
    for name, runs in results.items():
        cells = {
            key: ", ".join(shown(key, run.figures[key]) if key in run.figures else "none" for run in runs)
            for key in dict.fromkeys(key for run in runs for key in run.figures)
        }
        row(
            f"`{name}`",
            *(cells.get(key, "") for key in columns),
            f"{sum(run.verdict == 'converged' for run in runs)} of {len(runs)}",
            f"{max(run.cpu_seconds for run in runs):.0f}",
            f"{max(run.wall_seconds for run in runs):.0f}",
            f"{max(run.megabytes for run in runs):.0f}",
            "; ".join(f"{key} {cell}" for key, cell in cells.items() if key not in columns),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["low"], help=f"groups ({', '.join(GROUPS)}) or cases")
    parser.add_argument("--seeds", type=int, nargs="+", help=f"by default 0 to 2, and 0 to 4 for {', '.join(CYCLONES)}")
    parser.add_argument("--rounds", type=int, help="in place of the default")
    parser.add_argument("--samples", type=int, help="in place of the case's own number")
    parser.add_argument("--cells", type=Path, help="the .npz file of the cells, without which they are left out")
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side")
    parser.add_argument("--threads", type=int, default=1, help="of each run")
    parser.add_argument("--device", default="cpu", help="on which to fit")
    parser.add_argument("--keep", type=Path, help="a folder in which to save the bridges")
    options = parser.parse_args()
    names = list(dict.fromkeys(name for each in options.names for name in GROUPS.get(each, [each])))
    if unknown := [name for name in names if name not in [*NAMES, *STORMS]]:
        parser.error(f"{', '.join(unknown)}: not among {', '.join([*GROUPS, *NAMES, *STORMS])}")
    runs = [
        Run(name, seed, options.rounds, options.samples, options.cells, options.keep, options.device)
        for name in available(names, options.cells)
        for seed in options.seeds or range(5 if name in CYCLONES else 3)
    ]
    results: dict[str, list[Result]] = {}
    for run, result in zip(runs, isolated(measure, zip(runs), options.jobs, options.threads), strict=True):
        results.setdefault(run.name, []).append(result)
    print_table(results)


if __name__ == "__main__":
    main()
