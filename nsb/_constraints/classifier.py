"""The half-step for Λ̂: the paper's FS2, or Λ̂ = Vφ̂ with ΛΛ̂ = Q.

With their Girsanov weights, the model's deaths are a sample of ΛΛ̂ for the present Λ. Proportional fitting multiplies Λ
by Q over that density. So the change of log Λ is the log odds of a classifier of the data against the model's deaths.
The same holds for φ(T, ·) and the survivors.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from nsb._networks.density_ratio import logistic_loss
from nsb._util.draws import Draws

_RESTRAINT = 0.5  # the weight of the penalty on a round's change of log Λ
_MOST_VARIANCE = 5.0  # of log w, that raises it
_RIDGE = 400.0  # λ, times the rows and the KL
_PRESUMED = 3.0  # nats, added to that KL. With much less, overfitting would loosen its own ridge


def restraint_at(variance: float, waiting: float) -> float:
    """A running cost gives the paths' log weights a large `variance`, so that few of the model's ends have any weight.

    A classifier would lower Λ at those few and raise it everywhere else, and the two half-steps would chase each other.
    """
    return _RESTRAINT * (1 + waiting * min(variance, _MOST_VARIANCE))


def classifier_losses(
    network: Callable[[Tensor, Tensor], Tensor], data: Draws, model: Tensor, updates: int, restraint: float
) -> Iterator[Tensor]:
    """One for each update. Each row of the `data` meets one place of the `model`, at its own time.

    The logits are the network's change since the paths were simulated. The `restraint` keeps that change under about
    one nat, so that φ can follow it.
    """
    batches = [
        (data.t[k::updates].repeat(2), torch.cat([data.x[k::updates], model[k::updates]])) for k in range(updates)
    ]
    with torch.no_grad():
        before = [network(*each) for each in batches]
    changes = (network(*each) - known for each, known in zip(batches, before, strict=True))
    return (logistic_loss(each) + restraint * each.square().mean() for each in changes)


def ridge(weights: Tensor, first: Tensor, rows: float, kl: float) -> Tensor:
    """½ λ |θ − θ₀|², which holds the `weights` θ near their `first` values until the rows give evidence.

    It is a Gaussian prior on θ. Its variance grows with the model's `kl`, which is how far these rows have been found
    to lie from the prior.
    """
    return _RIDGE / rows / (kl + _PRESUMED) / 2 * (weights - first).square().sum()
