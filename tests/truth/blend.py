"""Laws with both a density and an exact sampler, written by the chain rule."""

import numpy as np


class Blend:
    """A mixture of parts (share, first, second, ...) that have one scipy law for each column.

    A law may be a function of the columns before it: (1, norm(), lambda x: norm(x**2)) is a parabola.
    """

    def __init__(self, *parts):
        self.shares = np.array([part[0] for part in parts]) / sum(part[0] for part in parts)
        self.parts = [part[1:] for part in parts]

    def __call__(self, *columns):
        total = 0.0
        for density, laws in zip(self.shares, self.parts, strict=True):
            for i, law in enumerate(laws):
                density = density * _given(law, columns[:i]).pdf(columns[i])
            total = total + density
        return total

    def draw(self, n, rng):
        blocks = []
        for count, laws in zip(rng.multinomial(n, self.shares), self.parts, strict=True):
            columns = []
            for law in laws:
                columns.append(_given(law, columns).rvs(size=count, random_state=rng))
            blocks.append(np.column_stack(columns))
        return rng.permutation(np.concatenate(blocks))


def _given(law, columns):
    return law if hasattr(law, "pdf") else law(*columns)
