"""The closed-form family, with lives that leave view before they end."""

import numpy as np
from scipy.optimize import brentq

import nsb
from nsb._exact.mixture import Mixture


class Censored(Mixture):
    """Each life leaves view at an independent exponential time, at the rate that cuts the share `lost` short."""

    samples = 200_000

    def __init__(self, dim, lost):
        super().__init__(dim)
        self.lost = lost

    def problem(self, samples=None, seed=0):
        n, rng = samples or self.samples, np.random.default_rng((seed, 1))
        whole = super().problem(n, seed)
        rows, dies = whole.deaths.rows.numpy(), rng.random(n) < self.killed_mass
        ends = np.where(dies, rows[:, 0], 1.0)
        rate = brentq(lambda rate: 1 - np.exp(-rate * ends).mean() - self.lost, 0, 100)
        leaves = rng.exponential(1 / rate, n)
        seen = dies & (ends <= leaves)
        deaths = nsb.Deaths(rows[seen, 0], rows[seen, 1:], censored=np.minimum(leaves, 1.0)[~seen])
        return nsb.Problem(self.prior, whole.starts.rows, deaths)
