import numpy as np
import pytest
import torch

import nsb
from nsb._closed_form import experts
from nsb._closed_form.mixture import powers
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
    solver.step()
    return solver.history[-1]


def moved(solver):
    solver.state.to(FAKE)
    return solver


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
        found = one_round(moved(solver))
    wanted = one_round(expected)
    # The CPU draws the nodes of this loss in double precision, and so gets others.
    assert found.pop("phi_loss") == pytest.approx(wanted.pop("phi_loss"), rel=0.3)
    assert found == pytest.approx(wanted, rel=1e-3)


def test_a_round_makes_at_most_five_read_backs_and_ten_uploads():
    solver = prepared(nsb.Prior(1.0, 0.3, nsb.LinearDrift([[-1.0, 0.5], [0.0, -1.0]])))
    with FakeDevice() as device:
        one_round(moved(solver))  # which also uploads the prior's constants
        device.reads = device.uploads = 0
        one_round(solver)
    assert 0 < device.reads <= 5 and 0 < device.uploads <= 10


def test_a_device_without_float64_is_checked_and_leaves_the_finishing_to_the_cpu(monkeypatch):
    def train(solver, *_, **__):
        """Lightning knows no such device."""
        moved(solver)
        while not solver.is_done:
            solver.step()

    monkeypatch.setattr("nsb._fitting.run.train", train)
    problem = nsb.Problem(nsb.Prior(1.0, 0.3, lambda t, x: -x), [0.0, 1.0], killed_mass=0.3)
    with FakeDevice(float64=False):
        bridge = nsb.fit(problem, device=FAKE, **SETTINGS | {"rounds": 2})
    assert bridge.device.type == "cpu" and np.isfinite([bridge.history[-1]["dual"], bridge.report.kl]).all()


def test_the_closed_form_is_evaluated_without_tf32_and_the_callers_choice_stays(monkeypatch):
    solver, seen, flags = prepared(nsb.Prior(1.0, 0.3)), [], torch.backends.cuda.matmul
    leg = solver.initialiser(solver.scaled[0]).gaussian()
    monkeypatch.setattr(experts, "powers", lambda y: seen.append(flags.fp32_precision) or powers(y))
    before, flags.fp32_precision = flags.fp32_precision, "tf32"
    try:
        leg.phi_field(torch.zeros(3), torch.ones(3, 2))
        assert set(seen) == {"ieee"} and flags.fp32_precision == "tf32"
    finally:
        flags.fp32_precision = before


def test_the_closed_form_is_fitted_on_the_device_and_is_the_cpus():
    rng = np.random.default_rng(0)
    places = np.c_[rng.normal(rng.choice([-1, 1], 300), 0.2), rng.normal(size=300)]
    problem = nsb.Problem(nsb.Prior(1.0, 0.3), rng.normal(size=(600, 2)), nsb.Deaths(rng.random(300), places))
    settings = SETTINGS | {"rounds": 3, "init": "gaussian"}
    with FakeDevice() as device:
        solver = Solver(problem, device=FAKE, **settings)
        for_mixtures = device.reads
        found = solver.draft().log_phi(0.5, places)
    assert 0 < for_mixtures < device.reads
    torch.testing.assert_close(found, Solver(problem, **settings).draft().log_phi(0.5, places), atol=0.01, rtol=0)
