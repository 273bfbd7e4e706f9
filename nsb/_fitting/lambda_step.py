"""The half-step for Λ̂: the paper's FS2, or Λ̂ = Vφ̂ with ΛΛ̂ = Q. Each function returns one loss for each update.

The living are a sample of φφ̂, so a classifier of the data against them has the log odds log(Q / φφ̂) = G − log φ. The
log φ in those odds cancels against that in the living's weights, so it is read once, before φ moves.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nsb._fitting.blend import Blend
from nsb._networks.density_ratio import logistic_loss
from nsb._process.backward import BackwardPaths, BackwardProcess
from nsb._process.ensemble import Ensemble
from nsb._process.potentials import Potentials
from nsb._samples.sources import Source
from nsb._util.draws import Draws
from nsb._util.random import resample

_TILT = 0.3, 30.0  # the least and the most that a node's killing rate, over the killed mass, raises its weight
_LARGEST_PULL = 0.2  # in one round


class _Side(NamedTuple):
    """One class of a classifier: its rows, and the known part of their log odds."""

    t: Tensor
    x: Tensor
    known: Tensor


@torch.no_grad()
def death_losses(
    potentials: Potentials,
    source: Source | None,
    forward: Ensemble,
    backward: BackwardPaths | None,
    blend: Blend,
    updates: int,
    batch: int,
) -> Iterator[Tensor]:
    """Fit G = log VΛ to the present φ, by FS2 and the constraint on the deaths:

        Λ = Q / Λ̂ = Q / Vφ̂,   so that   G − log φ = log(Q / φφ̂).

    The loss is the logistic one of the deaths against the living, with the logits G − log φ. The living are the
    forward nodes with their Girsanov weights and, as far as the `blend` distrusts those, the backward nodes.
    """
    if source is None or not potentials.fates.complete:
        return iter(())
    n, mass, share = updates * batch, potentials.fates.killed_mass, blend.distrust
    deaths = source.draw(n).to(forward.x)

    def tilt(log_rate: Tensor) -> Tensor:
        """The living are drawn mostly where the model kills, since a classifier learns least from easy cases."""
        return ((log_rate.exp() / mass).clamp(max=_TILT[1]) + _TILT[0]).log()

    def read(points: Draws) -> tuple[Tensor, Tensor]:
        log_phi = potentials.log_phi(*points)
        return log_phi, tilt(potentials.log_death(*points) - log_phi)

    data = _Side(*deaths, torch.add(*read(deaths)))
    tilts = tilt(forward.log_death - forward.log_phi)
    log_weights = forward.log_living + forward.log_widths + tilts
    nodes = resample(log_weights.flatten().softmax(0), n)
    living = _Side(*forward.at(nodes), (forward.log_phi + tilts).flatten()[nodes])
    total = (1 - share) * log_weights.exp().mean(1).sum()
    if backward is not None and (count := round(share * n)):
        log_phi, tilts = read(backward.nodes)
        weights = backward.widths.flatten() * tilts.exp()
        nodes, rows = resample(weights, count), torch.randperm(n)[:count]
        for column, drawn in zip(living, (*backward.nodes, log_phi + tilts), strict=True):
            column[rows] = drawn[nodes]
        total = total + share * weights.sum() / len(backward.lives)
    return _classify(potentials.log_death, data, living, (total / mass).log(), batch)


@torch.no_grad()
def place_losses(
    potentials: Potentials, source: Source, legs: Sequence[tuple[Ensemble, Blend, float]], updates: int, batch: int
) -> Iterator[Tensor]:
    """Fit log Λ(z) to places of death that have no times, by FS2 summed over time:

        Λ(z) ∫ Λ̂ dt = the density of the places.

    The loss is the logistic one of those places against the model's own, with the change of log Λ as the logits. Each
    of the `legs` adds its share of the deaths, with Girsanov weights as far as its blend trusts them.
    """
    n, dying = updates * batch, []
    counts = torch.bincount(resample(torch.tensor([mass for *_, mass in legs]), n), minlength=len(legs))
    for (forward, blend, _), count in zip(legs, counts.tolist(), strict=True):
        log_living = torch.lerp(forward.log_living, forward.log_survival, blend.distrust)
        log_weights = log_living + forward.log_widths + forward.rate.clamp_min(1e-30).log()
        dying.append(forward.at(resample(log_weights.flatten().softmax(0), max(count, 1))))
    model = Draws.join(dying).at(torch.randperm(n))
    data, own = (_Side(*rows, potentials.death_learned(*rows)) for rows in (source.draw(n).to(model.x), model))
    return _classify(potentials.death_learned, data, own, model.t.new_zeros(()), batch)


@torch.no_grad()
def survivor_losses(potentials: Potentials, survivors: Draws, forward: Ensemble, batch: int) -> Iterator[Tensor]:
    """Fit log φ(T, ·) by the logistic loss of the survivors against the last nodes, with its change as the logits.

    Nothing else holds its level, which the rest of φ would drag along faster than c can follow. So if some die, a
    penalty draws its mean over the survivors gently to 0.
    """
    log_weights, paths = forward.log_living[-1], forward.x.shape[1]
    ends = resample(log_weights.softmax(0), len(survivors.t))
    data = _Side(*survivors, potentials.log_phi(*survivors))
    living = _Side(survivors.t, forward.x[-1, ends], forward.log_phi[-1, ends])
    level = log_weights.logsumexp(0) - math.log(paths * potentials.fates.survival)
    if not potentials.fates.killed_mass:
        return _classify(potentials.log_phi, data, living, level, batch)
    wanted_change = -data.known.mean().clamp(-_LARGEST_PULL, _LARGEST_PULL)
    return _classify(potentials.log_phi, data, living, level, batch, wanted_change)


def reversal_losses(process: BackwardProcess, paths: Ensemble, updates: int, batch: int) -> Iterator[Tensor]:
    """Fit ∇log φ̂, which solves ∂ₜφ̂ = L*φ̂ − Vφ̂, by asking where each forward step came from.

    With ΔW the step of the prior's Brownian motion, the loss at the step's end is ½ |σᵀ∇log φ̂ + ΔW / Δt|². Each step
    is used with its antithetic twin, which cancels the part of the noise that grows as Δt falls.
    """
    count, steps = paths.x.shape[1], paths.times.diff()
    increments, noises = (torch.stack(each).flatten(0, 1) for each in (paths.increments, paths.noises))
    weights = paths.log_survival[:-1].exp() * steps[:, None]
    for nodes in resample(weights, updates * batch).split(batch):
        noise, (t, x) = process.dynamics.noise(*paths.at(nodes)), paths.at(nodes + count)
        twins = increments[nodes], increments[nodes] - 2 * noise.solve(noises[nodes])
        grads = process.grad_log_phi_hat(t.repeat(2), torch.cat([x, x - 2 * noises[nodes]])).chunk(2)
        dt = steps[nodes // count, None]
        misses = [noise.transposed_times(grad) + step / dt for grad, step in zip(grads, twins, strict=True)]
        yield (torch.stack(misses).square().sum(2) * (t + 0.01)).mean() / 2


def _classify(
    network: Callable[[Tensor, Tensor], Tensor],
    data: _Side,
    living: _Side,
    level: Tensor,
    batch: int,
    wanted_change: Tensor | None = None,
) -> Iterator[Tensor]:
    """The logistic loss at its best intercept, which Newton's method finds from `level`, the sides' log mass ratio.

    An imperfect classifier sets its level too high. Freed of that job, it leaves the masses to c.
    """
    for rows in torch.arange(len(data.t)).split(batch):
        t, x, known = (torch.cat([first[rows], second[rows]]) for first, second in zip(data, living, strict=True))
        change = network(t, x) - known
        logits = change + level
        for _ in range(2):
            chance = logits.detach().sigmoid()
            logits = logits + ((0.5 - chance.mean()) / ((chance * (1 - chance)).mean() + 1e-3)).clamp(-1.5, 1.5)
        yield logistic_loss(logits) + (0 if wanted_change is None else (change.mean() - wanted_change).square())
