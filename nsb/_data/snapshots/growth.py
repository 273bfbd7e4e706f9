"""What a time course says of births: by the numbers alive, and by a column of prior rates."""

from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from nsb._data.snapshots.course import Rates
from nsb._problem.shares import Shares
from nsb._util.errors import InputError

_MOST_GROWTH = 20.0  # of the logarithm of the population, by the rates alone
_PERCENTAGE = 10.0  # times the start, at the first time that is stated


def prior_rates(places: dict[float, np.ndarray], values: dict[float, np.ndarray]) -> Rates:
    """From one snapshot to the next, each row is expected to grow by the factor exp(rate × time)."""
    logs = np.cumsum(
        [logsumexp(values[early] * (late - early), b=1 / len(values[early])) for early, late in pairwise(values)]
    )
    if abs(logs).max() > _MOST_GROWTH:
        raise InputError(
            f"problem.growth would change the population by the factor exp({logs[abs(logs).argmax()]:.3g}); it must "
            "hold births less deaths for each unit of time, which is log(factor) / time for a factor of growth"
        )
    expected = dict(zip(list(values)[1:], np.exp(logs).tolist(), strict=True))
    return Rates(np.concatenate(list(places.values())), np.concatenate(list(values.values())), expected)


def percentage_warning(shares: Shares) -> list[str]:
    """If they leap at once, and then only fall."""
    stated = list(shares.stated.values())
    if len(stated) < 2 or stated[0] < _PERCENTAGE or stated != sorted(stated, reverse=True):
        return []
    return [
        f"Warning: problem.alive says that the population grows {stated[0]:g}-fold, and then falls; if these are "
        f"counts or percentages, give that of the first snapshot, {shares.clock.name(0)}, too."
    ]
