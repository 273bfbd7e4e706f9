"""Gaussian experts, whose means under a linear prior have a closed form.

In coordinates y where the noise is white, let each coordinate follow dy = (c − κy) dt + dW. Let Λ be a product over
blocks of coordinates, each factor a sum of experts:

    log Λ(t, y) = Σ_blocks log Σₖ exp(aₖ(t) + bₖ(t)·y − ½ pₖ(t)·y²).

The prior's mean of each expert at a later time is a Gaussian integral, and is an expert again. A `Chart` makes the
noise white where σ varies, and a `Spin` adds a rotation to the drift.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from nsb._closed_form.chart import Chart
from nsb._closed_form.mixture import Mixture, Moments, hermite, powers, soft_maximum
from nsb._closed_form.spin import Spin
from nsb._networks.fields import Field
from nsb._util.devices import full_precision

_WIDEST = 0.9  # an expert may grow with y at this share of the rate at which its integral would diverge
_BOUNDLESS = 1e9
_CACHED = 2**18  # terms that are evaluated at once

Layout = Sequence[Sequence[int]]  # for each block, the terms, size and dimension of its mixture


class Transition(NamedTuple):
    """After some time, the prior's y is Gaussian with the mean decay · y + offset."""

    decay: Tensor
    offset: Tensor
    variance: Tensor

    @classmethod
    def of(cls, lag: Tensor, pull: Tensor, drift: Tensor) -> "Transition":
        gathered = (lag[..., None, None] * -pull).expm1() / -pull
        decay = 1 - pull * gathered
        return cls(decay, drift * gathered, gathered * (1 + decay) / 2)

    def marginal(self, mean: Tensor, variance: Tensor) -> Moments:
        """Of y, from starts with this mean and variance."""
        log_share = torch.zeros_like(self.decay[..., 0])
        return Moments(log_share, self.decay * mean + self.offset, self.decay.square() * variance + self.variance)

    def carried_back(self, forms: Tensor) -> Tensor:
        """The experts of E[expert(later y) | y]."""
        height, slope, steep = forms.tensor_split([1, 1 + self.decay.shape[-1]], -1)
        blur, pull = 1 / (1 + steep * self.variance), slope - steep * self.offset
        gain = blur.log() + pull.square() * self.variance * blur + (slope + pull) * self.offset
        factor = blur * self.decay
        return torch.cat([height + gain.sum(-1, keepdim=True) / 2, pull * factor, steep * factor * self.decay], -1)


class Block(nn.Module):
    """One factor of Λ = Q / Vφ̂. It is a mixture that fits Q, over the prior's Gaussian marginal, and then tilted.

    Each expert has a tilt of its own, and all share another. A tilt is linear in the standardised y and its square,
    which keeps the dual well conditioned.
    """

    prior: Tensor  # κ, c, and the mean and variance of the starts
    units: Tensor
    reach: Tensor  # how far from the starts' mean, in their deviations, that of those who so end can lie

    def __init__(self, terms: int, size: int, dim: int) -> None:
        super().__init__()
        self.mixture, self.whole = Mixture(terms, size, dim), Mixture(terms, 1, dim)
        self.tilts = nn.Parameter(torch.zeros(terms, size + 1, 1 + 2 * dim))
        self.register_buffer("reach", torch.tensor(_BOUNDLESS))
        self.register_buffer("prior", torch.ones(4, dim))
        self.register_buffer("units", torch.zeros_like(self.tilts))

    def begin(self, mixture: Mixture, whole: Mixture, prior: Tensor) -> None:
        """At small noise the ends hardly respond to a tilt, so its unit is larger."""
        self.mixture, self.whole, self.prior, dim = mixture, whole, prior, mixture.dim
        spreads = torch.cat([each.table[0, :, 1 + dim :] for each in (mixture, whole)]).exp()
        units = 1 + spreads / Transition.of(prior.new_ones(()), *prior[:2]).variance
        self.units[:] = torch.cat([units[-1].mean().expand(len(units), 1), units, units], 1)
        self.units[:, :-1] *= mixture.signal[:, None] * (mixture.size > 1)

    def forms(self, t: Tensor, span: Tensor) -> Tensor:
        """The tilt of an expert is a + b·z − ½ p·(z² − 1), for its standardised z."""
        dim, basis = self.mixture.dim, hermite(t, span)
        transition = Transition.of(t.clamp(span[2], span[3]), *self.prior[:2])
        marginal = transition.marginal(*self.prior[2:])
        experts, whole = self.mixture.moments(basis), self.whole.moments(basis)
        # Where the ends are narrower than usual they are often few, and could not hold an amplified shared tilt.
        whole = whole._replace(variance=whole.variance.maximum(self.whole.table[0, :, 1 + dim :].exp()))
        mean, variance = (torch.cat(pair, -2) for pair in zip(experts[1:], whole[1:], strict=True))
        tilts = torch.tensordot(basis[..., : len(self.tilts)], self.tilts * self.units, 1)
        height, slope, steep = tilts.split([1, dim, dim], -1)
        slope, steep = slope * variance.rsqrt(), steep / variance
        centring = (steep * ((variance - mean.square()) / 2) - slope * mean).sum(-1, keepdim=True)
        own, shared = torch.cat([height + centring, slope + steep * mean, steep], -1).split([self.mixture.size, 1], -2)
        ratio = experts.forms() - marginal.forms() + self._steering(whole.mean, marginal, transition)
        rest, steep = (ratio + own + shared).split([1 + dim, dim], -1)
        unit = Transition.of(t, *self.prior[:2]).variance + 0.01
        return torch.cat([rest, (softplus(steep * unit + _WIDEST, beta=20) - _WIDEST) / unit], -1)

    def _steering(self, mean: Tensor, marginal: Moments, transition: Transition) -> Tensor:
        """The linear term of log Λ that brings far ends to their `mean`.

        The ratio to the marginal alone would take them from starts that lie a long way towards them. There are too few
        of those, so the control must make up for whatever is beyond the `reach`.
        """
        decay, _, noise = transition
        deviation = self.prior[3].sqrt()
        chosen = deviation * decay * (mean - marginal.mean) / marginal.variance
        beyond = chosen * (1 - self.reach / chosen.norm(dim=-1, keepdim=True).clamp_min(self.reach))
        slope = deviation * decay * beyond / noise.clamp_min(1e-4)
        return torch.cat([-(slope * mean).sum(-1, keepdim=True), slope, torch.zeros_like(slope)], -1)


class Sums(NamedTuple):
    """At each of g times, log Σⱼ exp(heightⱼ) Π_blocks Σₖ expertⱼₖ(y), with y = chart(x) @ axes."""

    axes: Tensor  # (d, s), or (g, j, d, s) under a rotating drift
    heights: Tensor  # (g, j)
    forms: list[Tensor]  # for each block, (g, j, k, 1 + 2s)
    chart: Chart | None = None

    def at(self, times: slice) -> "Sums":
        return self._mapped(lambda each: each[times])

    def summed(self) -> "Sums":
        """One sum, whose terms are these g sums of one term."""
        return self._mapped(lambda each: each.transpose(0, 1))

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Sums":
        axes = self.axes if self.axes.ndim == 2 else function(self.axes)
        return Sums(axes, function(self.heights), list(map(function, self.forms)), self.chart)

    def value(self, x: Tensor) -> Tensor:
        """From shape (g, n, d) to (g, n)."""
        u = x if self.chart is None else self.chart(x)[0]
        return torch.cat([self._field(each, False).value for each in self._chunks(u)], 1)

    def field(self, x: Tensor) -> Field:
        u, slope = (x, 1.0) if self.chart is None else self.chart(x)
        found = [self._field(each, True) for each in self._chunks(u)]
        value, grad = found[0] if len(found) == 1 else (torch.cat(each, 1) for each in zip(*found, strict=True))
        return Field(value, grad if self.chart is None else self.chart.in_x(grad * slope))

    def _chunks(self, x: Tensor) -> tuple[Tensor, ...]:
        most = max((each[..., 0].numel() for each in self.forms), default=1)
        return x.split(max(_CACHED // max(most, 1), 32), 1) if x.is_cpu and x.shape[1] > 1 else (x,)

    @full_precision()  # the terms of an expanded quadratic cancel, so TF32 would lose several nats
    def _field(self, x: Tensor, with_grad: bool) -> Field:
        if not self.forms:
            return Field(self.heights.logsumexp(1, keepdim=True).expand(x.shape[:2]), torch.zeros_like(x))
        # Each block's y has shape (g, 1, s, n), or (g, j, s, n) if each term has axes of its own.
        parts = (x[:, None] @ self.axes).mT.split([each.shape[-1] // 2 for each in self.forms], 2)
        logits, slopes = self.heights[..., None], []
        for forms, y in zip(self.forms, parts, strict=True):
            experts = _grouped(forms, y) @ powers(y)
            value, terms, total = soft_maximum(experts.view(*forms.shape[:3], x.shape[1]))
            logits = logits + value[:, :, 0]
            slopes.append((forms[..., 1:], terms, total))
        value, shares, total = soft_maximum(logits)
        if not with_grad:
            return Field(value[:, 0], x)
        grads, shares = [], (shares / total)[:, :, None]
        for y, (forms, terms, total) in zip(parts, slopes, strict=True):
            if forms.shape[2] > forms.shape[3]:  # the same sum, in the order with the smaller middle
                found = (forms.mT @ terms * (shares / total)).unflatten(1, (y.shape[1], -1)).sum(2)
            else:
                found = _grouped(forms, y).mT @ _grouped(terms * (shares / total), y)
            slope, steep = found.chunk(2, 2)
            grads.append(slope - steep * y)
        return Field(value[:, 0], (torch.cat(grads, 2).mT @ self.axes.mT).sum(1))


def _grouped(values: Tensor, y: Tensor) -> Tensor:
    """From shape (g, j, k, ·), with the terms that have one y joined to its experts."""
    return values.unflatten(1, (y.shape[1], -1)).flatten(2, 3)


class Experts(nn.Module):
    """log Λ, or log φ(T, ·). With no blocks it is 0. Unless it is `moving`, it does not depend on the time.

    The blocks take the first of the axes, and Λ does not depend on the others.
    """

    frame: Tensor
    unit: Tensor  # of each angle by which the frame turns
    drift: Tensor  # of x, at 0
    span: Tensor
    turning = False

    def __init__(self, dim: int, layout: Layout = (), moving: bool = False) -> None:
        super().__init__()
        self.layout, self.moving, dim = layout, moving, dim if layout else 0
        self.blocks: Sequence[Block] = nn.ModuleList(Block(*each) for each in layout)  # type: ignore
        self.chart: Chart | None = None
        self.spin: Spin | None = None
        self.turn = nn.Parameter(torch.zeros(dim, dim))
        for name, shape in {"frame": (dim, dim), "unit": (dim, dim), "drift": (dim,), "span": (4,)}.items():
            self.register_buffer(name, torch.ones(shape))

    @property
    def count(self) -> int:
        return max(sum(size for _, size, _ in self.layout), 1)

    @property
    def size(self) -> int:
        """The numbers in one term at one time."""
        own_axes = 0 if self.spin is None else self.frame.numel()
        return 1 + own_axes + sum(math.prod(each.tilts.shape[1:]) for each in self.blocks)

    @property
    def shaped(self) -> list[Tensor]:
        """Orthonormal columns for each block that is not Gaussian. Blocks that turn have none."""
        if self.spin is not None and self.spin.carries:
            return []
        frame = self.frame if self.chart is None else self.chart.in_x(self.frame.T).T
        ends = accumulate(dim for _, _, dim in self.layout)
        mixtures = (block.mixture for block in self.blocks)
        found = (
            each.shaped(frame[:, end - each.dim : end], self.span) for each, end in zip(mixtures, ends, strict=True)
        )
        return [each for each in found if each.shape[1]]

    def axes(self) -> Tensor:
        """The frame, turned by Cayley's rotation, which keeps the noise white."""
        if not self.turning:
            return self.frame
        skew = (self.turn - self.turn.T) * self.unit
        identity = torch.eye(len(skew)).to(skew)
        return self.frame @ torch.linalg.solve(identity + skew, identity - skew)

    @torch.no_grad()
    def freeze(self) -> None:
        self.frame, self.turning = self.axes(), False
        self.turn.zero_()

    @full_precision()
    def forward(self, t: Tensor, later: Tensor, heights: Tensor) -> Sums:
        """log Σⱼ exp(heightⱼ) E[Λ(laterⱼ, X) | Xₜ = x], for t of shape (g,) and the others of shape (g, j)."""
        if not self.blocks:
            return Sums(self.frame, heights.logsumexp(1, keepdim=True), [])
        sizes = [dim for _, _, dim in self.layout]
        axes = self.axes()[:, : sum(sizes)]
        lag = later - t[:, None]
        if self.spin is None:
            drift = self.drift @ axes
        else:
            axes = self.spin(-self.spin.carries * later, axes)
            drift = self.spin.mean_drift(lag, self.drift, axes)
            axes = self.spin(lag, axes)
        own = later if self.moving else later.new_ones(1, 1)
        forms = [
            Transition.of(lag, block.prior[0], part).carried_back(block.forms(own, self.span))
            for block, part in zip(self.blocks, drift.split(sizes, -1), strict=True)
        ]
        return Sums(axes, heights, forms, self.chart)
