"""The half-step for φ: the paper's FS1, or ∂ₜφ + Lφ − Vφ + VΛ = 0. With births, V + B − Bφ stands for the first V."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from nsb._process.ensemble import CLIP, Ensemble, WalledEnsemble
from nsb._process.potentials import Potentials
from nsb._process.start import NEVER
from nsb._samples.arrivals import log_onward
from nsb._util.random import resample

_STRETCHES = 7.0  # a target looks ahead by about one of so many parts of the grid
_START_SHARE = 0.05  # of the nodes that train φ: an error in φ(0, ·) is the only one that biases Λ
_MISHAP = 2.0  # the −e at which an aversion begins
_ON_WALLS = 8  # nodes for each row on a wall


def feynman_kac(paths: Ensemble, trace: float = 1.0) -> Tensor:
    """Targets y at every node but the last, whose exponentials estimate what the prior collects from the present Λ:

        φ(t, x) = E[ ∫ₜˢ VΛ exp(−∫ V) du + φ(s, Xₛ) exp(−∫ V) | Xₜ = x ],  for any s from t to T.

    They are those of TD(λ) with λ = `trace`: a mean over s, in which each further step weighs λ times as much. So a
    target is spared the noise of the path's far future. With λ = 1 it does not depend on the present φ before T.
    """
    moving = paths.moments.diff(dim=0) > 0
    stopping = (1 - trace) * moving
    stopping[-1] = 1
    afterwards = (paths.log_prior + paths.log_phi)[1:] + stopping.log()
    fading = math.log(trace) * (moving.cumsum(0) - moving.long())
    collected = (torch.logaddexp(paths.log_on_the_way, afterwards) + fading).flip(0).logcumsumexp(0).flip(0)
    return collected - fading - paths.log_prior[:-1]


def phi_losses(potentials: Potentials, paths: Ensemble, updates: int, batch: int, aversion: float) -> Iterator[Tensor]:
    """One for each update. With e = y − log φ, the loss over the living is exp(e) − e − 1.

    It is least where φ is the mean of exp(y), and is continued linearly beyond the clip.

    That loss has a slope of at most 1 for a path that runs into a cost, however dear. The few that do so begin on the
    ridge between two ways round, which the network would leave blunt. An `aversion` makes them count for more. The
    exact φ has e = 0 on every path, and is still the least.
    """
    targets = feynman_kac(paths, math.exp(-_STRETCHES / len(paths.times))).flatten()
    weights = (paths.log_population + paths.log_widths).exp()[:-1]
    weights[0] += _START_SHARE * weights.sum(0).mean()
    walled = paths if isinstance(paths, WalledEnsemble) and paths.log_wall_counts.exp().any() else None
    for nodes in resample(weights, updates * batch).split(batch):
        rows: tuple[Tensor, ...] = (*paths.at(nodes), paths.start.flatten(0, 1)[nodes], targets[nodes])
        if walled is not None:
            rows = tuple(map(torch.cat, zip(rows, _on_walls(walled, batch // _ON_WALLS + 1), strict=True)))
        t, x, parts, y = rows
        excess = y - potentials.corrected(t)(x, parts)
        capped = excess.clamp(max=CLIP)
        loss = capped.exp() * (1 + excess - capped) - excess - 1
        if aversion:
            loss = loss + aversion * (-excess - _MISHAP).relu()
        yield loss.mean()


def _on_walls(paths: WalledEnsemble, n: int) -> tuple[Tensor, ...]:
    """Rows for the condition φ = Λ, at places where paths die on the walls."""
    rows = resample(paths.log_wall_counts.exp(), n)
    t, x, log_wall = (each.flatten(0, 1)[rows] for each in (paths.touch_t, paths.touch_x, paths.log_wall))
    return t, x, x.new_full((n, 2), NEVER), log_wall


def seam_losses(earlier: Potentials, later: Potentials, paths: Ensemble, updates: int) -> Iterator[Tensor]:
    """For the condition φ(s⁻, ·) = g φ(s⁺, ·), at the ends of the earlier leg's `paths`."""
    assert earlier.seam is not None
    x = paths.x[-1, resample(paths.log_population[-1].softmax(0), paths.x.shape[1])]
    onward = log_onward(earlier, later, x)
    for _ in range(updates):
        yield huber_loss(errors := torch.stack(earlier.seam.errors(x, onward)), torch.zeros_like(errors), delta=CLIP)
