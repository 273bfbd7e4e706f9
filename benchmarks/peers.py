"""nsb beside SF2M on classical bridges, with equal time."""

from importlib.util import find_spec
from typing import Any

import torch

import nsb
from benchmarks.common import header, row, timed
from benchmarks.sf2m import SF2M, Tuning
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from tests.cases import CASES

SECONDS = {"gaussian50": 100.0, "classical": 40.0}
TRIAL_SHARE = 0.1
TUNINGS = [
    Tuning(128, 256, 3e-3, "exact"),
    Tuning(128, 256, 3e-3, "sinkhorn"),
    Tuning(128, 64, 3e-3, "exact"),
    Tuning(256, 128, 1e-3, "exact"),
    Tuning(256, 512, 3e-3, "exact"),
    Tuning(64, 128, 1e-2, "exact"),
]
PARTICLES = 100_000


def sf2m() -> None:
    """SF2M's settings are chosen by the exact path error of short trials, which are not charged to it."""
    if not find_spec("torchcfm"):
        print("\nSF2M is left out. To add it: pip install --no-deps torchcfm")
        return
    header("case", "method", "time, s", "path error, %", "marginal KL", "start-to-end covariance")
    for name, seconds in SECONDS.items():
        _compare(name, CASES[name](), seconds)


def _compare(name: str, case: Any, seconds: float) -> None:
    problem, reference = case.problem(), case.reference()

    def peer(tuning: Tuning, seconds: float) -> SF2M:
        torch.manual_seed(0)
        model = SF2M(problem.dim, float(problem.prior.sigma), tuning)
        return model.fit(problem.starts.rows, problem.survivors.rows, seconds)

    def ours(rounds: int) -> nsb.Bridge:
        solver = Solver(problem, rounds=rounds)
        train(solver, accelerator="cpu")
        return solver.draft()

    def show(label: str, model: Any, seconds: float) -> None:
        figures = ["", ""]
        if hasattr(case, "marginal_kl"):
            paths = model.sample(PARTICLES, case.times) if isinstance(model, nsb.Bridge) else _paths(model, case)
            figures = [f"{case.marginal_kl(paths):.2g}", f"{case.end_covariance(paths):.3f}"]
        row(f"`{name}`", label, f"{seconds:.0f}", f"{100 * reference.score(model).path_error:.2f}", *figures)

    best = min(TUNINGS, key=lambda tuning: reference.score(peer(tuning, TRIAL_SHARE * seconds)).path_error)
    show(f"SF2M, {best}", peer(best, seconds), seconds)
    ours(1)  # the first run pays for imports
    set_up, twenty = timed(lambda: Solver(problem))[1], timed(lambda: ours(20))[1]
    for budget in (seconds / 5, seconds):
        rounds = max(int(20 * (0.9 * budget - set_up) / (twenty - set_up)), 1)
        show(f"nsb, {rounds} rounds", *timed(lambda rounds=rounds: ours(rounds)))  # type: ignore[misc]


def _paths(model: SF2M, case: Any) -> nsb.Paths:
    starts = case.living(0.0, PARTICLES, seed=7)
    positions = torch.cat([model.positions(part, len(case.times)) for part in starts.split(4096)], 1)
    return nsb.Paths(case.times, positions, torch.full((PARTICLES,), torch.inf), positions[-1])
