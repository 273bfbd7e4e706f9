"""The fields of one leg, at times and places in the user's units."""

import math

from torch import Tensor

from nsb._process.chain import FittedLeg
from nsb._process.phi_hat import log_edge
from nsb._process.potentials import capped_rate
from nsb._process.start import NEVER


def control(leg: FittedLeg, t: Tensor, x: Tensor) -> Tensor:
    inner = leg.inward(t, x)
    noise = leg.potentials.dynamics.noise(*inner)
    control = noise.times(noise.transposed_times(leg.potentials.phi_field(*inner).grad))
    return control * (leg.units.scale / leg.units.horizon).to(x.device)


def killing_rate(leg: FittedLeg, t: Tensor, x: Tensor) -> Tensor:
    inner = leg.inward(t, x)
    potentials = leg.potentials
    limit = potentials.log_rate_limit(inner[0], potentials.start.timetable.log_density(inner[0]))
    return capped_rate(potentials.log_death(*inner).double(), log_phi(leg, t, x), limit) / leg.units.horizon


def log_phi(leg: FittedLeg, t: Tensor, x: Tensor) -> Tensor:
    return leg.potentials.log_phi(*leg.inward(t, x)).clamp_min(NEVER).double()


def _log_phi_hat(leg: FittedLeg, t: Tensor, x: Tensor, known_log_phi: Tensor) -> Tensor:
    volume = float(leg.units.scale.log().sum())
    inner = leg.inward(t, x)
    return leg.fitted_phi_hat()(*inner, known_log_phi) + log_edge(leg.potentials, *inner) + math.log(leg.alive) - volume


def log_density(leg: FittedLeg, t: Tensor, x: Tensor) -> Tensor:
    known = log_phi(leg, t, x)
    return known + _log_phi_hat(leg, t, x, known)


def log_deaths(leg: FittedLeg, t: Tensor, x: Tensor) -> Tensor:
    return killing_rate(leg, t, x).log() + log_density(leg, t, x)


def log_lambda_hat(leg: FittedLeg, t: Tensor, x: Tensor) -> Tensor:
    return leg.potentials.dynamics.prior.killing_at(t, x).log() + _log_phi_hat(leg, t, x, log_phi(leg, t, x))
