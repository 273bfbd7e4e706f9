"""The half-step for φ: the paper's FS1, or ∂ₜφ + Lφ − Vφ + VΛ = 0."""

from collections.abc import Iterator

import torch
from torch import Tensor

from nsb._process.ensemble import CLIP, Ensemble
from nsb._process.potentials import Potentials
from nsb._util.random import resample

_START_SHARE = 0.05  # of the nodes that train φ: an error in φ(0, ·) is the only one that biases Λ


def feynman_kac(paths: Ensemble) -> Tensor:
    """Targets y at every node but the last, whose exponentials estimate what the prior collects from the present Λ:

    φ(t, x) = E[ ∫ₜᵀ VΛ exp(−∫ V) ds + φ(T, X_T) exp(−∫ V) | Xₜ = x ].
    """
    dying, surviving = paths.log_prior + paths.log_death, paths.log_ends[-1:]
    steps = torch.logaddexp(dying[:-1], dying[1:]) + (paths.times.diff() / 2).log()[:, None]
    return (torch.cat([steps, surviving]).flip(0).logcumsumexp(0).flip(0) - paths.log_prior)[:-1]


def phi_losses(potentials: Potentials, paths: Ensemble, updates: int, batch: int) -> Iterator[Tensor]:
    """One for each update. With e = y − log φ, the loss over the living is exp(e) − e − 1.

    It is least where φ is the mean of exp(y), and is continued linearly beyond the clip.
    """
    targets, weights = feynman_kac(paths).flatten(), (paths.log_survival + paths.log_widths).exp()[:-1]
    weights[0] += _START_SHARE * weights.sum(0).mean()
    for nodes in resample(weights, updates * batch).split(batch):
        t, x = paths.at(nodes)
        excess = targets[nodes] - potentials.corrected(t)(x, paths.start.flatten(0, 1)[nodes])
        capped = excess.clamp(max=CLIP)
        yield (capped.exp() * (1 + excess - capped) - excess - 1).mean()
