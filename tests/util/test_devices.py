import pytest
import torch

import nsb
from nsb._fitting.solver import Solver
from nsb._networks.network import compress
from tests.commands import SETTINGS
from tests.devices import FAKE, FakeDevice


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("own", ["cpu", "meta"])
def test_a_function_with_tensors_on_one_device_serves_on_both(own, dtype):
    with FakeDevice():
        matrix = torch.tensor([[1.0, 2.0], [3.0, 4.0]]).to(own, dtype)
        prior = nsb.Prior(1.0, drift=lambda t, x: x @ matrix)
        for device in ("cpu", "meta") * 2:
            x = torch.ones(3, 2, dtype=torch.float64, device=device, requires_grad=True)
            drift = prior.drift_at(x.new_zeros(3), x)
            (grad,) = torch.autograd.grad(drift.sum(), x)
            assert (drift.device.type, drift.dtype) == (device, torch.float64)
            assert (drift.cpu()[0].tolist(), grad.cpu()[0].tolist()) == ([4, 6], [3, 7])


def test_a_function_may_live_on_a_device_without_float64():
    with FakeDevice(float64=False):
        wind, x = torch.tensor([1.0, 2.0]).to(FAKE), torch.ones(1, 2, dtype=torch.float64)
        assert nsb.Prior(1.0, drift=lambda t, x: x + wind).drift_at(x[:, 0], x).tolist() == [[2, 3]]


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("out of memory on device 0"), RuntimeError("a fault")])
def test_other_errors_are_not_a_wish_for_float32(error):
    seen = []

    def drift(t, x):
        seen.append(x.dtype)
        if len(seen) == 1:
            raise error
        return x

    prior, x = nsb.Prior(1.0, drift=drift), torch.ones(1, 1, dtype=torch.float64)
    with pytest.raises(type(error), match=str(error)):
        prior.drift_at(x[0], x)
    prior.drift_at(x[0], x)
    assert seen == [torch.float64] * 2


def test_the_network_reads_nothing_back_from_a_device():
    x = torch.tensor([[0.5, -30.0]])
    with FakeDevice() as device:
        found = compress(x.to(FAKE))[0].cpu()
    assert device.reads == 0 and torch.equal(found, compress(x)[0])


def test_a_device_without_float64_leaves_the_finishing_to_the_cpu(monkeypatch):
    monkeypatch.setattr("nsb._fitting.training.train", lambda *_, **__: None)  # Lightning knows no such device
    monkeypatch.setattr(Solver, "finish", lambda solver: solver.device)
    plain, windy = (
        nsb.Problem(nsb.Prior(1.0, 0.3, drift), [0.0, 1.0], killed_mass=0.3) for drift in (1.0, lambda t, x: -x)
    )
    with FakeDevice(float64=False):
        with pytest.raises(nsb.InputError, match="meta has no float64.*drift"):
            nsb.fit(windy, device=FAKE)
        assert nsb.fit(plain, device=FAKE, **SETTINGS).type == "cpu"
