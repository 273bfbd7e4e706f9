"""What weights mean: whole numbers count particles, and any others are relative. It has no torch, for the readers."""

import numpy as np

_ROUNDING = 1e-9


def are_counts(weights: np.ndarray) -> bool:
    return bool((abs(weights - weights.round()) <= _ROUNDING * weights).all())


def sizes_of(weights: np.ndarray) -> np.ndarray:
    """How many particles each row stands for."""
    return weights if are_counts(weights) else (weights > 0).astype(float)


def worth(weights: np.ndarray, sizes: np.ndarray | None = None) -> float:
    """The number of independent particles behind some rows: the sum of counts, or else Kish's (Σw)² / Σw².

    Give the rows' `sizes` if their weights are no longer those that were stated, as after pooling or rescaling.
    """
    sizes = sizes_of(weights) if sizes is None else sizes
    if (sizes == weights).all():
        return float(weights.sum())
    shares = weights / weights.sum()
    return 1 / float((shares[sizes > 0] ** 2 / sizes[sizes > 0]).sum())
