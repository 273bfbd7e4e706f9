"""Choosing the planes in which to look at the particles."""

from collections.abc import Sequence

import numpy as np

from nsb._plots.clouds import Axis, Plane

_QUANTILES = np.linspace(0.05, 0.95, 19)


def column_plane(
    time: Axis, names: Sequence[str], starts: np.ndarray, ends: np.ndarray, groups: Sequence[np.ndarray]
) -> Plane:
    """Time and the one column, or the two columns whose law changes most from the starts to the ends."""
    if len(names) == 1:
        return time, Axis.column(0, names, groups)
    change = abs(np.quantile(ends, _QUANTILES, axis=0) - np.quantile(starts, _QUANTILES, axis=0)).mean(0)
    first, second = sorted(np.argsort(-change / spread(np.concatenate([starts, ends])), kind="stable")[:2])
    return Axis.column(first, names, groups), Axis.column(second, names, groups)


def principal_plane(ends: np.ndarray, groups: Sequence[np.ndarray]) -> Plane:
    """The two leading principal axes of the standardised ends, where branches lie apart even if no column shows it."""
    centre, scale = ends.mean(0), spread(ends)
    standard = (ends - centre) / scale
    variances, directions = np.linalg.eigh(standard.T @ standard)
    first, second = (
        Axis.along(
            f"principal axis {k} ({variances[-k] / variances.sum():.0%})", directions[:, -k] / scale, centre, groups
        )
        for k in (1, 2)
    )
    return first, second


def spread(places: np.ndarray) -> np.ndarray:
    scale = (places - places[0]).std(0)  # exactly 0 for a constant column, however far from 0
    return np.where(scale > 0, scale, 1)
