"""The law of the ends as a product of Gaussian mixtures, each on its own block of coordinates.

One mixture on all the coordinates needs a component for every combination of independent modes, and cannot afford a
thin curve among noisy coordinates. So independent components are found, and those that depend on each other are
grouped. Their likelihoods, less a price for each parameter, choose between those blocks and a single one.
"""

import math
from dataclasses import dataclass, replace

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from nsb._closed_form.chart import Chart
from nsb._closed_form.mixture import Mixture, Slices, hermite
from nsb._closed_form.spin import Spin
from nsb._closed_form.tied import tied_mixture
from nsb._closed_form.validated import validated_mixture
from nsb._networks.pursuit import independent_axes, strength
from nsb._util.devices import CPU, full_precision
from nsb._util.draws import Draws, Sample

FEWEST = 50  # with fewer rows than this, nothing can be tested
_ROWS = 100_000
_NARROW = 3  # dimensions, beyond which the verdict's test cannot see in few rows what a hasty mixture has missed
_LEAST_EFFORT = 0.1  # there
_SLICES = 32
_MOST_EXPERTS = 256
_ROUGH = 8  # components, which are enough to choose the axes
_MOST_TIED = 4096  # experts with one variance
_CROWDED = 0.1  # parameters for each row
_ROWS_EACH = 20  # that an expert needs
_SIGNIFICANT = 60.0  # for χ² with 16 degrees of freedom: one pair in two million, by chance


@dataclass(frozen=True)
class Factors:
    """The mixtures are laws of y = chart(x) @ axes, in which the prior's noise is white.

    With a `spin`, each point is first carried back by it to the time 0.
    """

    axes: Tensor
    span: Tensor  # of the times, as `hermite` takes it
    mixtures: list[Mixture]
    wholes: list[Mixture]  # of one component each
    rows: int  # that they were fitted to
    chart: Chart | None = None
    spin: Spin | None = None

    def draw(self, t: Tensor) -> Draws:
        y = torch.cat([each.draw(hermite(t, self.span)) for each in self.mixtures], 1)
        u = torch.linalg.solve(self.axes, y, left=False)
        u = u if self.spin is None else self.spin.carried(t, u)
        return Draws(t, u if self.chart is None else self.chart.inverse(u))

    def finer(self, t: Tensor, size: int) -> "Factors":
        """Nearly the same law, with at least so many components in each block. The times t are draws of its own."""
        basis = hermite(t.sort().values.view(_SLICES, -1).mean(1), self.span)

        def split(mixture: Mixture) -> Mixture:
            y = mixture.draw(basis.repeat_interleave(len(t) // _SLICES, 0)).unflatten(0, (_SLICES, -1))
            return Mixture.fit(Slices(basis, y.mT), size)

        return replace(self, mixtures=[split(each) if each.size < size else each for each in self.mixtures])

    @property
    def thickness(self) -> float:
        """The components' typical deviation in their thinnest direction, over that of the noise in unit time."""
        return self.deviations[0]

    @property
    def deviations(self) -> list[float]:
        """The same in every direction, from the thinnest on."""
        moments = [each.moments(hermite(self.span[0], self.span)) for each in self.mixtures]
        typical = [(each.log_share.exp() @ each.variance.sort(1).values.log() / 2).exp() for each in moments]
        return sorted(torch.cat(typical).tolist())

    @property
    def shaped(self) -> list[Tensor]:
        """Orthonormal columns for each block that is not Gaussian. Blocks that turn have none."""
        frame = self.axes if self.chart is None else self.chart.in_x(self.axes.T).T
        blocks = zip(frame.split([each.dim for each in self.mixtures], 1), self.mixtures, strict=True)
        found = (mixture.shaped(axes, self.span) for axes, mixture in blocks)
        return [each for each in found if each.shape[1] and self.spin is None]

    @property
    def freedom(self) -> float:
        """The number of parameters that the rows had to fix."""
        angles = len(self.axes) * (len(self.axes) - 1) / 2
        return angles + sum(each.freedom for each in self.mixtures)


def affordable_rows(dim: int) -> int:
    """Those to which the mixtures are fitted. More dimensions get down to a quarter, to save time."""
    return _ROWS // min(dim, 4)


def sliced(rows: Draws, count: int) -> Draws:
    """Times of shape (g,) and places of shape (g, n, d), in at most `count` slices of rows that are close in time."""
    count = min(count, len(rows.t)) if rows.t.max() > rows.t.min() else 1
    rows = rows.at(slice(len(rows.t) // count * count))
    t, x = rows.at(rows.t.argsort().view(count, -1))
    return Draws(t.mean(1), x)


@full_precision()
def factorise(
    sample: Sample,
    whitener: Tensor,
    effort: float,
    chart: Chart | None = None,
    spin: Spin | None = None,
    device: torch.device = CPU,
) -> Factors:
    """chart(x) @ whitener has white noise. Less than the full `effort` of 1 uses fewer rows and components.

    The prior's `spin` is taken out if the rows are simpler without it.
    The work is done on the `device`, and the result is on the CPU.
    """
    if len(whitener) > _NARROW:
        effort = max(effort, _LEAST_EFFORT)
    every = sample.some(max(round(affordable_rows(len(whitener)) * effort), 8 * len(whitener)))
    if chart is not None:
        every = Draws(every.t, chart(every.x)[0])
    t = every.t
    span = torch.stack([t.mean(), t.std(correction=0) + 0.01, t.quantile(0.005), t.quantile(0.995)])
    most = min(math.ceil(_MOST_EXPERTS * effort**1.5), len(t) // _ROWS_EACH) if len(t) >= FEWEST else 1

    def in_slices(x: Tensor) -> Slices:
        parts = sliced(Draws(t, x), _SLICES)
        return Slices(hermite(parts.t, span), (parts.x @ whitener).mT).to(device)

    rows = in_slices(every.x)
    timed = len(rows.y) > 1
    carried = in_slices(spin.carried(-t, every.x)) if spin and timed else None
    if carried and _rough_merit(carried, most) > _rough_merit(rows, most):
        rows = carried
    else:
        spin = None
    choices = [[_block(rows, torch.eye(len(whitener)).to(rows.y), most)]]
    for grouping in _groupings(rows) if most > 1 else []:
        fits = [_block(rows, axes, most) for axes in grouping]
        if len(plain := [axes for axes, mixture in fits if mixture.size == 1]) > 1:
            fits = [*(each for each in fits if each[1].size > 1), _block(rows, torch.cat(plain, 1), 1)]
        choices.append(fits)
    best = max(choices, key=lambda fits: sum(fit.merit(rows.along(axes), len(axes) - fit.dim) for axes, fit in fits))
    blocks = [(rows.along(axes), mixture) for axes, mixture in best]
    mixtures = [mixture.improve(own, mixture.posterior(own)).cpu() for own, mixture in blocks]
    wholes = [Mixture.fit(own, 1).cpu() for own, _ in blocks]
    axes = whitener @ torch.cat([axes for axes, _ in best], 1).cpu()
    factors = Factors(axes, span, mixtures, wholes, len(t), chart, spin)
    return _uncrowded(factors, sample, device) if not timed and effort == 1 else factors


def _rough_merit(rows: Slices, most: int) -> float:
    axes, mixture = _block(rows, torch.eye(rows.y.shape[1]).to(rows.y), min(most, _ROUGH))
    return mixture.merit(rows.along(axes), 0)


def _uncrowded(factors: Factors, sample: Sample, device: torch.device) -> Factors:
    """If one mixture of ends with no times has had to stop growing for its price, try two ways to a larger one."""
    rival = factors.mixtures[0]
    if len(factors.mixtures) > 1 or rival.freedom < _CROWDED * factors.rows:
        return factors
    x = sample.some(_ROWS).x
    u = x if factors.chart is None else factors.chart(x)[0]
    rows = Slices(hermite(factors.span[:1], factors.span), (u @ factors.axes).T[None]).to(device)
    mixture = tied_mixture(rows, rival.to(device), min(_MOST_TIED, len(x) // _ROWS_EACH))
    if mixture is rival:
        mixture = validated_mixture(rows, rival, min(_MOST_EXPERTS, len(x) // _ROWS_EACH))
    rival.cpu()
    return factors if mixture is rival else replace(factors, mixtures=[mixture.cpu()], rows=len(x))


def _block(rows: Slices, axes: Tensor, most: int) -> tuple[Tensor, Mixture]:
    """Axes of this span in which the components are nearly diagonal, and the mixture along them."""
    for size in (1, min(most, _ROUGH)):
        axes = axes @ _common_axes(Mixture.fit(rows.along(axes), size), rows.along(axes))
    return axes, Mixture.choose(rows.along(axes), most, len(axes) - axes.shape[1])


def _common_axes(mixture: Mixture, rows: Slices) -> Tensor:
    """Flury's common principal components, by damped Newton steps on the angles, from the pooled scatter's axes."""
    roots, means = mixture.posterior(rows).sqrt().unbind(1), mixture.moments(rows.basis).mean.unbind(1)
    residuals = (
        ((rows.y.mT - mean[:, None]) * root[..., None]).flatten(0, 1) for root, mean in zip(roots, means, strict=True)
    )
    scatters, counts = torch.stack([each.T @ each for each in residuals]), torch.stack(roots).square().sum((1, 2))
    axes, identity = torch.linalg.eigh(scatters.sum(0)).eigenvectors, torch.eye(mixture.dim).to(scatters)
    for _ in range(30 * (mixture.size > 1)):
        turned = axes.T @ (scatters + scatters.sum(0) / counts.sum() + 1e-6 * identity) @ axes
        variances = turned.diagonal(dim1=1, dim2=2)[..., None]
        pull = torch.tensordot(counts, turned / variances, 1)
        stiffness = torch.tensordot(counts, variances / variances.mT + variances.mT / variances - 2, 1)
        angles = (pull - pull.T) / (stiffness + 0.02 * counts.sum())
        axes = axes @ torch.matrix_exp(0.7 * angles)
    return axes


def _groupings(rows: Slices) -> list[list[Tensor]]:
    """Ways to part the independent components: by any dependence between them, and by strong dependence alone."""
    y = (rows.y.mT - Mixture.fit(rows, 1).moments(rows.basis).mean).flatten(0, 1)
    variances, principal = torch.linalg.eigh(y.T @ y / len(y))
    whitener = principal / variances.clamp_min(1e-6).sqrt()
    white = (y @ whitener).view(len(rows.y), -1, len(whitener))
    axes = whitener @ independent_axes((white / white.square().mean((1, 2), keepdim=True).sqrt()).flatten(0, 1))
    z = _standardised(rows, axes)
    shaped = strength(z.flatten(0, 1)).cpu() > _SIGNIFICANT
    if not shaped.any():
        return []
    links = _dependence(z).cpu().fill_diagonal_(0) * (shaped | shaped[:, None])
    strong = torch.minimum(links.amax(0), links.amax(1, keepdim=True)) / 2
    groupings = {
        tuple(connected_components((links > least).numpy())[1])
        for least in (_SIGNIFICANT, strong.clamp_min(_SIGNIFICANT))
    }
    return [blocks for each in sorted(groupings) if len(blocks := _blocks(axes, torch.tensor(each), shaped)) > 1]


def _blocks(axes: Tensor, groups: Tensor, shaped: Tensor) -> list[Tensor]:
    """Orthonormal axes for each group of components. The Gaussian ones that stand alone form one group."""
    members = [(groups == each).nonzero()[:, 0] for each in groups[shaped].unique()]
    # The nearest orthonormal axes, with a completion. Only their blocks' spans matter.
    spans = torch.cat([torch.linalg.qr(axes[:, each]).Q for each in members], 1)
    left, _, right = torch.linalg.svd(spans)
    blocks = [*(left[:, : len(right)] @ right).split([len(each) for each in members], 1), left[:, len(right) :]]
    return [each for each in blocks if each.shape[1]]


def _standardised(rows: Slices, axes: Tensor) -> Tensor:
    """Of shape (g, n, d), with the mean 0 and the variance 1 at every time."""
    rows = rows.along(axes)
    _, mean, variance = Mixture.fit(rows, 1).moments(rows.basis)
    return (rows.y.mT - mean) / variance.sqrt()


def _dependence(z: Tensor) -> Tensor:
    """For each pair of coordinates of z, of shape (g, n, d), a χ² of their independence within the slices."""
    waves = torch.stack([z.cos(), z.sin(), (2 * z).cos(), (2 * z).sin()], -1)
    waves = torch.linalg.qr((waves - waves.mean(1, keepdim=True)).flatten(0, 1).transpose(0, 1)).Q
    count, flat = waves.shape[1], waves.transpose(0, 1).flatten(1)
    return count * (flat.T @ flat).square().view(z.shape[2], 4, -1, 4).sum((1, 3))
