"""The half-step for φ: the paper's FS1, or ∂ₜφ + Lφ − Vφ + VΛ = 0. Each function yields one loss for each update."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from nsb._fitting.blend import LEADING, Blend
from nsb._fitting.lambda_step import survivor_losses
from nsb._process.backward import BackwardPaths, bismut
from nsb._process.ensemble import CLIP, Ensemble, Targets
from nsb._process.potentials import Potentials
from nsb._samples.sources import Source
from nsb._util.random import resample

_START_SHARE = 0.05  # of the nodes that train φ: an error in φ(0, ·) is the only one that biases Λ
_DYING = 1.5  # where particles die, an error in log φ is an error in the log killing rate, so φ trains more there
_FINEST = 0.01  # as a share of the prior's variance
_PATHWISE = 0.1  # its weight, beside that of matching


def phi_losses(
    potentials: Potentials,
    survivors: Source | None,
    forward: Ensemble,
    targets: Targets,
    backward: BackwardPaths | None,
    blend: Blend,
    updates: int,
    batch: int,
) -> Iterator[Tensor]:
    """Fit log φ to the present Λ, by FS1:

        φ(t, x) = E[ ∫ₜᵀ VΛ exp(−∫ V) ds + φ(T, X_T) exp(−∫ V) | Xₜ = x ].

    The loss is the `blend` of the estimates below. Survivors set φ(T, ·) by matching, and by their classifier.
    """
    matched, collected = (max(math.ceil(batch * share), 2) for share in blend.batch_shares)
    terms = []
    if backward is not None:
        terms.append((blend.matching, matching_losses(potentials, backward, updates, matched)))
    if blend.matching > LEADING:
        terms.append((_PATHWISE * blend.matching, pathwise_losses(potentials, forward, updates, matched // 3 + 1)))
    if blend.feynman_kac:
        terms.append((blend.feynman_kac, feynman_kac_losses(potentials, forward, targets, updates, collected)))
    if blend.feynman_kac and survivors is not None:
        rows = survivors.draw(updates * collected).to(forward.x)
        terms.append((blend.feynman_kac, survivor_losses(potentials, rows, forward, collected)))
    return (torch.stack([weight * next(losses) for weight, losses in terms]).sum() for _ in range(updates))


def feynman_kac_losses(
    potentials: Potentials, paths: Ensemble, targets: Targets, updates: int, batch: int
) -> Iterator[Tensor]:
    """Fit log φ to what the forward paths collect from the present Λ.

    With the targets y and g, and e = y − log φ, the loss over the living is

        exp(e) − e − 1 + ½ exp(e) |σᵀ(∇log φ − g)|².

    Its noise vanishes as φ becomes exact, but grows exponentially while φ is poor.
    """
    weights = (paths.log_survival + paths.log_widths).exp() * (1 + _DYING * paths.rate.clamp(max=100))
    weights[0] += _START_SHARE * weights.sum(0).mean()
    for nodes in resample(weights, updates * batch).split(batch):
        t, x = paths.at(nodes)
        if targets.grads is None:
            yield _value_loss(targets.values.flatten()[nodes] - potentials.log_phi(t, x)).mean()
            continue
        value, grad = potentials.phi_field(t, x)
        excess = targets.values.flatten()[nodes] - value
        miss = potentials.dynamics.noise(t, x).transposed_times(grad - targets.grads.flatten(0, 1)[nodes])
        yield (_value_loss(excess) + excess.detach().clamp(-2, 2).exp() * miss.square().sum(1) / 2).mean()


def matching_losses(potentials: Potentials, paths: BackwardPaths, updates: int, batch: int) -> Iterator[Tensor]:
    """Fit ∇log φ on paths that end at the data. With the Bismut targets g, the loss over the living is

        ½ |σᵀ(∇log φ − g)|².

    Its noise never vanishes, but neither does it grow, and each datum gives d numbers at every scale of blur.
    """
    targets, fates = bismut(potentials.dynamics, paths), potentials.fates
    density, precision = paths.widths.flatten(), torch.ones_like(paths.nodes.t)
    if fates.survivors:
        # Near T the targets hold the finest detail and the most noise, so they get more nodes of less weight.
        left = 1 - paths.nodes.t + min(fates.end_variance / max(fates.noise_variance, 1e-9), _FINEST)
        density, precision = density * left ** (-1 / 3), left ** 0.6
    precision = precision * density.sum() / len(paths.lives)
    for nodes in resample(density, updates * batch).split(batch):
        t, x = paths.nodes.at(nodes)
        miss = potentials.dynamics.noise(t, x).transposed_times(potentials.phi_field(t, x).grad - targets[nodes])
        yield (precision[nodes] * miss.square().sum(1)).mean() / 2


def pathwise_losses(potentials: Potentials, paths: Ensemble, updates: int, batch: int) -> Iterator[Tensor]:
    """Fit the values of log φ to its own control, by the identity that holds along every path of a bridge,

        log φ(t, Xₜ) = log φ(0, X₀) + log d(model)/d(prior).

    Gradients alone leave the height of each mode free, once no path crosses from one to another.
    """
    shares = paths.log_survival.softmax(1)
    misses = paths.log_phi[0] + paths.log_survival - paths.log_prior - paths.log_phi
    misses = misses - (shares * misses).sum(1, keepdim=True)
    targets, spread = (paths.log_phi + misses).flatten(), (shares * misses.abs()).sum(1).clamp_min(1.0)
    weights = paths.log_survival.exp() * torch.linspace(0, 1, len(paths.times)).to(shares)[:, None] ** 2
    for nodes in resample(weights, updates * batch).split(batch):
        miss = (potentials.log_phi(*paths.at(nodes)) - targets[nodes]) / spread[nodes // paths.x.shape[1]]
        yield huber_loss(miss, torch.zeros_like(miss))


def _value_loss(excess: Tensor) -> Tensor:
    """exp(e) - e - 1, which is least where φ is the mean of exp(y); continued linearly beyond the clip."""
    capped = excess.clamp(max=CLIP)
    return capped.exp() * (1 + excess - capped) - excess - 1
