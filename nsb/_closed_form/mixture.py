"""Mixtures of Gaussians with diagonal covariances that move with time, fitted by expectation-maximisation."""

import math
import warnings
from typing import NamedTuple, Self

import torch
from scipy.cluster.vq import kmeans2, vq
from torch import Tensor, nn

TERMS = 4  # polynomials of the time, at most
GROWTH = 1.45  # from one size that is tried to the next
_STEPS, _MOMENTUM = 20, 0.85
_CROWDING = 4.0  # raises the price of a parameter as they grow many beside the rows
_LEAST_LOG_SHARE = -30.0  # smaller shares breed denormal numbers, which slow every product that they enter
_FARTHEST = 20.0  # a log variance, which a polynomial passes only at times when its component has no rows
_ALIKE = 0.02  # the variance of the components' standardised means, up to which a direction has no shape
_PRIOR_ROWS = 2.0  # that each component borrows from the others, so that none collapses on a row


class Moments(NamedTuple):
    """Of k components in s coordinates, at any number of times."""

    log_share: Tensor  # (..., k)
    mean: Tensor  # (..., k, s)
    variance: Tensor  # (..., k, s)

    def forms(self) -> Tensor:
        """Each component's weighted log density, as coefficients of (1, y, −y²/2), of shape (..., k, 1 + 2s)."""
        slope = self.mean / self.variance
        height = self.log_share - (self.mean * slope + (2 * math.pi * self.variance).log()).sum(-1) / 2
        return torch.cat([height[..., None], slope, 1 / self.variance], -1)


class Slices(NamedTuple):
    """Rows in g slices of n, each slice at one time."""

    basis: Tensor  # (g, terms): polynomials of the time
    y: Tensor  # (g, s, n)

    def along(self, axes: Tensor) -> "Slices":
        return Slices(self.basis, axes.T @ self.y)

    def to(self, device: torch.device) -> "Slices":
        return Slices(self.basis.to(device), self.y.to(device))


def hermite(t: Tensor, span: Tensor) -> Tensor:
    """Polynomials that are orthonormal for Gaussian times of the mean span[0] and the deviation span[1].

    They stand still before span[2] and after span[3], where no data hold them.
    """
    z = (t.clamp(span[2], span[3]) - span[0]) / span[1]
    return torch.stack([torch.ones_like(z), z, (z * z - 1) / math.sqrt(2), z * (z * z - 3) / math.sqrt(6)], -1)


def powers(y: Tensor) -> Tensor:
    """(1, y, −y²/2), from shape (..., s, n) to (..., 1 + 2s, n)."""
    return torch.cat([torch.ones_like(y[..., :1, :]), y, y.square() / -2], -2)


def soft_maximum(logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """log Σₖ exp(logits) for shape (..., k, n), which is overwritten, then its terms and their sum, up to a factor."""
    top = logits.detach().amax(-2, keepdim=True)
    terms = logits.sub_(top).clamp_min_(_LEAST_LOG_SHARE).exp_()
    total = terms.sum(-2, keepdim=True)
    return total.log() + top, terms, total


class Mixture(nn.Module):
    """A law of y given t. Each component's log share, means and log variances are polynomials of the time."""

    table: Tensor
    kept: Tensor  # (terms, 3): how much of each degree is signal, in the shares, the means and the variances

    def __init__(self, terms: int, size: int, dim: int) -> None:
        super().__init__()
        self.terms, self.size, self.dim = terms, size, dim
        self.register_buffer("table", torch.zeros(terms, size, 1 + 2 * dim, dtype=torch.float32))
        self.register_buffer("kept", torch.ones(terms, 3, dtype=torch.float32))

    @property
    def signal(self) -> Tensor:
        """`kept`, for each term and each column of the table."""
        share, mean, variance = self.kept.split(1, 1)
        return torch.cat([share, mean.expand(-1, self.dim), variance.expand(-1, self.dim)], 1)

    @property
    def freedom(self) -> float:
        """The number of parameters that the rows had to fix."""
        return self.size * float(self.signal.sum())

    def merit(self, rows: Slices, others: int) -> float:
        """The log likelihood of its own rows, less Akaike's price for the parameters, as corrected for few rows.

        A search among `others` more coordinates finds some shape by chance, so a shape pays twice for its angles.
        """
        found, count = self.log_prob(rows).double(), self.freedom + 2 * (self.size > 1) * self.dim * others
        return float(found.sum()) - count * (1 + _CROWDING * self.freedom / len(found))

    def moments(self, basis: Tensor) -> Moments:
        values = torch.tensordot(basis[..., : self.terms], self.table, 1)
        share, mean, log_variance = values.split([1, self.dim, self.dim], -1)
        return Moments(share[..., 0].log_softmax(-1), mean, log_variance.clamp(-_FARTHEST, _FARTHEST).exp())

    def shaped(self, axes: Tensor, span: Tensor) -> Tensor:
        """Orthonormal columns for the part of y = x @ axes in which the components differ, by their means or variances.

        A few components in many dimensions are alike in most directions, and one is alike in all. Where they differ in
        most, all are kept: a few more directions cost a network little, and a prior that is not linear may need them.
        """
        log_share, mean, variance = self.moments(hermite(span[0] + span[1] * torch.arange(-1, 2).to(span), span))
        share = log_share.exp()[..., None]

        def centred(values: Tensor) -> Tensor:
            return values - (share * values).sum(1, keepdim=True)

        deviation = (share * variance).sum(1).mean(0).sqrt()
        apart = (share.sqrt() * centred(mean) / deviation).flatten(0, 1)
        unlike = (share * centred(variance.log()).square()).sum((0, 1)) / 2
        sizes, directions = torch.linalg.eigh((apart.T @ apart + unlike.diag()) / len(share))
        kept = sizes > _ALIKE
        return torch.linalg.qr(axes if 2 * kept.sum() > self.dim else axes / deviation @ directions[:, kept]).Q

    def log_prob(self, rows: Slices) -> Tensor:
        return soft_maximum(self.moments(rows.basis).forms() @ powers(rows.y))[0].flatten()

    def posterior(self, rows: Slices) -> Tensor:
        """The chance of each component, of shape (g, k, n)."""
        _, terms, total = soft_maximum(self.moments(rows.basis).forms() @ powers(rows.y))
        return terms.div_(total)

    def draw(self, basis: Tensor) -> Tensor:
        """One draw at each of n times, of shape (n, s)."""
        basis = basis[:, : self.terms]
        chosen = torch.multinomial((basis @ self.table[..., 0]).softmax(1), 1)[:, 0]
        mean, log_variance = (self.table[:, chosen, 1:] * basis.T[..., None]).sum(0).chunk(2, 1)
        return mean + (log_variance / 2).exp() * torch.randn_like(mean)

    def improve(self, rows: Slices, shares: Tensor) -> Self:
        """Begin from these `shares` of each row in each component.

        Many components overlap, and then plain steps crawl. So all but the first and last few steps carry momentum.
        """
        features, last = powers(rows.y).mT, self.table
        steps = _STEPS + min(self.size // 2, _STEPS // 2) if self.size > 1 else 8
        momentum = min(max(1 - 4 / self.size, 0), _MOMENTUM)
        for step in range(steps):
            self._maximise(rows.basis[:, : self.terms], (self.posterior(rows) if step else shares) @ features, not step)
            move, last = self.table - last, self.table.clone()
            if 3 <= step < steps - 3:
                self.table += momentum * move
        return self

    def _maximise(self, basis: Tensor, sums: Tensor, first: bool) -> None:
        """One step of Fisher's scoring. Each degree is then shrunk by the share of it that is noise (James–Stein)."""
        rows, firsts, seconds = sums.split([1, self.dim, self.dim], -1)
        borrowed, (share, mean, spread) = _PRIOR_ROWS / len(basis), self.table.split([1, self.dim, self.dim], -1)
        ridge = _PRIOR_ROWS * torch.eye(self.terms).to(basis)
        root = torch.linalg.cholesky(torch.einsum("gk,gi,gj->kij", rows[..., 0], basis, basis) + ridge)

        def score(part: Tensor, excess: Tensor, unit: Tensor | float, most: float) -> Tensor:
            step = torch.cholesky_solve(torch.einsum("gi,gks->kis", basis, excess), root).clamp(-most, most)
            z = root.mT @ (part.transpose(0, 1) + step)
            kept = (1 - 1 / (z / unit).square().mean((0, 2))).clamp_min(0)
            kept[0] = 1
            part.copy_(torch.linalg.solve_triangular(root.mT, z * kept[:, None], upper=True).transpose(0, 1))
            return kept

        def squares() -> Tensor:
            centres = torch.tensordot(basis, mean, 1)
            found = (rows * centres.square() - 2 * (centres * firsts + seconds)).clamp_min(0)
            return found + borrowed * (found.sum((0, 1)) + 1 / rows.sum()) / rows.sum()

        if first:
            share[0], mean[0] = (rows + borrowed).sum(0).log(), firsts.sum(0) / (rows.sum(0) + 1e-6)
            spread[0] = (squares().sum(0) / (rows + borrowed).sum(0)).log()
        now = self.moments(basis)
        self.kept[:, 0] = score(share, rows - now.log_share.exp()[..., None] * rows.sum(1, keepdim=True), 1.0, 0.5)
        self.kept[:, 1] = score(mean, firsts - rows * now.mean, (spread[0, :, None] / 2).exp(), math.inf)
        self.kept[:, 2] = score(spread, squares() / now.variance - rows - borrowed, math.sqrt(2), 0.5)

    @classmethod
    def fit(cls, rows: Slices, size: int) -> Self:
        """From k-means in time and place."""
        g, s, n = rows.y.shape
        places, times = rows.y / (rows.y.std(correction=0) + 1e-6), rows.basis[:, 1:2, None].expand(-1, -1, n) / 2
        points = torch.cat([places, times], 1).mT.flatten(0, 1).cpu()
        with warnings.catch_warnings(action="ignore"):  # of an empty cluster
            centres, _ = kmeans2(points[torch.randperm(g * n)[: 1000 + 20 * size]].numpy(), size, minit="++")
        nearest = torch.from_numpy(vq(points.numpy(), centres)[0]).long().to(rows.y.device)
        shares = rows.y.new_zeros(g, size, n).scatter_(1, nearest.view(g, 1, n), 1.0)
        return cls(min(g, TERMS), size, s).to(rows.y.device).improve(rows, shares)

    @classmethod
    def choose(cls, rows: Slices, most: int, others: int) -> Self:
        """The size with the best merit, looking until two larger ones in a row bring nothing."""
        best, size, misses = cls.fit(rows, 1), 1, 0
        record = best.merit(rows, others)
        while misses < 2 and (size := math.ceil(GROWTH * size)) <= most:
            candidate = cls.fit(rows, size)
            merit = candidate.merit(rows, others)
            best, record, misses = (candidate, merit, 0) if merit > record else (best, record, misses + 1)
        return best
