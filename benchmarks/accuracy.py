"""Accuracy with default settings, against exact answers: python -m benchmarks.accuracy [GROUP or CASE ...]."""

import argparse
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import energy_distance

import nsb
from benchmarks.common import header, isolated, peak_megabytes, row, timed
from benchmarks.storms import WIND, storms
from nsb._problem.marginals import draw_rows
from nsb._util.random import stream
from nsb._verdict.midlife import bridge_living, mean_distance, midlife_score, midlife_times
from tests.cases import CASES
from tests.static import StaticBridge

GROUPS = {
    "low": ["paper", "paper_draws", "nonlinear", "rotating", "own_deaths", "storms"],
    "high": ["mixture16", "mixture16_ou", "mixture16_90", "mixture16_ou_90", "twisted12", "mixture16_few"],
    "dimension": ["mixture64", "mixture128", "mixture512"],
    "small_noise": ["small_noise", "storms_2", "storms_1"],
    "survivors": ["survivors_deaths", "unbalanced", "classical", "gaussian5", "gaussian20", "gaussian50"],
    "origins": ["mixture8"],
    "others": ["paper_all", "box", "warped12", "mixture8_survivors"],
}
PARTICLES = 100_000


@dataclass(frozen=True)
class Result:
    errors: tuple[float, float] | None  # path and drift
    mass_error: float
    converged: bool
    seconds: float
    megabytes: float
    others: dict[str, float]


def measure(name: str, seed: int, rounds: int | None, samples: int | None, keep: Path | None) -> Result:
    case: Any = None
    if name.startswith("storms"):
        dataset, sigma = storms(16.0), name.partition("_")[2]
        problem = dataset.problem(nsb.Prior(float(sigma), WIND.killing) if sigma else WIND)
    else:
        case = CASES[name]()
        problem = case.problem(samples, seed)
    from nsb._fitting.training import fit  # importing Lightning is not part of the time

    bridge, seconds = timed(lambda: fit(problem, seed, rounds))
    megabytes = peak_megabytes()
    if keep:
        bridge.save(keep / f"{name}-{seed}")
    errors, others, killed = None, {}, 0.0
    if problem.killed_mass:
        n = PARTICLES if name.startswith("paper") else PARTICLES // (2 + problem.dim // 256)
        killed = float(bridge.sample(n, [], seed).death_time.isfinite().double().mean())
    if case is None:
        others["mid-life distance"] = midlife_score(bridge, dataset)["energy_distance"]
    elif name == "own_deaths":
        others["KL"] = bridge.report.kl or 0.0
    else:
        errors = case.reference().score(bridge)[:2]
    if name == "paper":
        others |= _paper_fields(case, problem, bridge)
    if name == "mixture8":
        others |= _origins_and_density(case, problem, bridge)
    if name.startswith("gaussian"):
        paths = bridge.sample(PARTICLES, case.times, seed)
        others |= {
            "marginal KL": case.marginal_kl(paths),
            "covariance error": case.end_covariance(paths) - case.covariance,
        }
    if name in GROUPS["small_noise"]:
        others |= _against_static(bridge, problem if case is None else case.problem(1500, seed + 100), case)
    return Result(errors, killed - problem.killed_mass, bridge.report.converged, seconds, megabytes, others)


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["low"], help=f"groups ({', '.join(GROUPS)}) or cases")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--rounds", type=int, help="in place of the default")
    parser.add_argument("--samples", type=int, help="in place of the case's own number")
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, each on one thread")
    parser.add_argument("--keep", type=Path, help="a folder in which to save the bridges")
    options = parser.parse_args()
    names = [name for each in options.names for name in GROUPS.get(each, [each])]
    calls = [(name, seed, options.rounds, options.samples, options.keep) for name in names for seed in options.seeds]
    results = isolated(measure, calls, options.jobs)
    header("case", "path error, %", "drift error, %", "killed mass error", "converged", "time, s", "memory, MB", "also")
    for name in names:
        runs = list(islice(results, len(options.seeds)))
        row(
            f"`{name}`",
            *(", ".join(f"{100 * run.errors[i]:.2g}" for run in runs if run.errors) for i in (0, 1)),
            ", ".join(f"{run.mass_error:+.3f}" for run in runs),
            f"{sum(run.converged for run in runs)} of {len(runs)}",
            f"{max(run.seconds for run in runs):.0f}",
            f"{max(run.megabytes for run in runs):.0f}",
            "; ".join(f"{key} {', '.join(f'{run.others[key]:.2g}' for run in runs)}" for key in runs[0].others),
        )


if __name__ == "__main__":
    main()
