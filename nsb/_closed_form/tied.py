"""Mixtures whose components share one variance, for ends that lie around very many points.

In many dimensions the variances are half of a component's price. With that saved, the rows afford far more components.
"""

import torch
from torch import Tensor

from nsb._closed_form.mixture import Mixture, Slices, powers

_STEPS = 10  # of expectation-maximisation
_TRIED = 6  # rows, for each new centre
_CHUNK = 2048  # rows at a time
_PRIOR_ROWS = 0.1  # that each component has at the common mean, so that an empty one stays defined


def tied_mixture(rows: Slices, rival: Mixture, most: int) -> Mixture:
    """Double the `rival`'s number of components for as long as that wins by Akaike's criterion. Rows have one time."""
    best, record = rival, _merit(rival, rows)
    seeds = _Seeds(rows.y[0].T.contiguous())
    size = rival.size
    while size < most:
        size = min(2 * size, most)
        candidate = _fit(rows, seeds.first(size))
        if (merit := _merit(candidate, rows)) <= record:
            break
        best, record = candidate, merit
    return best


def _merit(mixture: Mixture, rows: Slices) -> float:
    return sum(float(mixture.log_prob(each).double().sum()) for each in _chunks(rows)) - mixture.freedom


def _chunks(rows: Slices) -> list[Slices]:
    return [Slices(rows.basis, each) for each in rows.y.split(_CHUNK, 2)]


class _Seeds:
    """Centres by greedy k-means++, each found when it is first asked for."""

    def __init__(self, y: Tensor) -> None:
        self.y = y
        self.squares = y.square().sum(1)
        self.nearest = (y - y.mean(0)).square().sum(1)  # each row's squared distance from the centres so far
        self.found: list[Tensor] = []

    def first(self, count: int) -> Tensor:
        while len(self.found) < count:
            tried = torch.multinomial(self.nearest.square() + 1e-30, _TRIED)
            distances = torch.addmm(self.squares[tried, None] + self.squares, self.y[tried], self.y.T, alpha=-2)
            outcomes = distances.clamp_min_(0).clamp_max_(self.nearest)
            chosen = outcomes.sum(1).argmin()
            self.nearest = outcomes[chosen]
            self.found.append(self.y[tried[chosen]])
        return torch.stack(self.found[:count])


def _fit(rows: Slices, centres: Tensor) -> Mixture:
    size, dim = centres.shape
    mixture = Mixture(1, size, dim).to(centres.device)
    mixture.kept[0, 2] = 0  # no component has a variance of its own
    log_share, mean, log_variance = mixture.table[0].split([1, dim, dim], 1)
    common = rows.y[0].mean(1)
    mean[:] = centres
    log_variance[:] = (rows.y[0].var(1).mean() / size).log()  # so narrow that the first step is one of k-means
    for _ in range(_STEPS):
        sums = torch.stack([mixture.posterior(each)[0] @ powers(each.y)[0].T for each in _chunks(rows)]).sum(0)
        counts, firsts, halves = sums.split([1, dim, dim], 1)
        log_share[:] = (counts + _PRIOR_ROWS).log()
        mean[:] = (firsts + _PRIOR_ROWS * common) / (counts + _PRIOR_ROWS)
        scatter = (counts * mean.square() - 2 * (mean * firsts + halves)).sum(0)
        log_variance[:] = (scatter.clamp_min(1e-6) / (counts.sum() - size)).log()
    return mixture
