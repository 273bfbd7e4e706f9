"""Learning the log ratio of two densities from their draws, and the optimiser of such classifiers."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.nn.functional import softplus

from nsb._networks.network import Network
from nsb._util.draws import Draws


def make_optimiser(parameters: Iterable[Tensor], learning_rate: float) -> torch.optim.Optimizer:
    from pytorch_optimizer import SOAP  # slow to import, and a loaded bridge does not need it

    return SOAP(list(parameters), learning_rate, (0.9, 0.99), weight_decay=0.0, precondition_frequency=20)


def logistic_loss(logits: Tensor) -> Tensor:
    """Least where the logits are the log ratio of the first half's density to the second half's."""
    first, second = logits.chunk(2)
    return softplus(-first).mean() + softplus(second).mean()


def learn_ratio(network: Network, pair: Callable[[int], tuple[Draws, Draws]], updates: int, batch: int) -> None:
    """Train the network towards the log ratio of the two laws from which pair(n) draws."""
    rate, block = 5e-3, 16  # drawing has a fixed cost, so it is done for several updates at once
    optimiser = make_optimiser(network.parameters(), rate)
    with torch.enable_grad():
        for update in range(updates):
            if update % block == 0:
                draws = pair(block * batch)
            rows = slice(update % block * batch, (update % block + 1) * batch)
            optimiser.param_groups[0]["lr"] = rate * min((update + 1) / 10, 1 - update / updates)
            optimiser.zero_grad()
            logistic_loss(network(*Draws.join([each.at(rows) for each in draws]))).backward()
            optimiser.step()
    network.zero_grad()
