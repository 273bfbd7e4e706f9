"""A problem as another sample of its particles might have posed it, by the Bayesian bootstrap.

Each particle's weight is multiplied by an exponential number. No row is repeated or lost, so none can sit on both sides
of a held-out split or look like a tie, and Kaplan–Meier's estimate stays defined wherever it was.
"""

from dataclasses import replace

import numpy as np
import torch

from nsb._problem.legs import shares_dead
from nsb._problem.marginals import Deaths, Law, Points, is_atomic
from nsb._problem.problem import Problem
from nsb._util.weights import are_counts, sizes_of, worth


class Resampled(Problem):
    """Laws stay as they are, and so do the killed mass and the shares alive where the user stated them."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        vars(self).update(vars(problem))
        census, self._rng = problem.census, rng
        starts = self._drawn(census.starts)
        survivors = self._drawn(census.survivors) if census.lasting is None else starts[census.lasting]
        # A few places with shares that are no counts are a law.
        if isinstance(self.starts, Points) and (are_counts(census.starts) or not is_atomic(self.starts)):
            self.starts = _weighted(self.starts, starts)
        self.survivors = self.survivors and _weighted(self.survivors, survivors)
        for_rows = {t: self._drawn(np.ones(len(getattr(each, "rows", ())))) for t, each in self.snapshots.items()}
        self.snapshots = {t: _weighted(each, for_rows[t]) for t, each in self.snapshots.items()}

        if isinstance(self.deaths, Points) and census.deaths is not None:
            self._redraw_deaths(census.deaths, starts)
        if self.prior.births != 0:
            if census.living_counted:
                living = for_rows | ({self.horizon: survivors} if len(survivors) else {})
                self.alive = {t: float(drawn.sum() / starts.sum()) for t, drawn in living.items()}
            return
        if self.deaths is None and census.counted and self.killed_mass and self.survivors is not None:
            self.killed_mass = 1 - self._share(survivors, census.survivors)
        if isinstance(self.deaths, Points) and self.observed.times:
            dead = shares_dead(self.deaths, list(self.alive))
            self.alive = {t: 1 - self.killed_mass * share for t, share in zip(self.alive, dead, strict=True)}
        else:
            self.alive = {t: max(share, 1 - self.killed_mass) for t, share in self.alive.items()}

    def _redraw_deaths(self, deaths: Deaths, starts: np.ndarray) -> None:
        census, stated, on_grid = self.census, self.killed_mass, deaths.cell is not None
        before = self.deaths
        if (lives := census.lives) is not None:
            drawn = self._drawn(lives.weights, on_grid, lives.sizes) if census.lasting is None else starts
            weights = lives._replace(weights=drawn).death_weights()
            self.killed_mass = min(float(weights.sum() / drawn.sum()), 1.0)
        else:
            given = np.ones(deaths.count) if deaths.weights is None else deaths.weights.numpy()
            weights = self._drawn(given, on_grid)
            if census.counted:  # a grid's draw keeps its total
                self.killed_mass = self._share(self._drawn(given) if on_grid else weights, given)
        self._take_deaths(deaths, torch.from_numpy(weights))
        if isinstance(before, Points) and isinstance(self.deaths, Points):
            self.deaths = _counted_as(self.deaths, before)
        if not census.counted:
            self.killed_mass = stated
        elif self.killed_mass > 1 - 1e-9 and self.prior.births == 0:
            self.killed_mass = 1.0

    def _drawn(self, weights: np.ndarray, on_grid: bool = False, sizes: np.ndarray | None = None) -> np.ndarray:
        """Each row sums the draws of its particles. The counts of a grid stay whole."""
        if on_grid and are_counts(weights):
            return self._rng.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
        sizes = sizes_of(weights) if sizes is None else sizes
        return weights / np.where(sizes > 0, sizes, 1) * self._rng.gamma(sizes)

    def _share(self, drawn: np.ndarray, given: np.ndarray) -> float:
        """That of some rows among all the starts. The other particles have no rows, so their total is drawn."""
        starts = self.census.starts
        if self.prior.births != 0:  # then they are no part of the starts
            return float(drawn.sum() / starts.sum())
        unit = starts.sum() / worth(starts)
        others = unit * self._rng.gamma(max(starts.sum() - given.sum(), 0) / unit)
        return float(drawn.sum() / (drawn.sum() + others))


def _weighted(marginal: Points | Law, weights: np.ndarray) -> Points | Law:
    if isinstance(marginal, Law):
        return marginal
    return _counted_as(marginal.weighted(torch.from_numpy(weights)), marginal)


def _counted_as(drawn: Points, given: Points) -> Points:
    """Rows that counted several particles each still do, though their weights are no longer whole."""
    return replace(drawn, count=given.count) if given.cell is None and given.count > len(given.rows) else drawn
