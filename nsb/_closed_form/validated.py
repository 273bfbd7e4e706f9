"""Mixtures whose size is chosen on held-out rows.

Where parameters are many beside the rows, Akaike's corrected price is a guess on the safe side. Real cells repay twice
the components that it allows, by over a nat for each.
"""

import math

from torch import Tensor

from nsb._closed_form.mixture import GROWTH, Mixture, Slices

_HELD = 5  # one row in so many
_SURE = 2.0  # standard errors


def validated_mixture(rows: Slices, rival: Mixture, most: int) -> Mixture:
    """Add components to the `rival`'s number for as long as that surely gains. The rows are in a random order."""
    held_out, fitted = (Slices(rows.basis, y) for y in rows.y.tensor_split([rows.y.shape[2] // _HELD], 2))

    def scores(size: int) -> Tensor:
        return Mixture.fit(fitted, size).log_prob(held_out)

    size, record = rival.size, scores(rival.size)
    while (larger := math.ceil(GROWTH * size)) <= most:
        gains = (found := scores(larger)) - record
        if gains.mean() < _SURE * gains.std() / math.sqrt(len(gains)):
            break
        size, record = larger, found
    if size == rival.size:
        return rival
    mixture = Mixture.fit(rows, size)
    return mixture.improve(rows, mixture.posterior(rows))
