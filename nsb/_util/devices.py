"""Calling users' functions in the precision and on the device in which they were written."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nsb._util.errors import InputError

Placement = tuple[torch.device, torch.dtype]

CPU = torch.device("cpu")
_MISMATCH = re.compile(r"dtype|double|float|device", re.IGNORECASE)  # torch has no error class for these
_DEVICE = re.compile(r"\b(?:cuda|mps|xpu|meta)(?::\d+)?\b")


def checked_device(device: Any) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"device must be one that torch can use, but got {device!r} ({cause})") from error


def float64_device(device: torch.device) -> torch.device:
    """This device, or the CPU if it has no float64, as Apple's MPS has none."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        return CPU
    return device


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep CUDA's products in true float32, whatever the caller has allowed for the sake of speed."""
    flags = torch.backends.cuda.matmul
    name, exact = ("fp32_precision", "ieee") if hasattr(flags, "fp32_precision") else ("allow_tf32", False)
    allowed = getattr(flags, name)
    setattr(flags, name, exact)
    try:
        yield
    finally:
        setattr(flags, name, allowed)


class Float64:
    """A user's function that takes tensors on any device, and gives float64 results on that device.

    The function may hold tensors of its own, in float32 or on one device. If torch complains of such a mismatch, the
    inputs are converted until it stops, and that placement is remembered.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.placements: dict[torch.device, Placement] = {}

    def __call__(self, *inputs: Tensor) -> Tensor:
        result, home = self._result(inputs), inputs[-1].device
        if isinstance(result, np.ndarray):
            result = result.copy()  # torch refuses a view that runs backward
        if not isinstance(result, Tensor):
            result = torch.tensor(result, dtype=torch.float64)
        return result.to(home).double()  # in this order, since the function's device may have no float64

    def _result(self, inputs: tuple[Tensor, ...]) -> Any:
        home, dtypes, errors = inputs[-1].device, (inputs[-1].dtype, torch.float32), []
        placements = [self.placements.get(home, (home, dtypes[0]))]
        for device, dtype in placements:  # which grow with each complaint
            try:
                result = self.function(*(each.to(dtype).to(device) for each in inputs))
            except (RuntimeError, TypeError) as error:
                if not _MISMATCH.search(str(error)) or "out of memory" in str(error):
                    raise
                errors.append(error)
                devices = map(torch.device, [str(home), "cpu", *_DEVICE.findall(str(error).lower())])
                placements += [each for each in dict.fromkeys(product(devices, dtypes)) if each not in placements]
            else:
                self.placements[home] = device, dtype
                return result
        raise errors[0]
