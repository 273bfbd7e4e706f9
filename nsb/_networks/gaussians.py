"""Gaussian mixtures that move with time, fitted by expectation-maximisation with shrinkage."""

import math
from typing import Self

import torch
from torch import Tensor, nn

from nsb._util.draws import Draws

_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_LEAST_VARIANCE = 1e-5  # in internal units, where the data have spread about 1


class Gaussians(nn.Module):
    """A law of x given t. Each component has a Gaussian time u, a mean quadratic in u, and covariance exp(γu) LLᵀ."""

    log_shares: Tensor
    centres: Tensor
    spans: Tensor
    means: Tensor
    growths: Tensor
    roots: Tensor
    whiteners: Tensor

    def __init__(self, size: int, dim: int) -> None:
        super().__init__()
        for name in ("log_shares", "centres", "growths"):
            self.register_buffer(name, torch.zeros(size))
        self.register_buffer("spans", torch.ones(size))
        self.register_buffer("means", torch.zeros(size, 3, dim))
        self.register_buffer("roots", torch.eye(dim).repeat(size, 1, 1))
        self.register_buffer("whiteners", self.roots.clone())
        self.float()

    @property
    def size(self) -> int:
        return len(self.log_shares)

    def log_prob(self, data: Draws) -> Tensor:
        """The log density of x given t."""
        return torch.cat([self._joint(c).logsumexp(0) - self._log_timing(c.t).logsumexp(0) for c in data.chunks()])

    def posterior(self, data: Draws) -> Tensor:
        """The chance of each component, of shape (size, n)."""
        return torch.cat([self._joint(chunk).log_softmax(0).clamp_min(-30).exp() for chunk in data.chunks()], 1)

    def draw(self, t: Tensor) -> Draws:
        component = torch.multinomial(self._log_timing(t).softmax(0).T.cpu(), 1)[:, 0].to(t.device)
        return self.place(t, component, torch.randn(len(t), self.means.shape[2], dtype=t.dtype, device=t.device))

    def place(self, t: Tensor, component: Tensor, white: Tensor) -> Draws:
        """The points with these whitened coordinates in these components."""
        x = torch.empty_like(white)
        for k in range(self.size):
            rows = (component == k).nonzero()[:, 0]
            basis, spread = self._frame(k, t[rows])
            x[rows] = torch.addmm(basis @ self.means[k], white[rows] * spread, self.roots[k].T)
        return Draws(t, x)

    def _frame(self, k: int, t: Tensor) -> tuple[Tensor, Tensor]:
        u = ((t - self.centres[k]) / self.spans[k]).clamp(-3.5, 3.5)
        return torch.stack([torch.ones_like(u), u, u.square() - 1], 1), (self.growths[k] * u / 2).exp()[:, None]

    def _whiten(self, k: int, data: Draws) -> tuple[Tensor, Tensor]:
        basis, spread = self._frame(k, data.t)
        return torch.addmm(data.x, basis, self.means[k], alpha=-1) @ self.whiteners[k].T / spread, spread[:, 0]

    def _log_timing(self, t: Tensor) -> Tensor:
        u = (t - self.centres[:, None]) / self.spans[:, None]
        return (self.log_shares - self.spans.log())[:, None] - u.square() / 2

    def _joint(self, data: Draws) -> Tensor:
        d, rows = data.x.shape[1], []
        for k in range(self.size):
            white, spread = self._whiten(k, data)
            rows.append(-torch.linalg.vecdot(white, white) / 2 - d * spread.log())
        constant = self.whiteners.diagonal(dim1=1, dim2=2).log().sum(1) - d * math.log(2 * math.pi) / 2
        return torch.stack(rows) + constant[:, None] + self._log_timing(data.t)

    def improve(self, data: Draws, iterations: int) -> Self:
        for _ in range(iterations):
            self._maximise(data, self.posterior(data))
        return self

    def _maximise(self, data: Draws, shares: Tensor) -> None:
        d, counts = data.x.shape[1], shares.sum(1) + 1e-3
        self.log_shares = (counts / counts.sum()).log()
        self.centres = data.t[0] + shares @ (data.t - data.t[0]) / counts  # exact if the time is constant
        spread = (shares * (data.t - self.centres[:, None]).square()).sum(1)
        self.spans = ((spread + 2 * data.t.var(correction=0)) / (counts + 2) + 1e-6).sqrt()
        scatters = []
        for k in range(self.size):
            rows = (shares[k] > 1e-3).nonzero()[:, 0]
            scatters.append(self._regress(k, data.at(rows), shares[k, rows]))
        scatter, free = torch.stack(scatters).double(), (counts.double() - 3).clamp_min(0.5)
        pooled = scatter.sum(0) / free.sum() + _LEAST_VARIANCE * torch.eye(d).to(scatter)
        pooled = _shrink(pooled, pooled.diagonal().diag(), free.sum())
        covariances = [_shrink((own + pooled) / (n + 1), pooled, n) for own, n in zip(scatter, free, strict=True)]
        roots = torch.linalg.cholesky(torch.stack(covariances) + _LEAST_VARIANCE * torch.eye(d).to(scatter))
        self.roots = roots.float().contiguous()
        self.whiteners = torch.linalg.solve_triangular(roots, torch.eye(d).to(roots), upper=False).float().contiguous()

    def _regress(self, k: int, data: Draws, shares: Tensor) -> Tensor:
        """Update the component's mean and growth, and return its scatter matrix."""
        d, (basis, spread) = data.x.shape[1], self._frame(k, data.t)
        weights = shares[:, None] / spread.square()
        gram = (basis.double() * weights).T @ basis.double()
        root = torch.linalg.cholesky(gram + gram.new_tensor([1e-3, 1, 1]).diag())
        signal = torch.linalg.solve_triangular(root, ((basis * weights).T @ data.x).double(), upper=False)
        # James–Stein: the trend and the bend are kept as far as they stand out from their own noise.
        noise = (weights * (data.x - signal[0].float() / root[0, 0].float()).square()).sum(0) / (shares.sum() + 1e-3)
        strength = (signal.square() / (noise + _LEAST_VARIANCE)).sum(1, keepdim=True)
        signal[1:] *= (1 - d / (strength[1:] + 1e-12)).clamp_min(0)
        self.means[k] = torch.linalg.solve_triangular(root.T, signal, upper=True).float()
        residual = torch.addmm(data.x, basis, self.means[k], alpha=-1).mul_(weights.sqrt())
        distance, u = (residual @ self.whiteners[k].T).square().sum(1), basis[:, 1]
        excess = distance * shares.sum() / (distance.sum() + 1e-12) - shares
        prior = 20 / d  # the growth is shrunk towards 0, as if by a few more points
        step = (excess @ u - prior * self.growths[k]) / (shares @ u.square() + prior)
        self.growths[k] = (self.growths[k] + step.clamp(-0.3, 0.3)).clamp(-1.5, 1.5)
        return residual.T @ residual

    @classmethod
    def fit(cls, data: Draws, size: int, iterations: int = 15) -> Self:
        mixture = cls(size, data.x.shape[1]).to(data.x.device)
        mixture._maximise(data, nn.functional.one_hot(_clusters(data, size), size).T.to(data.x))  # noqa: SLF001
        return mixture.improve(data, iterations if size > 1 else 3)

    @classmethod
    def choose(cls, data: Draws, held_out: Draws, largest: int = _SIZES[-1]) -> Self:
        """The size with the best held-out likelihood, looking until two sizes in a row bring nothing."""
        best = cls.fit(data, 1)
        score, misses = best.log_prob(held_out), 0
        for size in _SIZES[1:]:
            if misses == 2 or size > min(largest, len(data.t) / 10):
                break
            candidate = cls.fit(data, size)
            gain = candidate.log_prob(held_out) - score
            if gain.mean() > gain.std() / math.sqrt(len(gain)) + 1e-3 * data.x.shape[1] ** 0.5:
                best, score, misses = candidate, score + gain, 0
            else:
                misses += 1
        return best


def affordable(dim: int) -> int:
    """The number of rows on which a mixture is fitted in a second or so."""
    return max(min(20_000, 2**26 // dim**2), 16 * dim)


def _shrink(covariance: Tensor, target: Tensor, count: Tensor) -> Tensor:
    """Move towards a multiple of `target` by the share of the distance that is sampling noise (Ledoit and Wolf)."""
    d, relative = len(target), torch.linalg.solve(target, covariance)
    level = relative.trace() / d
    distance = (relative * relative.T).sum() / level.square() - d
    share = ((d * (d + 1) - 2) / count / distance.clamp_min(1e-12)).clamp(max=1)
    return torch.lerp(covariance, level * target, share)


def _clusters(data: Draws, size: int) -> Tensor:
    """k-means in time and place: the tightest of a few runs from spread-out seeds."""
    points = torch.column_stack([(data.t - data.t.mean()) / (data.t.std(correction=0) + 1e-3), data.x])
    some, runs = points[torch.randperm(len(points))[:2000]], []
    for _ in range(3):
        centres = some[torch.randint(len(some), (1,))]
        while len(centres) < size:
            far = torch.cdist(some, centres).amin(1).square().cpu() + 1e-12
            centres = torch.cat([centres, some[torch.multinomial(far, 1)]])
        for _ in range(8):
            distance, nearest = torch.cdist(some, centres).min(1)
            members = nn.functional.one_hot(nearest, size).T.to(some)
            centres = (members @ some + 1e-3 * centres) / (members.sum(1, keepdim=True) + 1e-3)
        runs.append((float(distance.square().sum()), centres))
    return torch.cdist(points, min(runs, key=lambda run: run[0])[1]).argmin(1)
