"""The half-step for Λ̂: the paper's FS2, or Λ̂ = Vφ̂ with ΛΛ̂ = Q. Each function yields one loss for each update.

With their Girsanov weights, the model's deaths are a sample of ΛΛ̂ for the present Λ. Proportional fitting multiplies Λ
by Q over that density. So the change of log Λ is the log odds of a classifier of the data against the model's deaths.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from nsb._networks.density_ratio import logistic_loss
from nsb._process.ensemble import Ensemble, death_chances
from nsb._process.potentials import Potentials
from nsb._process.start import NEVER, Start
from nsb._process.timetable import cell_edges, invert
from nsb._util.draws import Draws
from nsb._util.random import resample

_RESTRAINT = 1.0  # the weight of the penalty on a round's change of log Λ
_RIDGE = 400.0  # λ, times the rows and the KL
_PRESUMED = 3.0  # nats, added to that KL. With much less, overfitting would loosen its own ridge


def death_losses(
    potentials: Potentials, data: Draws, legs: Sequence[tuple[Ensemble, float]], updates: int
) -> Iterator[Tensor]:
    """Each real death meets one of the model's at its own time, if that is known. So c alone sets the times.

    Places with no times belong to all the `legs`, each with its share of the deaths.
    """
    places, shares = [], torch.tensor([mass for _, mass in legs])
    for (paths, _), count in zip(
        legs, resample(shares, len(data.t)).bincount(minlength=len(legs)).tolist(), strict=True
    ):
        log_weights = paths.log_living + paths.log_death - paths.log_phi
        if potentials.fates.timed:
            nodes = (invert(paths.times, data.t) * (len(paths.times) - 1) + torch.rand_like(data.t)).long()
        else:
            nodes = resample((log_weights + paths.log_widths).logsumexp(1).softmax(0), count or 1)[:count]
        places.append(_drawn(paths.x, log_weights, nodes.clamp(max=len(paths.times) - 1)))
    return _classify(potentials.death_learned, data, torch.cat(places), updates)


def survivor_losses(potentials: Potentials, data: Draws, paths: Ensemble, updates: int) -> Iterator[Tensor]:
    """The same for φ(T, ·), whose start cancels in the odds."""

    def learned(t: Tensor, x: Tensor) -> Tensor:
        return potentials.corrected(t[:1])(x, torch.stack([torch.zeros_like(t), torch.full_like(t, NEVER)], 1))

    model = paths.x[-1, resample(paths.log_living[-1].softmax(0), len(data.t))]
    return _classify(learned, data, model, updates)


def _drawn(x: Tensor, log_weights: Tensor, nodes: Tensor) -> Tensor:
    """At each of the `nodes`, the place of one path, chosen by the weights at that node."""
    count = log_weights.shape[1]
    total = log_weights.softmax(1).cumsum(1) + torch.arange(len(x), device=x.device)[:, None]
    chosen = torch.searchsorted(total.flatten(), nodes + torch.rand(len(nodes), device=x.device)) - nodes * count
    return x[nodes, chosen.clamp(0, count - 1)]


def _classify(
    network: Callable[[Tensor, Tensor], Tensor], data: Draws, model: Tensor, updates: int
) -> Iterator[Tensor]:
    """The logits are the network's change since the paths were simulated.

    A penalty keeps that change under about half a nat, so that φ can follow it.
    """
    batches = [
        (data.t[k::updates].repeat(2), torch.cat([data.x[k::updates], model[k::updates]])) for k in range(updates)
    ]
    with torch.no_grad():
        before = [network(*each) for each in batches]
    changes = (network(*each) - known for each, known in zip(batches, before, strict=True))
    return (logistic_loss(each) + _RESTRAINT * each.square().mean() for each in changes)


def ridge(network: nn.Module, first: Tensor, rows: float, kl: float) -> Tensor:
    """½ λ |θ − θ₀|², which holds the weights θ near their `first` values until the rows give evidence.

    It is a Gaussian prior on θ. Its variance grows with the model's `kl`, which is how far these rows have been found
    to lie from the prior.
    """
    return _RIDGE / rows / (kl + _PRESUMED) / 2 * (parameters_to_vector(network.parameters()) - first).square().sum()


def mass_errors(start: Start, paths: Ensemble, knots: int) -> Tensor:
    """What to add to c at each of so many knots, to kill the data's mass around it: a Newton step on the dual."""
    fates, places = start.fates, start.timetable(paths.times)[:, None] * (knots - 1)
    hats = (1 - (places - torch.arange(knots, device=places.device)).abs()).clamp_min(0)
    wanted = -fates.killed_mass * start.timetable.left(cell_edges(paths.times)).diff() @ hats
    dying, surviving = death_chances(paths.hazard).mean(1) @ hats, (-paths.hazard.sum(0)).exp().mean()
    slack = 1e-3 * fates.killed_mass + 1e-30  # a stretch with no deaths is left be
    return (_shortfall(dying, wanted, slack) - _shortfall(surviving, fates.survival, 1e-4)).clamp(-3, 3)


def _shortfall(found: Tensor, wanted: Tensor | float, slack: float) -> Tensor:
    """About log(wanted / found), but linear in `found`, so that its noise brings no bias."""
    return ((wanted - found) / (wanted + slack)).clamp_min(-3)
