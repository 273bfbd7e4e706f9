"""Values that are rounded, or all the same. No diffusion ends on a lattice, so training spreads them."""

from torch import Tensor

TIME_BLUR = 0.05  # the widest spread given to tied times, as a share of the last one


def tie_width(values: Tensor, widest: float) -> float:
    """Their spacing, up to the `widest`. It is 0 unless most of the values are tied."""
    some = values[:20_000]
    distinct = some.unique()
    if len(distinct) <= 1:
        return widest
    return 0.0 if len(distinct) > len(some) / 2 else min(float(distinct.diff().median()), widest)
