"""Turning a finite sample into a law that a network cannot memorise.

A Gaussian mixture is fitted to the sample. A draw takes a data point, jitters its time, and moves its whitened
position w within its component to ρw + √(1 - ρ²)ξ. So ρ = 1 is the raw sample, ρ = 0 is the mixture, and every ρ
keeps the mixture's moments. The data choose the mixture, the time jitter and ρ.
"""

import math

import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from nsb._networks.density_ratio import learn_ratio, log_ratio
from nsb._networks.gaussians import Gaussians, affordable
from nsb._networks.network import Network, Shape
from nsb._process.clock import BINS
from nsb._util.draws import Draws, Sample

FEWEST = 50  # with fewer rows than this, nothing can be held out
_FIDELITIES = (0.0, 0.3, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 1.0)


class Smoothed:
    def __init__(self, sample: Sample, mixture: Gaussians, jitter: float, fidelity: float) -> None:
        self.sample, self.mixture, self.jitter, self.fidelity = sample, mixture, jitter, fidelity
        self.components = torch.multinomial(mixture.posterior(sample.rows).T, 1)[:, 0]

    def draw(self, n: int) -> Draws:
        rows = self.sample.pick(n)
        data, components = self.sample.rows.at(rows), self.components[rows]
        t = _reflect(data.t + self.jitter * torch.randn_like(data.t)) if self.jitter else data.t
        white = torch.randn_like(data.x).mul_(math.sqrt(1 - self.fidelity**2)) if self.fidelity < 1 else 0
        if self.fidelity:
            white = self.mixture.whiten(data, components).mul_(self.fidelity).add_(white)
        return self.mixture.place(t, components, torch.as_tensor(white))

    def sampling_error(self) -> float:
        """The KL that finiteness alone costs, from refitting to as many rows drawn from the mixture itself."""
        count, most = self.sample.worth, affordable(self.sample.rows.x.shape[1])
        rows = self.mixture.draw(self.sample.draw(min(count, most)).t)
        fresh = self.mixture.draw(self.sample.draw(4096).t)
        refit = self.mixture.copy().improve(rows, 3)
        error = float((self.mixture.log_prob(fresh) - refit.log_prob(fresh)).mean())
        return max(error, 0.0) * len(rows.t) / count


def is_plentiful(sample: Sample) -> bool:
    """Whether there are so many rows for each of a network's weights that smoothing would gain nothing."""
    dim = sample.rows.x.shape[1]
    return sample.worth >= 100_000 + 6 * dim * (dim + 200)


def smooth(sample: Sample, jitter: float) -> Smoothed:
    dim = sample.rows.x.shape[1]
    if len(sample) < FEWEST:
        return Smoothed(sample, Gaussians.fit(sample.some(FEWEST), 1), jitter, 0.7)
    kept, held = sample.split(min(len(sample) // 4, 50_000))
    mixture = Gaussians.choose(kept.some(affordable(dim)), held.some(affordable(dim) // 2))
    if len(kept) > affordable(dim):
        mixture.improve(kept.some(25 * affordable(dim)), 1)
    fidelity = _fidelity(Smoothed(kept, mixture, jitter, 1.0), held)
    if len(sample) <= 2 * affordable(dim):
        mixture.improve(sample.some(len(sample)), 5)
    return Smoothed(sample, mixture, jitter, fidelity)


def _fidelity(smoothed: Smoothed, held: Sample) -> float:
    """The least ρ at which the smoothed data are as real as held-out data, to a critic that knows the raw data.

    The critic learns to tell the raw data from the mixture. What it learns of the true law scores on held-out data
    too. What it memorises does not, and fades as ρ falls.
    """
    dim = held.rows.x.shape[1]
    critic = Network(Shape(dim, width=64, depth=2, experts=1, frames=dim, gain=1.0))

    def at(fidelity: float, n: int) -> Draws:
        smoothed.fidelity = fidelity
        return smoothed.draw(n)

    learn_ratio(critic, lambda n: (at(1.0, n), at(0.0, n)), updates=192, batch=512)
    real = log_ratio(critic, held.some(len(held))).sigmoid()
    scores = [log_ratio(critic, at(fidelity, 20_000)).sigmoid().mean() for fidelity in _FIDELITIES]
    error = real.std() * math.sqrt(1 / len(real) + 1 / 20_000)
    if real.mean() - scores[0] < 3 * error:
        return 0.0
    if real.mean() - scores[0] > 4 * error and scores[-1] < real.mean() + 2 * error:
        return 1.0
    return next((f for f, score in zip(_FIDELITIES, scores, strict=True) if score >= real.mean() - error), 1.0)


def time_shares(t: Tensor, weights: Tensor | None, jitter: float) -> Tensor:
    """The share of each bin of time, once jittered."""
    counts = torch.bincount((t * BINS).long().clamp(0, BINS - 1), weights, BINS).double()
    return torch.from_numpy(gaussian_filter1d((counts / counts.sum()).numpy(), jitter * BINS, mode="reflect"))


def time_jitter(sample: Sample) -> float:
    """The kernel width with the best held-out likelihood, by halves."""
    if len(sample) < FEWEST:
        return max(float(sample.rows.t.std(correction=0)) * len(sample) ** -0.2, 0.02)
    halves = sample.split(len(sample) // 2)
    raw = [time_shares(half.rows.t, half.weights, 1e-6) for half in halves]

    def score(jitter: float) -> float:
        smoothed = [time_shares(half.rows.t, half.weights, jitter) + 1e-3 / BINS for half in halves]
        return float(raw[0] @ smoothed[1].log() + raw[1] @ smoothed[0].log())

    return max((0.003 * 1.4**k for k in range(13)), key=score) * 2**-0.2


def _reflect(t: Tensor) -> Tensor:
    return 1 - (t.abs() % 2 - 1).abs()
