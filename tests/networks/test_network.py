from dataclasses import replace

import torch

from nsb._networks.fields import field
from nsb._networks.network import Network, Shape, Sharp
from nsb._util.random import stream


def test_a_network_responds_mostly_to_the_directions_that_it_attends_to():
    with stream(0, "test"):
        network, x = Network(Shape.of(6, 256, 2, 1)), torch.randn(500, 6)
        plane = torch.linalg.qr(torch.randn(6, 2)).Q
        network.attend(plane)
        network.last.data.normal_()
    grad = field(lambda x: network(torch.full((1,), 0.5), x), x).grad.detach()
    assert (grad @ plane).square().sum() > 0.75 * grad.square().sum()  # a third, for a network that attends to none


def test_a_sharp_network_is_flat_beyond_the_data_and_deals_its_units_out_to_the_blocks():
    with stream(0, "test"):
        network = Sharp(replace(Shape.of(6, 64, 2, 2), denoisers=2, reach=3.0))
        blocks = list(torch.linalg.qr(torch.randn(6, 6)).Q.split(2, 1))
        network.divide(blocks)
        network.last.data.normal_()
        far = 50 * torch.randn(100, 6).sign()
    assert field(lambda x: network(torch.full((1,), 0.5), x), far).grad.abs().max() < 1e-6
    weights = network.first[:, :6].detach() @ network.view[:6, :6]
    for k, block in enumerate(blocks):
        assert torch.allclose((weights[k::3] @ block).norm(dim=1), weights[k::3].norm(dim=1), atol=1e-4)
