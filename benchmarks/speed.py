"""Speed, each figure beside its yardstick: python -m benchmarks.speed [PART ...]. All run on one thread."""

import argparse
import math
import tempfile
from collections.abc import Callable
from typing import Any

import torch
import torchsde
from torch import Tensor

import nsb
from benchmarks.common import header, isolated, peak_megabytes, row, timed
from benchmarks.textbook import Textbook
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._process.sampling import CHUNK
from nsb._verdict.midlife import energy_distance
from tests.cases import CASES

WANTED_ERROR = 0.03
LIGHT: dict[str, Any] = {"paths": 256, "steps": 25, "batch": 512}  # the baseline's sizes
LONGEST = 600  # seconds, for one training of a ladder


def trained(problem: nsb.Problem, rounds: int) -> Solver:
    solver = Solver(problem, rounds=rounds, **LIGHT)
    train(solver, accelerator="cpu")
    return solver


def training() -> None:
    """Both learning rates decay to zero, so each method climbs a ladder of budgets until one ends below the error."""
    case = CASES["mixture16"]()
    problem, reference = case.problem(), case.reference()
    trained(problem, 1)  # the first run pays for imports
    torch.manual_seed(0)
    methods: dict[str, tuple[int, Callable[[int], Any]]] = {
        "nsb": (35, lambda rounds: trained(problem, rounds).draft()),
        "textbook": (140, lambda rounds: Textbook(problem).fit(rounds)),
    }
    header("method", "rounds", "path error at d = 16, %", "time, s")
    for name, (rounds, fit) in methods.items():
        error, seconds = math.inf, 0.0
        while error > WANTED_ERROR and seconds < LONGEST:
            model, seconds = timed(lambda fit=fit, rounds=rounds: fit(rounds))  # type: ignore[misc]
            error = reference.score(model).path_error
            row(name, rounds, f"{100 * error:.2f}", f"{seconds:.1f}")
            rounds = round(rounds * 1.25)


class _Plain:
    """A bridge's public fields as a torchsde equation, with the summed hazard as a last coordinate."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, bridge: nsb.Bridge) -> None:
        self.bridge = bridge

    def f(self, t: Tensor, state: Tensor) -> Tensor:
        return torch.column_stack([self.bridge.drift(t, state[:, :-1]), self.bridge.killing_rate(t, state[:, :-1])])

    def g(self, t: Tensor, state: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.bridge.prior.sigma_at(t, state[:, :-1]), (0, 1))

    def deaths(self, starts: Tensor, steps: int) -> Tensor:
        state = torch.column_stack([starts, -torch.empty(len(starts)).exponential_()]).float()
        times = torch.linspace(0, 1, steps + 1)
        states = torchsde.sdeint(self, state, times, method="euler", dt=1 / steps)
        node = (states[..., -1] < 0).sum(0)
        dead = (node <= steps).nonzero()[:, 0]
        return torch.column_stack([(node[dead] - torch.rand(len(dead))) / steps, states[node[dead], dead, :-1]])


def _deaths(bridge: nsb.Bridge, n: int, steps: int, seed: int = 0) -> Tensor:
    paths = bridge.sample(n, [], seed, steps=steps)
    return torch.column_stack([paths.death_time, paths.death_place])[paths.death_time.isfinite()]


def _million(folder: str) -> tuple[float, float]:
    bridge = nsb.load(folder)
    return timed(lambda: bridge.sample(1_000_000, [0.0, 0.5, 1.0]))[1], peak_megabytes()


def sampling() -> None:
    """Accuracy is the distance of the deaths, and the error of their mass, from a run with 512 steps."""
    case, n = CASES["mixture16"](), 24 * CHUNK
    bridge = nsb.fit(case.problem(), rounds=60)
    truth, starts = _deaths(bridge, n, 512, seed=1), case.living(0.0, n)
    methods: dict[str, Callable[[int], Tensor]] = {
        "nsb": lambda steps: _deaths(bridge, n, steps),
        "torchsde.sdeint": lambda steps: torch.cat(
            [_Plain(bridge).deaths(part, steps) for part in starts.split(CHUNK)]
        ),
    }
    header("sampler", "steps", "energy distance", "killed mass error", f"time for {n:,} particles, s")
    for name, sampler in methods.items():
        for steps in (16, 32, 64):
            deaths, seconds = timed(lambda sampler=sampler, steps=steps: sampler(steps))  # type: ignore[misc]
            distance = energy_distance(*((each / truth.std(0)).numpy() for each in (deaths, truth)))
            row(name, steps, f"{distance:.4f}", f"{(len(deaths) - len(truth)) / n:+.4f}", f"{seconds:.1f}")
    with tempfile.TemporaryDirectory() as folder:
        bridge.save(folder)
        ((seconds, megabytes),) = isolated(_million, [(folder,)])
    print(f"\nA million particles at d = 16, kept at 3 times: {seconds:.0f} s and {megabytes:.0f} MB.")


def memory() -> None:
    from lightning.pytorch.callbacks import LambdaCallback

    solver = Solver(CASES["paper"]().problem(), rounds=1000, paths=128, batch=256, updates=2, source_updates=2)

    marks = [100, 500, 1000]

    def note(*_: Any) -> None:
        if marks and solver.rounds_done == marks[0]:
            row(marks.pop(0), f"{peak_megabytes():.0f}")

    header("round", "peak memory, MB")
    train(solver, accelerator="cpu", callbacks=[LambdaCallback(on_train_batch_end=note)])


def main() -> None:
    parts = {part.__name__: part for part in (training, sampling, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    for name in parser.parse_args().parts:
        list(isolated(parts[name], [()]))


if __name__ == "__main__":
    main()
