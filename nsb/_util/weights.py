"""What weights mean. The readers use this, so it has no torch."""

import numpy as np

_ROUNDING = 1e-9


def are_counts(weights: np.ndarray) -> bool:
    return bool((abs(weights - weights.round()) <= _ROUNDING * weights).all())


def worth(weights: np.ndarray) -> float:
    """The number of independent particles behind rows with these weights.

    Whole numbers count that many particles. Any other weights are relative, and are worth their effective number of
    rows, (Σw)² / Σw² (Kish).
    """
    if are_counts(weights):
        return float(weights.sum())
    shares = weights / weights.sum()
    return 1 / float(shares @ shares)


def particles(weights: np.ndarray) -> np.ndarray:
    """The weights, scaled to sum to their `worth`."""
    return weights if are_counts(weights) else weights * (worth(weights) / weights.sum())
