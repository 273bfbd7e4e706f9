"""Nearest neighbours, by comparing all pairs. No tree is faster in the dimensions of cells."""

import torch
from torch import Tensor

_PAIRS = 2**22  # at a time


def nearest(queries: Tensor, points: Tensor, count: int) -> Tensor:
    """For each query, the indices of so many points, or of all if they are fewer."""
    centre = points.mean(0)
    queries, points = (queries - centre).float(), (points - centre).float()
    halves, count = points.square().sum(1) / 2, min(count, len(points))
    blocks = queries.split(max(_PAIRS // len(points), 1))
    return torch.cat(
        [torch.addmm(halves, block, points.T, alpha=-1).topk(count, largest=False).indices for block in blocks]
    )
