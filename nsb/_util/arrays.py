"""Users' numbers, arrays and data frames, checked and copied into CPU float64 tensors."""

import reprlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nsb._util.errors import InputError
from nsb._util.names import fold, positions


class Table(NamedTuple):
    """Rows of shape (n, d), and their column names if they came with any."""

    rows: Tensor
    names: tuple[str, ...] | None


def as_tensor(value: Any, name: str) -> Tensor:
    """Return a finite float64 copy that shares neither memory nor a graph with `value`."""
    try:
        tensor = _copy(value)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers, but got {reprlib.repr(value)} ({error})") from None
    finite = torch.from_numpy(np.asarray(np.isfinite(tensor.numpy())))  # torch's own test makes another copy
    require(finite, tensor, f"{name} must be finite")
    return tensor


def _copy(value: Any) -> Tensor:
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        value = torch.stack(list(value))
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"its type is {value.dtype}")
        return value.detach().to("cpu", torch.float64, copy=True).contiguous()
    if value is None:
        raise TypeError("it is missing")
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype.kind not in "biufO":  # numpy would turn dates into ticks and drop imaginary parts
        raise TypeError(f"its type is {array.dtype}")
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))


def require(holds: Tensor, values: Tensor, rule: str) -> None:
    """Raise unless `holds` is true everywhere, naming the first offending value and its index."""
    if not holds.all():
        index = (~holds).nonzero()[0].tolist()
        where = f" at index {index}" if index else ""
        raise InputError(f"{rule}, but got {values[tuple(index)].item():g}{where}")


def as_number(value: Any, name: str) -> float:
    tensor = as_tensor(value, name)
    if tensor.numel() != 1:
        raise InputError(f"{name} must be one number, but got shape {tuple(tensor.shape)}")
    return tensor.item()


def as_share(value: Any, name: str) -> float:
    share = as_number(value, name)
    if not 0 <= share <= 1 + 1e-6:  # a float32 sum of shares may overshoot
        raise InputError(f"{name} is the share of particles that die and must be between 0 and 1, but got {share:g}")
    return min(share, 1.0)


def as_vector(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.ndim > 1 and tensor.shape[1:] != (1,):
        raise InputError(f"{name} must have shape (n,), but got {tuple(tensor.shape)}")
    return tensor.reshape(-1)


def as_weights(value: Any, name: str, n: int) -> Tensor | None:
    if value is None:
        return None
    weights = as_vector(value, name)
    if len(weights) != n:
        raise InputError(f"{name} must have one value for each of the {n} rows, but got {len(weights)}")
    require(weights >= 0, weights, f"{name} must not be negative")
    return weights


def as_table(value: Any, name: str, wanted: Sequence[str] | None = None) -> Table:
    """Read rows. Of a data frame that has all the `wanted` columns, only those are read."""
    names = None
    if hasattr(value, "columns") and all(isinstance(column, str) for column in value.columns):
        names = tuple(value.columns)
        if len(set(names)) < len(names):
            raise InputError(f"{name} must have distinct column names, but got {list(names)}")
        if wanted and (order := positions(wanted, names)):
            names = tuple(names[i] for i in order)
            value = value[list(names)]
    rows = as_tensor(value, f"{name} (columns {list(names)})" if names else name)
    if rows.ndim == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or (len(rows) and not rows.shape[1]):
        raise InputError(f"{name} must have shape (n, d) or (n,), but got {tuple(rows.shape)}")
    return Table(rows, names or None)


def column_order(names: tuple[str, ...] | None, columns: Sequence[str], name: str) -> list[int] | None:
    """Find `columns` among `names`. None means that they share no name, so that positions must decide."""
    if names is None or not set(map(fold, names)) & set(map(fold, columns)):
        return None
    order = positions(columns, names)
    if order is None:
        raise InputError(f"{name} must have the columns {list(columns)}, but got {list(names)}")
    return order
