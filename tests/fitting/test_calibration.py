"""The last adjustment of c mends a small error in the killed mass, and leaves a large one for the verdict to see."""

from copy import deepcopy

import pytest
import torch

from nsb._fitting.calibration import calibrate
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._process.ensemble import simulate
from nsb._util.random import stream
from tests.cases import CASES


@pytest.fixture(scope="module")
def solver():
    solver = Solver(CASES["paper"]().problem(), rounds=12, paths=256, batch=512, steps=16, width=32)
    train(solver, accelerator="cpu")
    return solver


@torch.no_grad()
def mass_errors(solver, shift):
    """Before and after calibrating a copy whose c is off by `shift`."""
    potentials = deepcopy(solver.legs[0].potentials)
    potentials.move_offsets(torch.full_like(potentials.offsets, shift))

    def fresh(with_grad):
        return simulate(potentials, solver.legs[0].scaled.starts.draw(1024).x, potentials.grid(16), with_grad)

    def error():
        survival = torch.cat([(-fresh(False).hazard.sum(0)).exp() for _ in range(8)]).mean()
        return potentials.fates.survival - float(survival)

    with stream(0, "test"):
        before = error()
        calibrate(potentials, fresh, solver.settings, 16, 40, retrain=True)  # as after 200 rounds
        return before, error()


@pytest.mark.parametrize("shift", [-0.3, 0.3])
def test_a_small_error_is_mended(solver, shift):
    before, after = mass_errors(solver, shift)
    assert abs(before) > 0.04
    assert abs(after) < 0.01


def test_a_large_error_is_not_hidden(solver):
    _, after = mass_errors(solver, -2.0)
    assert after < -0.1
