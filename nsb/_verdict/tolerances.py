"""How much error a converged bridge may have. docs/verdict.md gives the calibration."""

import math

from nsb._bridge.report import ALLOWED_SHARE
from nsb._process.start import Fates

_LARGE_KL = 10.0
_NEGLIGIBLE = 0.01  # nats, so that a bridge equal to its prior can pass
_FEW = 0.25  # a killed mass below which that floor shrinks with it
_OWN_MISMATCH = 0.2, 1.0  # nats
_SLIGHT_DISTANCE = 0.015, 0.02  # above the noise floor, and in all
_MASS, _RELATIVE_MASS, _STRAGGLERS = 0.01, 0.2, 0.002
_COUNT = 0.02  # relative


def allowed_error(least_kl: float, fates: Fates) -> float:
    """In nats. Beyond a large KL it grows as a square root, or small noise would buy a wide margin."""
    scale = max(least_kl, 0.0)
    return max(ALLOWED_SHARE * min(scale, math.sqrt(_LARGE_KL * scale)), _NEGLIGIBLE * min(_steered(fates) / _FEW, 1))


def allowed_mismatch(allowed: float, fates: Fates) -> float:
    """For the law of the deaths, or of the survivors, however little of the mass they have."""
    return min(max(2 * allowed / _steered(fates), _OWN_MISMATCH[0]), _OWN_MISMATCH[1])


def allowed_distance(noise_floor: float, excused: float, by_rows: bool) -> float:
    """For the energy distance. A mismatch of so many nats is `excused`, and shows as about a fifth of that."""
    slight = min(noise_floor + _SLIGHT_DISTANCE[0], _SLIGHT_DISTANCE[1])
    return max((3 if by_rows else 2) * noise_floor, slight) + excused / 5


def allowed_mass(fates: Fates) -> float:
    """Relative when few die or few survive. A few stragglers may outlive deaths that were to take all."""
    surviving = max(_RELATIVE_MASS * fates.survival, 0.0 if fates.survivors else _STRAGGLERS)
    return min(_MASS, _RELATIVE_MASS * fates.killed_mass, surviving) if fates.killed_mass else _MASS


def allowed_count(wanted: float) -> float:
    """Where particles split, for the number of the living or of the dead for each start."""
    return min(_COUNT * max(wanted, 0.5), _RELATIVE_MASS * wanted)


def _steered(fates: Fates) -> float:
    """The share of the particles whose ends the problem constrains."""
    return fates.killed_mass if fates.killed_mass and not fates.survivors else 1.0
