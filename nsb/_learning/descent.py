"""Gradient descent that stops when tracks which it does not train on stop gaining."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from nsb._learning.records import FOLDS
from nsb._problem.learned import Committee

_CHECK_EVERY = 20
_PATIENCE = 5  # checks without a gain
_MEMORY = 0.95  # of the running mean of the weights, which is what is checked and kept
_DECAY = 0.03


def new_committee(dim: int, width: int, outputs: int) -> Committee:
    """One member for each fold. All give 0 at first, and each hidden unit watches mostly one of the inputs."""
    watched = torch.eye(1 + dim)[torch.arange(FOLDS * width).view(FOLDS, width) % (1 + dim)].mT
    return Committee(
        0.2 * torch.randn(FOLDS, 1 + dim, width) / (1 + dim) ** 0.5 + 2 * watched * torch.randn(FOLDS, 1, width).sign(),
        torch.randn(FOLDS, 1, width),
        torch.zeros(FOLDS, width, outputs),
        torch.zeros(FOLDS, 1, outputs),
        torch.zeros(FOLDS, 1 + dim, outputs),
    )


def descend(
    start: Sequence[Tensor],
    loss: Callable[[Sequence[Tensor]], Tensor],
    check: Callable[[Sequence[Tensor]], Tensor],
    learning_rate: float,
    most: int,
) -> list[Tensor]:
    """The weights with the lowest `check` in at most `most` steps down `loss`. They may be those of the start."""
    weights = [each.clone().requires_grad_() for each in start]
    optimiser = torch.optim.AdamW(weights, learning_rate, weight_decay=_DECAY, fused=True)
    best, mean = list(start), list(start)
    lowest, waited = float(check(best)), 0
    for step in range(1, most + 1):
        optimiser.zero_grad()
        loss(weights).backward()
        optimiser.step()
        mean = [torch.lerp(new.detach(), old, _MEMORY) for old, new in zip(mean, weights, strict=True)]
        if step % _CHECK_EVERY == 0:
            value = float(check(mean))
            best, lowest, waited = (mean, value, 0) if value < lowest else (best, lowest, waited + 1)
            if waited == _PATIENCE:
                break
    return best
