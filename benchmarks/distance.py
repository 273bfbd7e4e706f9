"""The energy distance as the benchmarks take it: over all pairs, in float64, and with a seeded noise floor."""

import torch
from torch import Tensor

from nsb._util.energy import energy_test

PERMUTATIONS = 500


def energy_distance(x: Tensor, y: Tensor) -> float:
    return energy_test(x.double(), y.double(), 1, torch.Generator())[0]


def noise_floor(x: Tensor, y: Tensor) -> float:
    return energy_test(x.double(), y.double(), PERMUTATIONS, torch.Generator().manual_seed(0))[1]
