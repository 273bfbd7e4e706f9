"""Turning a finite sample into a law that a network cannot memorise.

A Gaussian mixture is fitted to the sample. A draw takes a data point, jitters its time, and moves its whitened
position w within its component to ρw + √(1 - ρ²)ξ. So ρ = 1 is the raw sample, ρ = 0 is the mixture, and every ρ
keeps the mixture's moments. ρ has one value along the planes in which the data have a shape of their own, and another
across them, so that noise can be forgotten while thin structure is kept. The data choose all of these.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from nsb._networks.gaussians import Gaussians, affordable
from nsb._networks.pursuit import find_planes
from nsb._networks.two_sample import Critic, compare
from nsb._process.clock import BINS
from nsb._util.draws import Draws, Sample

FEWEST = 50  # with fewer rows than this, nothing can be held out
_FIDELITIES = (0.0, 0.3, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997, 1.0)
_EFFORT = 0.3  # of the critic
_SURVEYED = 24_000  # rows
_SCORED = 10_000
_CURVED = 0.05  # nats
_FEW = 8  # components, as many as a network has experts for them
_STRONG = 50.0  # five times what chance gives a plane


@dataclass(frozen=True)
class Structure:
    """The Gaussian mixture that fits a law best, and what it misses."""

    mixture: Gaussians
    misfit: float = 0.0  # a lower bound on KL(law ‖ mixture), or 0 if a critic finds none
    planes: Tensor | None = None  # (count, 2, d): the weights on x that give unit coordinates in each
    strengths: Tensor | None = None

    @property
    def curved(self) -> bool:
        return self.misfit > _CURVED or self.mixture.size > _FEW

    @property
    def variance(self) -> float:
        """Within a component, as a geometric mean over components and directions."""
        log_deviations = self.mixture.roots.diagonal(dim1=1, dim2=2).log().mean(1)
        return float((2 * log_deviations @ self.mixture.log_shares.exp()).exp())

    def thickness(self, unit: Tensor) -> float:
        """The deviation in a component's thinnest direction, in `unit`s of each coordinate, as a geometric mean."""
        thinnest = torch.linalg.svdvals(self.mixture.roots / unit[:, None])[:, -1]
        return float((thinnest.log() @ self.mixture.log_shares.exp()).exp())


@dataclass(frozen=True)
class Smoothed:
    sample: Sample
    components: Tensor  # of each row
    structure: Structure
    jitter: float
    along: float = 1.0  # ρ in the structure's planes
    across: float = 1.0  # ρ in all other directions

    @classmethod
    def of(cls, sample: Sample, structure: Structure, jitter: float) -> "Smoothed":
        return cls(sample, torch.multinomial(structure.mixture.posterior(sample.rows).T, 1)[:, 0], structure, jitter)

    def draw(self, n: int) -> Draws:
        rows, mixture = self.sample.pick(n), self.structure.mixture
        data, components = self.sample.rows.at(rows), self.components[rows]
        t = jittered(data.t, self.jitter) if self.jitter else data.t
        fresh = torch.randn_like(data.x)
        if not self.along and not self.across:
            return mixture.place(t, components, fresh)
        own = mixture.whiten(data, components)
        white = _blur(own, fresh, self.across)
        if self._bases is not None and self.along != self.across:
            change = _blur(own, fresh, self.along) - white
            for component, basis in enumerate(self._bases):
                members = (components == component).nonzero()[:, 0]
                white.index_add_(0, members, change[members] @ basis @ basis.T)
        return mixture.place(t, components, white)

    @cached_property
    def _bases(self) -> Tensor | None:
        """For each component, orthonormal columns that span the planes in its whitened coordinates."""
        planes = self.structure.planes
        return None if planes is None else torch.linalg.qr(self.structure.mixture.roots.mT @ planes.flatten(0, 1).T).Q

    def sampling_error(self) -> float:
        """The KL that finiteness alone costs, from refitting to as many rows drawn from the mixture itself."""
        count, most, mixture = self.sample.worth, affordable(self.sample.rows.x.shape[1]), self.structure.mixture
        rows = mixture.draw(self.sample.draw(min(count, most)).t)
        fresh = mixture.draw(self.sample.draw(4096).t)
        refit = mixture.copy().improve(rows, 3)
        error = float((mixture.log_prob(fresh) - refit.log_prob(fresh)).mean())
        return max(error, 0.0) * len(rows.t) / count


def is_plentiful(sample: Sample) -> bool:
    """Whether there are so many rows for each of a network's weights that smoothing would gain nothing."""
    dim = sample.rows.x.shape[1]
    return sample.worth >= 100_000 + 6 * dim * (dim + 200)


def smooth(sample: Sample, jitter: float) -> Smoothed:
    """Each ρ is the least at which the smoothed data are as real as held-out data, to a critic that knows the raw data.

    The critic learns to tell the raw data from the mixture. What it learns of the true law scores on held-out data
    too. What it memorises does not, and fades as ρ falls.
    """
    if len(sample) < FEWEST:
        structure = Structure(Gaussians.fit(sample.some(FEWEST), 1))
        return replace(Smoothed.of(sample, structure, jitter), along=0.7, across=0.7)
    kept, held = sample.split(min(len(sample) // 4, 50_000))
    structure, critic = survey(kept, held, jitter)
    along = across = 0.0
    if structure.misfit:
        raw, real = Smoothed.of(kept, structure, jitter), critic(held.some(_SCORED)).sigmoid()
        wanted = real.mean() - real.std() * math.sqrt(1 / len(real) + 1 / _SCORED)

        def is_real(along: float, across: float) -> bool:
            return bool(critic(replace(raw, along=along, across=across).draw(_SCORED)).sigmoid().mean() >= wanted)

        along = across = _least(lambda rho: is_real(1.0, rho), 0.0)
        if structure.planes is not None:
            along = _least(lambda rho: is_real(rho, across), across)
    if len(sample) <= 2 * affordable(sample.rows.x.shape[1]):
        structure.mixture.improve(sample.some(len(sample)), 5)
    return replace(Smoothed.of(sample, structure, jitter), along=along, across=across)


def survey(kept: Sample, held: Sample, jitter: float) -> tuple[Structure, Critic]:
    """Fit the mixture, and a critic that tells the rows from it."""
    dim = kept.rows.x.shape[1]
    mixture = Gaussians.choose(kept.some(affordable(dim)), held.some(affordable(dim) // 2))
    if len(kept) > affordable(dim):
        mixture.improve(kept.some(25 * affordable(dim)), 1)
    drawn = replace(Smoothed.of(kept, Structure(mixture), jitter), along=0.0, across=0.0).draw(_SURVEYED)
    fitted, checked = kept.some(_SURVEYED), held.some(_SCORED)
    found = compare(drawn, fitted, checked, _EFFORT)
    structure, critic = Structure(mixture, found.kl if found.kl > 2.5 * found.kl_error else 0.0), found.critic
    if structure.misfit and dim > 2:
        axes, strengths = find_planes([critic.whiten(fitted)], [critic.whiten(checked)], critic.whitener, 1.0)
        if (strong := strengths > _STRONG).any():
            planes = axes[strong].mT @ critic.whitener[1:, 1:]
            structure = replace(structure, planes=planes, strengths=strengths[strong])
    return structure, critic


def _blur(own: Tensor, fresh: Tensor, rho: float) -> Tensor:
    return torch.add(rho * own, fresh, alpha=math.sqrt(1 - rho**2))


def _least(suffices: Callable[[float], bool], floor: float) -> float:
    return _FIDELITIES[bisect_left(_FIDELITIES, True, _FIDELITIES.index(floor), len(_FIDELITIES) - 1, key=suffices)]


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


def jittered(t: Tensor, jitter: float) -> Tensor:
    """Reflected at both ends."""
    return 1 - ((t + jitter * torch.randn_like(t)).abs() % 2 - 1).abs()
