"""Agents with momentum, whose exported controller runs in a plain simulator.

Two in five are to stop at each of two docks, at different times. A disc lies on the way, as nothing, a cost or a wall.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import nsb
from benchmarks.common import timed
from benchmarks.study import SEEDS, Figures, Job, Study, Table, by_seed, count
from nsb._bridge.controller import exported

ROWS, AGENTS, STEPS = 20_000, 10_000, 400
RADIUS, MASS = 0.7, 0.8
SIGMA, DRIFT = torch.tensor([0.0, 0, 6, 6]), nsb.LinearDrift(np.eye(4, k=2))
DOCKS, WIDTHS = torch.tensor([[2, -0.6, 0, 0], [2, 0.6, 0, 0]]), torch.tensor([0.2, 0.2, 1, 1])
DISCS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "a cost": {"cost": lambda t, x: 100 * torch.sigmoid((RADIUS + 0.1 - x[:, :2].norm(dim=1)) / 0.04)},
    "a wall": {"walls": [nsb.Wall.ball([0, 0], RADIUS, keep="outside", coordinates=[0, 1])]},
}


def starts(n: int) -> Tensor:
    return torch.tensor([-2, 0, 0, 0]) + torch.tensor([0.15, 0.15, 0.5, 0.5]) * torch.randn(n, 4)


def simulated(controller: torch.nn.Module) -> tuple[float, float, float]:
    """By Euler's steps: the share that finish, that of those that are docked, and that which touch the disc."""
    x, alive, touched = starts(AGENTS), torch.ones(AGENTS, dtype=torch.bool), torch.zeros(AGENTS, dtype=torch.bool)
    for step in range(STEPS):
        control, rate = controller(t := torch.full((AGENTS,), (step + 0.5) / STEPS), x)
        alive &= torch.rand(AGENTS) < (-rate / STEPS).exp()
        x += alive[:, None] * ((DRIFT(t, x) + control) / STEPS + SIGMA * torch.randn_like(x) / STEPS**0.5)
        touched |= x[:, :2].norm(dim=1) < RADIUS
    docked = (((x[~alive, None] - DOCKS) / WIDTHS).abs() < 3).all(2).any(1)
    return 1 - float(alive.double().mean()), float(docked.double().mean()), float(touched.double().mean())


def measure(job: Job, data: Path) -> Figures:
    disc, seed = job.case, job.seed
    torch.manual_seed(seed)
    rng, dock = np.random.default_rng(seed), torch.arange(ROWS) % 2
    times = np.where(dock, rng.beta(40, 8, ROWS), rng.beta(24, 16, ROWS))
    deaths = nsb.Deaths(times, DOCKS[dock] + WIDTHS * torch.randn(ROWS, 4), MASS)
    problem = nsb.Problem(nsb.Prior(SIGMA, 0.3, DRIFT, **DISCS[disc]), starts(ROWS), deaths)
    bridge, seconds = timed(partial(nsb.fit, problem, seed))
    finish, docked, touch = simulated(exported(bridge.controller(), 4).module())
    return {"solved": bridge.report.solved, "finish": finish, "docked": docked, "touch": touch, "seconds": seconds}


def table(lines: pd.DataFrame) -> Table:
    found = [["a disc on the way is", "solved", "finish", "of those, docked", "touch the disc", "time, s"]]
    for disc in DISCS:
        runs = lines[lines.case == disc]
        shares = (by_seed(runs[name], ".1%") for name in ("finish", "docked", "touch"))
        found.append([disc, count(runs.solved), *shares, f"{runs.seconds.mean():.0f}"])
    return found


STUDY = Study([Job("agents", disc, None, seed) for disc in DISCS for seed in SEEDS], measure, table)
