import os
import random
import signal

import numpy as np
import pytest
import torch

import nsb
from nsb._exact.mixture import Mixture
from tests.commands import SETTINGS

pytestmark = pytest.mark.usefixtures("rough_density")


def surroundings():
    return {
        "random": (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
        "torch": (torch.get_num_threads(), torch.get_default_dtype(), torch.get_float32_matmul_precision()),
        "modes": (torch.is_grad_enabled(), torch.are_deterministic_algorithms_enabled()),
        "denormals": float(torch.tensor(1e-39) * 0.5),
        "environment": dict(os.environ),
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "folder": (os.getcwd(), os.listdir()),
    }


def test_fit_gives_the_commands_bridge_and_leaves_no_trace(sweep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = Mixture(dim=1).problem(40, seed=0)
    torch.manual_seed(123)
    with torch.no_grad():
        before = surroundings()
        bridge = nsb.fit(problem, seed=0, **SETTINGS)
        assert surroundings() == before
    x = torch.linspace(-2, 2, 9)
    same, other = (nsb.load(sweep[0] / job) for job in "01")
    for field in ("control", "killing_rate", "log_density"):
        assert torch.equal(getattr(bridge, field)(0.5, x), getattr(same, field)(0.5, x))
        assert not torch.equal(getattr(bridge, field)(0.5, x), getattr(other, field)(0.5, x))


def test_an_unusable_device_is_refused():
    with pytest.raises(nsb.InputError, match="device .* 'abacus'"):
        nsb.fit(Mixture(dim=1).problem(50), device="abacus")
