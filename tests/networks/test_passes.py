"""The hand-written passes against autograd on the network's plain definition, in double precision."""

import pytest
import torch

from nsb._networks import passes
from nsb._networks.network import Network, Shape

SETTINGS = {  # the spread of x, and the shape
    "shallow": (1.0, {"dim": 1, "depth": 1}),
    "deep": (1.0, {"dim": 3, "depth": 3}),
    "far from the data": (8.0, {"dim": 5, "depth": 2}),
    "sines alone": (1.0, {"dim": 2, "depth": 1, "frequency": 2.0}),
    "sines first": (1.0, {"dim": 3, "depth": 3, "frequency": 2.0}),
    "stretched": (1.0, {"dim": 3, "depth": 2, "stretch": [0.4, 1.0, 3.0]}),
    "stretched sines, far from the data": (8.0, {"dim": 3, "depth": 2, "frequency": 2.0, "stretch": [0.4, 1.0, 3.0]}),
}


@pytest.fixture(params=SETTINGS)
def setting(request):
    spread, shape = SETTINGS[request.param]
    torch.manual_seed(0)
    network = Network(Shape(width=7, experts=3, frames=6, gain=1.5, **shape)).double()
    for parameter in network.parameters():
        parameter.data.normal_(0, 0.3 / spread)
    s, x = torch.rand(9).double(), spread * torch.randn(9, shape["dim"]).double()
    return network, s, x, torch.rand(3, 9).double(), torch.randn(3, 9).double()


def plain(network, s, x, scale, shift):
    x = x.clone().requires_grad_()
    value = network(s, x, scale, shift)
    return value, torch.autograd.grad(value.sum(), x, create_graph=True)[0]


@pytest.mark.parametrize("with_grad", [False, True])
def test_outputs_and_weight_gradients(setting, with_grad):
    fast = tuple(passes.field(*setting)) if with_grad else (passes.value(*setting),)
    slow = plain(*setting)[: len(fast)]
    torch.testing.assert_close(fast, slow)
    adjoints, weights = [torch.randn_like(each) for each in fast], list(setting[0].parameters())
    torch.testing.assert_close(
        torch.autograd.grad(fast, weights, adjoints), torch.autograd.grad(slow, weights, adjoints)
    )


def test_frozen_network(setting):
    network, s, x, scale, shift = setting
    frozen = passes.Frozen(network, s, scale, shift)
    for node in (0, 4):
        expected = plain(network, s[node].expand(len(x)), x, scale[:, node, None], shift[:, node, None])
        torch.testing.assert_close(tuple(frozen.field(node, x)), expected)
        torch.testing.assert_close(frozen.value(node, x), expected[0])
