"""The fields of one leg, at times and places in the user's units."""

import math

from torch import Tensor

from nsb._process.chain import FittedLeg
from nsb._process.phi_hat import log_edge
from nsb._process.potentials import birth_rate, capped_rate
from nsb._process.start import NEVER


def control(leg: FittedLeg, t: Tensor, x: Tensor) -> Tensor:
    inner = leg.inward(t, x)
    noise = leg.potentials.dynamics.noise(*inner)
    control = noise.times(noise.transposed_times(leg.potentials.phi_field(*inner).grad))
    return control * (leg.units.scale / leg.units.horizon).to(x.device)


def killing_rate(leg: FittedLeg, t: Tensor, x: Tensor) -> Tensor:
    inner = leg.inward(t, x)
    log_death = leg.potentials.log_death(*inner).double()
    return capped_rate(log_death, log_phi(leg, t, x), _log_limit(leg, inner[0])) / leg.units.horizon


def splitting_rate(leg: FittedLeg, t: Tensor, x: Tensor) -> Tensor:
    inner = leg.inward(t, x)
    births = leg.potentials.dynamics.births(*inner).double()
    return birth_rate(births, log_phi(leg, t, x), _log_limit(leg, inner[0])) / leg.units.horizon


def growth_rate(leg: FittedLeg, t: Tensor, x: Tensor) -> Tensor:
    return splitting_rate(leg, t, x) - killing_rate(leg, t, x)


def _log_limit(leg: FittedLeg, t: Tensor) -> Tensor:
    return leg.potentials.log_rate_limit(t, leg.potentials.start.timetable.log_density(t))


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
