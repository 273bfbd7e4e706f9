"""Projection pursuit: the planes in which a sample is furthest from Gaussian noise.

Thin structure among many noisy coordinates gives a network no gradient until its plane is known. But it shows in coarse
statistics, such as the characteristic function at a few frequencies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_VARIANCE = 1e-6
_MOST_PLANES = 8
_SLICES = 10
_COARSE = (1.0, 2.0)  # frequencies at which to search for an axis; higher ones have many false optima
_FINE = (1.0, 2.0, 3.0, 4.0, 5.0)  # and at which to refine it


class Planes(NamedTuple):
    axes: Tensor  # (count, d, 2)
    strengths: Tensor  # (count,): about 10 for each sample by chance, and otherwise in proportion to its rows


def find_planes(fitted: Sequence[Tensor], checked: Sequence[Tensor], whitener: Tensor, effort: float) -> Planes:
    """Planes of the whitened places, found on the `fitted` samples and ranked on the `checked` ones.

    Rows are (t, x) times the `whitener`. The first axis of a plane is an independent component, and the second is the
    direction that depends on it most.
    """
    most = max(round(16_000 * effort), 2000)
    fitted = [side[:most, 1:] - side[:, 1:].mean(0) for side in fitted]
    checked = [side[:, 1:] - side[:, 1:].mean(0) for side in checked]

    def checked_strength(axes: Tensor) -> Tensor:
        return torch.stack([strength(side @ axes) for side in checked]).sum(0)

    principal = torch.linalg.svd(whitener[1:, 1:]).U  # structure often has a spread of its own, so start from these
    axes = _pursue(fitted, principal, _COARSE, round(10 + 30 * effort))
    strengths = checked_strength(axes)
    planes: list[Tensor] = []
    for index in strengths.argsort(descending=True):
        if len(planes) == _MOST_PLANES or (planes and strengths[index] < 5 * len(_FINE)):  # chance gives 2 for each ω
            break
        axis = axes[:, index]
        if sum((axis @ plane).square().sum() for plane in planes) < 0.5:
            planes.append(_pursue(fitted, torch.stack([axis, _partner(fitted, axis)], 1), _FINE, 5))
    return Planes(torch.stack(planes), torch.stack([checked_strength(plane).sum() for plane in planes]))


def strength(y: Tensor) -> Tensor:
    """n Σ_ω |E exp(iωy) − exp(−ω² E y² / 2)|² for each centred column. If it is Gaussian, each ω adds about 1."""
    omega = torch.tensor(_FINE).to(y)[:, None]
    angles = omega[:, None] * y
    even = angles.cos().mean(1) - (-omega.square() * y.square().mean(0) / 2).exp()
    return len(y) * (even.square() + angles.sin().mean(1).square()).sum(0)


def _pursue(sides: Sequence[Tensor], axes: Tensor, frequencies: tuple[float, ...], iterations: int) -> Tensor:
    """Move orthonormal columns w to raise |E exp(iω w·z) − exp(−ω²/2)|², summed over sides and frequencies ω.

    This is FastICA's fixed point w ← E[z g(w·z)] − E[g′(w·z)] w, with g the derivative of the current contrast.
    """
    for _ in range(iterations):
        step = torch.zeros_like(axes)
        for z in sides:
            y = z @ axes
            variance = y.square().mean(0)
            g, derivative = torch.zeros_like(y), torch.zeros_like(variance)
            for frequency in frequencies:
                cos, sin = (frequency * y).cos(), (frequency * y).sin()
                mean_cos, odd = cos.mean(0), sin.mean(0)
                even = mean_cos - (-(frequency**2) * variance / 2).exp()
                g.addcmul_(cos, frequency * odd).addcmul_(sin, -frequency * even)
                derivative -= frequency**2 * (odd.square() + even * mean_cos)
            # Without its linear part, g does not pick up the sampling noise of the covariance.
            linear = (g * y).mean(0) / (variance + _LEAST_VARIANCE)
            step += z.T @ g.addcmul_(y, -linear) - len(z) * (derivative - linear) * axes
        left, _, right = torch.linalg.svd(step, full_matrices=False)
        axes = left @ right
    return axes


def _partner(sides: Sequence[Tensor], axis: Tensor) -> Tensor:
    """The direction across `axis` whose mean and variance change most along it (sliced inverse regression)."""
    change = axis.new_zeros(len(axis), len(axis))
    for z in sides:
        along = z @ axis
        across = (z - along.outer(axis))[along.argsort()]
        overall = across.T @ across / len(z)
        for part in across.chunk(_SLICES):
            mean, excess = part.mean(0), part.T @ part / len(part) - overall
            change += len(part) * (mean.outer(mean) + excess @ excess / 2)
    return torch.linalg.eigh(change).eigenvectors[:, -1]


def independent_axes(z: Tensor) -> Tensor:
    """The independent components of white and centred rows, as columns."""
    return _pursue([z], _pursue([z], torch.eye(z.shape[1]).to(z), _COARSE, 40), _FINE, 3)
