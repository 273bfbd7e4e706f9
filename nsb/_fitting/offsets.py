"""The parts of the potentials that depend on time alone: the offset c and the level ℓ. Both are set directly."""

import torch
from torch import Tensor

from nsb._fitting.blend import LEADING
from nsb._process.ensemble import Ensemble, death_chances
from nsb._process.potentials import LEVELS, Potentials

_LARGEST_RESIDUAL = 3.0  # above a step's mean
_FIRST_ROUNDS = 5


def fate_masses(potentials: Potentials, paths: Ensemble) -> Tensor:
    """The masses that the process kills around each knot of c, and then the mass that survives."""
    dying = death_chances(paths.hazard).mean(1)
    return torch.cat([dying @ potentials.hats(paths.times), (-paths.hazard.sum(0)).exp().mean()[None]])


def match_masses(potentials: Potentials, masses: Tensor, damping: float, leak: float = 0.0) -> None:
    """Move c towards the masses wanted: with no damping, a Newton step on the dual.

    Where Q is known whole, the classifier sets the times too, and on a coarse grid the two never quite agree.
    The leak draws c towards a constant, or the two would pull apart without end.
    """
    fates, wanted = potentials.fates, potentials.wanted_masses()
    if not fates.killed_mass:
        return
    dying, surviving, slack = masses[:-1], masses[-1], 1e-3 * fates.killed_mass  # a stretch with no deaths is left be
    change = _shortfall(dying, wanted, slack) if fates.timed else _shortfall(dying.sum(), wanted.sum(), slack)
    change = change - _shortfall(surviving, fates.survival, 1e-4)
    bend = potentials.offsets - potentials.offsets @ wanted / wanted.sum() if fates.complete else 0
    potentials.move_offsets(damping * (change.clamp(-3, 3) - leak * bend))


def _shortfall(found: Tensor, wanted: Tensor | float, slack: float) -> Tensor:
    """About log(wanted / found), but linear in `found`, so that its noise brings no bias."""
    return ((wanted - found) / (wanted + slack)).clamp_min(-3)


def level_errors(potentials: Potentials, paths: Ensemble) -> Tensor:
    """What to add to the level at each of its knots, for every step to keep E[φ · prior / model] as it was.

    That is the backward equation for φ, averaged over the living. If no times of death are known, G does not follow
    the level, so a later error counts only for those who live to meet it.
    """
    residuals = (paths.log_phi + paths.log_prior - paths.log_survival).diff(dim=0)
    log_shares = paths.log_survival[1:].log_softmax(1)
    mean = (log_shares.exp() * residuals).sum(1, keepdim=True)
    steps = (log_shares + torch.minimum(residuals, mean + _LARGEST_RESIDUAL)).logsumexp(1)
    alive = torch.ones_like(paths.times) if potentials.fates.timed else paths.log_survival.exp().mean(1) + 1e-6
    errors = torch.cat([(steps * alive[1:]).flip(0).cumsum(0).flip(0) / alive[:-1], steps.new_zeros(1)])
    readings, knots = potentials.clock(paths.times), torch.linspace(0, 1, LEVELS).to(errors)
    right = torch.searchsorted(readings, knots).clamp(1, len(readings) - 1)
    part = (knots - readings[right - 1]) / (readings[right] - readings[right - 1]).clamp_min(1e-12)
    return torch.lerp(errors[right - 1], errors[right], part.clamp(0, 1))


def level_gain(potentials: Potentials, matching: float, rounds_done: int) -> float:
    """The share of those errors to mend. Feynman–Kac finds the level itself, unless a large V puts it far off."""
    if potentials.fates.levelled_hazard and rounds_done < _FIRST_ROUNDS:
        return 1.0
    return matching / 2 if matching > LEADING else 0.0
