"""Random streams that depend only on their keys, and leave the caller's generators alone."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


@contextmanager
def private_randomness(key: int = 0) -> Iterator[None]:
    """Make the block repeatable, and leave the caller's generators as they were."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(key)
            np.random.seed(key)
            random.seed(key)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def stream(seed: int, purpose: str, *counters: int) -> Iterator[None]:
    """Seed the global generators for one block, since users' laws draw from them.

    A round's stream depends only on the seed, the round and the rank, so resuming needs no other random state.
    """
    key = np.random.SeedSequence([seed % 2**64, int.from_bytes(purpose.encode()), *counters]).generate_state(1)[0]
    with private_randomness(int(key)):
        yield


def normal(*shape: int, like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Standard normal draws. They come from a CPU generator, so a seed means the same on every device."""
    return torch.randn(shape, dtype=like.dtype, generator=generator).to(like.device)


def uniform(*shape: int, like: Tensor) -> Tensor:
    return torch.rand(shape, dtype=like.dtype).to(like.device)


def resample(weights: Tensor, n: int) -> Tensor:
    """Indices of n draws in proportion to `weights`, stratified to lower their variance, in random order."""
    total = weights.flatten().cpu().double().cumsum(0)
    points = (torch.randperm(n) + torch.rand(n, dtype=torch.float64)) * (total[-1] / n)
    return torch.searchsorted(total, points, right=True).clamp(max=len(total) - 1).to(weights.device)
