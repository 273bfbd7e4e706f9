"""Every kind of problem on a real GPU. These tests are skipped where there is none."""

import json

import pytest
import torch

import nsb
from tests.bridge.test_resuming_every_kind import history, unpack
from tests.commands import train
from tests.fixtures.kinds import INPUTS, KINDS, SETTINGS, Command, Fit

GPU = "cuda"
FITS = [name for name, kind in KINDS.items() if isinstance(kind, Fit)]
COMMANDS = [name for name, kind in KINDS.items() if isinstance(kind, Command)]
FIELDS = "control", "drift", "killing_rate", "birth_rate", "log_phi", "log_density"

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def fitted(name, **more):
    kind = KINDS[name]
    return nsb.fit(kind.problem(), network=kind.network, device=GPU, **SETTINGS, **more)


@pytest.mark.parametrize("name", FITS)
def test_a_bridge_from_the_gpu_is_the_same_on_the_cpu(name, tmp_path, rough_density):
    bridge = fitted(name)
    assert bridge.device.type == GPU
    t, x = 0.4 * bridge.horizon, bridge.sample(20, [0.0]).positions[0].double().to(GPU)
    found = {field: getattr(bridge, field)(t, x) for field in FIELDS}
    if name != "fit-walls":  # whose coast is a mask
        control, _ = bridge.controller()(x.new_full((20,), t), x)
        torch.testing.assert_close(control, found["control"], atol=1e-3, rtol=1e-3)
    assert bridge.origins(t, x[0], 5).isfinite().all()

    bridge.save(tmp_path)
    loaded = nsb.load(tmp_path, bridge.prior, KINDS[name].network)
    for field, values in found.items():
        assert values.device.type == GPU
        torch.testing.assert_close(values.cpu(), getattr(loaded, field)(t, x.cpu()), atol=1e-3, rtol=1e-3)
    alive = [each.population([bridge.horizon], n=20_000) for each in (bridge, loaded)]
    torch.testing.assert_close(*alive, atol=0.02, rtol=0.05)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_resumes_a_checkpoint_of_the_cpu(name, tmp_path, monkeypatch):
    if name == "command-netcdf":
        pytest.importorskip("netCDF4")
    monkeypatch.chdir(INPUTS)
    unpack(4, name, tmp_path)
    result = train(*KINDS[name].arguments(tmp_path), f"trainer.accelerator={GPU}")
    assert result.status == 0 and "Resuming after round 1." in result.out, result.err
    assert len(history(tmp_path / "bridge.safetensors")) == SETTINGS["rounds"]
    assert json.loads((tmp_path / "report.json").read_text())["kl"] is not None


def test_the_same_seed_gives_the_same_bridge_and_the_callers_generator_stays():
    before = torch.cuda.get_rng_state()
    first, second = (fitted("fit-table").control(1.0, [[0.5, 0.5]]) for _ in range(2))
    torch.testing.assert_close(first, second)
    assert torch.equal(torch.cuda.get_rng_state(), before)


def test_replicates_give_an_interval():
    low, high = fitted("fit-table", replicates=2).interval(lambda each: each.killing_rate(1.0, [[0.5, 0.5]]))
    assert low < high
