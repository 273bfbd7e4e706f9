"""The experts before any tilt: the mixture that fits the ends, over the marginal of the nearest linear prior."""

from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nsb._closed_form.experts import Experts, Transition
from nsb._closed_form.factors import Factors
from nsb._closed_form.mixture import Slices, hermite, powers
from nsb._closed_form.spin import Spin
from nsb._util.draws import Draws

_MOST_GROWTH = 2.0  # a drift that spreads paths faster than this is not linear for long
_NEGLIGIBLE = 1e-4  # nats
_SPINNING = 0.25  # of the misfit, at most, may be left by a rotation that is to be used


class PriorSample(NamedTuple):
    """What is seen of the prior, in the coordinates of the factors' chart."""

    starts: Tensor
    places: Tensor  # at which the data show particles
    drifts: Tensor  # there
    paths: Draws | None  # in slices, at times at which such ends come; None if the prior is linear


class Linear(NamedTuple):
    """dy = (c − κy + yS) dt + dW, with κ diagonal and S skew."""

    pull: Tensor  # κ
    constant: Tensor  # c
    skew: Tensor | None  # S
    misfit: float  # the KL from the true prior, in nats

    def along(self, columns: Tensor) -> "Linear":
        """With the coordinates in this order."""
        skew = None if self.skew is None else self.skew[columns][:, columns]
        return Linear(self.pull[columns], self.constant[columns], skew, self.misfit)


def placed_experts(factors: Factors, prior: PriorSample, moving: bool) -> tuple[Experts, float]:
    """Also return how far the prior's drift is from the linear one's, in nats."""
    linear = nearest_linear(prior.places @ factors.axes, prior.drifts @ factors.axes, factors.spin is not None)
    needed = _needed(factors, prior, linear)
    factors, columns = _reordered(factors, sorted(range(len(needed)), key=lambda k: not needed[k]))
    linear = linear.along(columns)
    axes, mixtures = factors.axes, factors.mixtures[: sum(needed)]
    experts = Experts(len(axes), [(each.terms, each.size, each.dim) for each in mixtures], moving)
    if not mixtures:
        return experts, linear.misfit
    parts = _marginal(factors, prior, linear).split([each.dim for each in factors.mixtures], 1)
    for block, mixture, whole, part in zip(experts.blocks, mixtures, factors.wholes, parts, strict=False):
        block.begin(deepcopy(mixture), deepcopy(whole), part)
    experts.frame = axes
    experts.span = factors.span
    experts.unit = _angle_units(factors)
    experts.drift = torch.linalg.solve(axes.T, linear.constant)
    experts.chart = deepcopy(factors.chart)
    experts.spin = None if linear.skew is None else Spin.of(linear.skew, axes, carries=factors.spin is not None)
    experts.turning = True
    return experts, linear.misfit


def nearest_linear(y: Tensor, drift: Tensor, spins: bool = False) -> Linear:
    """By regression of the `drift` on the places y, in which the noise is white. It may be known that it `spins`."""
    plain = _along_axes(y, drift, None)
    if plain.misfit < _NEGLIGIBLE and not spins:
        return plain
    centred = (y - y.mean(0)).double()
    scatter = centred.T @ centred / len(y) + 1e-6 * torch.eye(y.shape[1])
    matrix = torch.linalg.solve(scatter, centred.T @ drift.double() / len(y)).to(y)
    spinning = _along_axes(y, drift, (matrix - matrix.T) / 2)
    return spinning if spins or spinning.misfit + _NEGLIGIBLE < _SPINNING * plain.misfit else plain


def _along_axes(y: Tensor, drift: Tensor, skew: Tensor | None) -> Linear:
    rest = drift if skew is None else drift - y @ skew
    pull = (-((y - y.mean(0)) * rest).mean(0) / (y.var(0) + 1e-6)).clamp_min(-_MOST_GROWTH)
    pull = torch.where(pull.abs() < 1e-4, 1e-4, pull)
    constants = rest + pull * y
    constant = constants.mean(0)
    return Linear(pull, constant, skew, float((constants - constant).square().sum(1).mean() / 2))


def _marginal(factors: Factors, prior: PriorSample, linear: Linear) -> Tensor:
    """κ, c, and the mean and variance of the starts. A rotation is applied as far as it gets by the ends' mean time."""
    axes, constant = factors.axes, linear.constant
    if linear.skew is not None:
        spin = Spin.of(linear.skew, axes)
        drift = torch.linalg.solve(axes.T, constant)
        axes = axes if factors.spin is None else spin(-factors.span[0], axes)
        constant = spin.mean_drift(factors.span[0], drift, axes)[0]
        axes = spin(factors.span[0], axes)
    starts = prior.starts @ axes
    return torch.stack([linear.pull, constant, starts.mean(0), starts.var(0)])


def _needed(factors: Factors, prior: PriorSample, linear: Linear) -> list[bool]:
    """For each block, whether its ratio of the mixture to the linear prior's marginal is nearer to Λ than 1 is.

    Where a non-linear prior gives the ends their shape by itself, that ratio would give it a second time. To second
    order, 1 is nearer just if the prior's own paths are likelier under the mixture than under that marginal.
    """
    if prior.paths is None:
        return [True] * len(factors.mixtures)
    t, x = prior.paths
    x = x if factors.spin is None else factors.spin.carried(-t[:, None], x)
    sizes = [each.dim for each in factors.mixtures]
    marginals = _marginal(factors, prior, linear).split(sizes, 1)
    needed = []
    for mixture, axes, own in zip(factors.mixtures, factors.axes.split(sizes, 1), marginals, strict=True):
        rows = Slices(hermite(t, factors.span), (x @ axes).mT)
        marginal = Transition.of(t, *own[:2]).marginal(*own[2:])
        needed.append(bool(mixture.log_prob(rows).mean() < (marginal.forms() @ powers(rows.y)).mean()))
    return needed


def _reordered(factors: Factors, order: list[int]) -> tuple[Factors, Tensor]:
    """With the blocks in this order. Also return where each of the axes was."""
    blocks = torch.arange(len(factors.axes)).split([each.dim for each in factors.mixtures])
    columns = torch.cat([blocks[k] for k in order])
    mixtures = [factors.mixtures[k] for k in order]
    wholes = [factors.wholes[k] for k in order]
    return replace(factors, axes=factors.axes[:, columns], mixtures=mixtures, wholes=wholes), columns


def _angle_units(factors: Factors) -> Tensor:
    """For each pair of axes, one over the root of the Fisher information of their angle."""
    moments = [each.moments(hermite(factors.span[0], factors.span)) for each in factors.mixtures]
    squares = torch.cat([share.exp() @ (mean.square() + variance) for share, mean, variance in moments])
    precisions = torch.cat([share.exp() @ (1 / variance) for share, _, variance in moments])
    ratios = squares.outer(precisions)
    return (ratios + ratios.T - 2).clamp_min(0.01).rsqrt() / 4
