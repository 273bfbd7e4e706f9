from types import SimpleNamespace

import numpy as np
import pytest
import torch

import nsb
from nsb._fitting.solver import Solver
from nsb._networks.network import compress
from tests.commands import SETTINGS
from tests.devices import FAKE, FakeDevice
from tests.truth.quadratic import Quadratic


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
        found = compress(x.to(FAKE))
        assert device.reads == 0 and torch.equal(found.cpu(), compress(x))


def one_round(solver):
    """Lightning knows no such device, so a stand-in gives the solver what it asks of a trainer."""
    strategy = SimpleNamespace(reduce=lambda values, **_: values)
    solver.trainer = SimpleNamespace(world_size=1, global_rank=0, strategy=strategy, should_stop=False)
    if not solver.history:
        optimiser = solver.configure_optimizers()
        solver.optimizers = lambda: SimpleNamespace(
            optimizer=optimiser, param_groups=optimiser.param_groups, step=optimiser.step, zero_grad=optimiser.zero_grad
        )
        solver.manual_backward = torch.Tensor.backward
    solver.training_step()
    return solver.history[-1]


def prepared(prior):
    rng = np.random.default_rng(0)
    deaths = nsb.Deaths(rng.random(30), rng.normal(size=(30, 2)))
    solver = Solver(
        nsb.Problem(prior, rng.normal(size=(50, 2)), deaths, survivors=rng.normal(size=(20, 2))),
        **SETTINGS,
        updates=1,
        source_updates=1,
    )
    solver.prepare()
    return solver


@pytest.mark.parametrize("float64", [True, False])
def test_a_round_with_function_priors_is_the_same_on_a_device(float64):
    expected, solver = (prepared(Quadratic(warped=True).dynamics.prior) for _ in range(2))
    with FakeDevice(float64):
        found = one_round(solver.to(FAKE))
    wanted = one_round(expected)
    # The CPU draws the nodes of this loss in double precision, and so gets others.
    assert found.pop("phi_loss") == pytest.approx(wanted.pop("phi_loss"), rel=0.3)
    assert found == pytest.approx(wanted, rel=1e-3)


def test_a_round_makes_at_most_five_read_backs_and_ten_uploads():
    solver = prepared(nsb.Prior(1.0, 0.3, nsb.LinearDrift([[-1.0, 0.5], [0.0, -1.0]])))
    with FakeDevice() as device:
        one_round(solver.to(FAKE))  # which also uploads the prior's constants
        device.reads = device.uploads = 0
        one_round(solver)
    assert 0 < device.reads <= 5 and 0 < device.uploads <= 10


def test_a_device_without_float64_leaves_the_finishing_to_the_cpu(monkeypatch):
    monkeypatch.setattr("nsb._fitting.run.train", lambda *_, **__: None)  # Lightning knows no such device
    finished = []
    monkeypatch.setattr(Solver, "finish", lambda solver: finished.append(solver.device.type) or solver.draft())
    problem = nsb.Problem(nsb.Prior(1.0, 0.3, lambda t, x: -x), [0.0, 1.0], killed_mass=0.3)
    with FakeDevice(float64=False):
        assert nsb.fit(problem, device=FAKE, **SETTINGS).device.type == "cpu" and finished == ["cpu"]
