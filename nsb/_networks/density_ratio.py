"""Learning the log ratio of two densities from their draws, and the optimiser of such classifiers."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from nsb._networks.network import Network


def make_optimiser(parameters: Iterable[Tensor], learning_rate: float) -> torch.optim.Optimizer:
    from pytorch_optimizer import SOAP  # slow to import, and a loaded bridge does not need it

    return SOAP(list(parameters), learning_rate, (0.9, 0.99), weight_decay=0.0, precondition_frequency=20)


def logistic_loss(logits: Tensor) -> Tensor:
    """Least where the logits are the log ratio of the first half's density to the second half's."""
    first, second = logits.chunk(2)
    return softplus(-first).mean() + softplus(second).mean()


class Scored(NamedTuple):
    """Draws, and an earlier estimate of the log ratio at each."""

    t: Tensor
    x: Tensor
    odds: Tensor

    def at(self, rows: Tensor) -> "Scored":
        return Scored(*(each[rows] for each in self))

    @classmethod
    def join(cls, parts: list["Scored"]) -> "Scored":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


def learn_ratio(network: Network, first: Scored, second: Scored, updates: int, batch: int) -> None:
    """Train the network towards what the `odds` lack of the log ratio of two laws. Their rows have the same times."""
    rate = 5e-3
    optimiser = make_optimiser(network.parameters(), rate)
    with torch.enable_grad():
        for update in range(updates):
            rows = torch.randint(len(first.t), (batch,), device=first.t.device)
            t, x, odds = Scored.join([first.at(rows), second.at(rows)])
            optimiser.param_groups[0]["lr"] = rate * min((update + 1) / 10, 1 - update / updates)
            optimiser.zero_grad()
            logistic_loss(odds + network(t, x)).backward()
            optimiser.step()
    network.zero_grad()
