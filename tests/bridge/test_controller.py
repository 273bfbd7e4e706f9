"""The controller that leaves the lab."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import nsb
from nsb._command import sample
from tests.devices import FAKE, FakeDevice
from tests.fixtures.kinds import KINDS, SETTINGS
from tests.fixtures.make import HERE
from tests.fixtures.rich import RICH, stored

BRIDGES = {
    "format 2": lambda: nsb.load(HERE / "bridge2-checkpoint2"),
    "legs and births": lambda: RICH["births"].load(stored(4, "births")),
    "functions and a network": lambda: RICH["own-network"].load(stored(4, "own-network")),
    "a wall": lambda: fitted(nsb.Prior(1.0, walls=[nsb.Wall.ball([0, 0], 5)])),
}


def fitted(prior):
    return nsb.fit(nsb.Problem(prior, KINDS["fit-mass"].problem().starts.rows, killed_mass=0.3), **SETTINGS)


def rows(bridge, n):
    paths = bridge.sample(n, [0.3])
    return bridge.horizon * torch.linspace(0, 0.99, n, dtype=torch.float64), paths.positions[0]


def assert_close(found, wanted):
    """Single precision, in another order."""
    for own, right in zip(found, wanted, strict=True):
        assert own.shape == right.shape
        assert torch.allclose(own.double(), right.double(), 1e-3, 1e-4 * float(right.abs().max()))


@pytest.mark.parametrize("kind", BRIDGES)
def test_it_gives_the_bridge_s_fields_and_their_slopes_for_any_batch(kind):
    bridge = BRIDGES[kind]()
    controller = bridge.controller()
    for n in (1, 2, 33):
        t, x = rows(bridge, n)
        assert_close(controller(t, x), (bridge.control(t, x), bridge.killing_rate(t, x)))
    assert_close(torch.vmap(controller)(t, x), controller(t, x))
    fields = [lambda x, field=field: field(t[:3], x).sum(0) for field in (bridge.control, bridge.killing_rate)]
    slopes = [torch.autograd.functional.jacobian(each, x[:3]).movedim(-2, 0) for each in fields]
    found = torch.vmap(torch.func.jacrev(controller, argnums=1))(t[:3], x[:3])
    assert all(each.isfinite().all() for each in found)
    if not bridge.prior.walls:  # whose curvature the bridge's own fields leave out
        assert_close(found, slopes)
    assert [each.dtype for each in controller(0.5, x.float())] == [torch.float32] * 2


def test_it_can_be_moved_to_another_device():
    bridge = BRIDGES["a wall"]()
    controller, (t, x) = bridge.controller(), rows(bridge, 5)
    wanted = controller(t, x)
    with FakeDevice():
        assert_close([each.cpu() for each in controller.to(FAKE)(t.to(FAKE), x.to(FAKE))], wanted)


def test_the_exported_file_runs_without_nsb(tmp_path, capsys):
    folder, file = HERE / "bridge4-checkpoint4", tmp_path / "controller.pt2"
    assert sample.main([str(folder), "--export", str(file)]) == 0
    assert sample.main([str(folder), "--export", str(file)]) == 2 and "--force" in capsys.readouterr().err
    bridge = nsb.load(folder)
    t, x = rows(bridge, 11)
    torch.save((t.float(), x.float()), tmp_path / "rows.pt")
    script = """
import sys, torch
sys.modules["nsb"] = None
controller, (t, x) = torch.export.load("controller.pt2").module(), torch.load("rows.pt")
torch.save([controller(t, x), controller(t[:1], x[:1])], "found.pt")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for found, n in zip(torch.load(tmp_path / "found.pt"), (11, 1), strict=True):
        assert_close(found, (bridge.control(t, x)[:n], bridge.killing_rate(t, x)[:n]))


@pytest.mark.parametrize(
    ("prior", "name"),
    [
        (nsb.Prior(1.0, lambda t, x: 1 + np.tanh(x.numpy()[:, 0]) ** 2), "killing"),
        (nsb.Prior(lambda t, x: torch.ones_like(x) * (1 if x.max() < 0 else 2), 0.3), "sigma"),
    ],
)
def test_a_function_that_cannot_be_traced_is_named(prior, name):
    bridge = fitted(prior)
    with pytest.raises(nsb.InputError, match=rf"the prior's {name}\(t, x\) cannot be exported"):
        bridge.controller()
