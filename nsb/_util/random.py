"""Random streams that depend only on their keys, and leave the caller's generators alone."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


@contextmanager
def private_randomness(key: int = 0) -> Iterator[None]:
    """Make the block repeatable on the CPU and on every accelerator, and leave the caller's generators alone."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    generators = torch.cuda.default_generators if torch.cuda.is_initialized() else ()  # one for each GPU
    states = [each.get_state() for each in generators]
    mps_state = torch.mps.get_rng_state() if torch.mps.is_available() else None
    try:
        with torch.random.fork_rng(devices=[]):
            for each in (torch.default_generator, *generators):
                each.manual_seed(key)
            if mps_state is not None:
                torch.mps.manual_seed(key)
            np.random.seed(key)
            random.seed(key)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        for each, state in zip(generators, states, strict=True):
            each.set_state(state)
        if mps_state is not None:
            torch.mps.set_rng_state(mps_state)


@contextmanager
def stream(seed: int, purpose: str, *counters: int) -> Iterator[None]:
    """Seed the global generators for one block, since users' laws draw from them.

    A round's stream depends only on the seed, the round and the rank, so resuming needs no other random state.
    """
    key = np.random.SeedSequence([seed % 2**64, int.from_bytes(purpose.encode()), *counters]).generate_state(1)[0]
    with private_randomness(int(key)):
        yield


def resample(weights: Tensor, n: int) -> Tensor:
    """Indices of n draws in proportion to `weights`, stratified to lower their variance, in random order."""
    total = weights.flatten().cumsum(0, dtype=torch.float64 if weights.is_cpu else weights.dtype)
    points = torch.randperm(n, device=total.device) + torch.rand(n, dtype=total.dtype, device=total.device)
    return torch.searchsorted(total, points * (total[-1] / n), right=True).clamp(max=len(total) - 1)
