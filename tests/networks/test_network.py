import torch

from nsb._networks.fields import field
from nsb._networks.network import Network, Shape
from nsb._util.random import stream


def test_a_network_responds_mostly_to_the_directions_that_it_attends_to():
    with stream(0, "test"):
        network, x = Network(Shape.of(6, 256, 2, 1)), torch.randn(500, 6)
        plane = torch.linalg.qr(torch.randn(6, 2)).Q
        network.attend(plane)
        network.last.data.normal_()
    grad = field(lambda x: network(torch.full((1,), 0.5), x), x).grad.detach()
    assert (grad @ plane).square().sum() > 0.75 * grad.square().sum()  # a third, for a network that attends to none
