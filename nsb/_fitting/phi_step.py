"""The half-step for φ: the paper's FS1, or ∂ₜφ + Lφ − Vφ + VΛ = 0."""

from collections.abc import Iterator

from torch import Tensor

from nsb._networks.fields import Field, composed
from nsb._process.ensemble import CLIP, Ensemble, Targets
from nsb._process.potentials import Potentials
from nsb._util.random import resample

_START_SHARE = 0.05  # of the nodes that train φ: an error in φ(0, ·) is the only one that biases Λ
_DYING = 1.5  # where particles die, an error in log φ is an error in the log killing rate, so φ trains more there


def phi_losses(potentials: Potentials, paths: Ensemble, targets: Targets, updates: int, batch: int) -> Iterator[Tensor]:
    """Fit log φ to what the paths collect from the present Λ, with one loss for each update. By Feynman and Kac,

        φ(t, x) = E[ ∫ₜᵀ VΛ exp(−∫ V) ds + φ(T, X_T) exp(−∫ V) | Xₜ = x ].

    With the targets y and g, and e = y − log φ, the loss over the living is

        exp(e) − e − 1 + ½ exp(e) |σᵀ(∇log φ − g)|².

    Its noise vanishes as φ becomes exact.
    """
    weights = (paths.log_survival + paths.log_widths).exp() * (1 + _DYING * paths.rate.clamp(max=100))
    weights[0] += _START_SHARE * weights.sum(0).mean()
    weights[-1] = 0  # φ(T, ·) is given, or is the survivors' to set
    for nodes in resample(weights, updates * batch).split(batch):
        (t, x), start = paths.at(nodes), Field(*(each.flatten(0, 1)[nodes] for each in paths.start))
        if targets.grads is None:
            yield _value_loss(targets.values.flatten()[nodes] - potentials.corrected(t)(x, start.value)).mean()
            continue
        value, grad = composed(potentials.corrected(t), x, start)
        excess = targets.values.flatten()[nodes] - value
        miss = potentials.dynamics.noise(t, x).transposed_times(grad - targets.grads.flatten(0, 1)[nodes])
        yield (_value_loss(excess) + excess.detach().clamp(-2, 2).exp() * miss.square().sum(1) / 2).mean()


def _value_loss(excess: Tensor) -> Tensor:
    """exp(e) - e - 1, which is least where φ is the mean of exp(y); continued linearly beyond the clip."""
    capped = excess.clamp(max=CLIP)
    return capped.exp() * (1 + excess - capped) - excess - 1
