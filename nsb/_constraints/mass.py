"""Matching the killed mass, in each stretch of time. Every constraint on the deaths includes that."""

import torch
from torch import Tensor

from nsb._process.ensemble import Ensemble
from nsb._process.start import Start
from nsb._process.timetable import cell_edges


def mass_errors(start: Start, paths: Ensemble, knots: int) -> Tensor:
    """What to add to c at each of so many knots, to kill the data's mass around it: a Newton step on the dual."""
    fates = start.fates
    places = start.timetable(paths.times)[:, None] * (knots - 1)
    hats = (1 - (places - torch.arange(knots, device=places.device)).abs()).clamp_min(0)
    wanted = -fates.killed_mass * start.timetable.left(cell_edges(paths.times)).diff() @ hats
    chances = paths.log_chances.exp().mean(1)
    dying = chances[:-1] @ hats
    surviving = chances[-1]
    slack = 1e-3 * fates.killed_mass + 1e-30  # a stretch with no deaths is left be
    return (_shortfall(dying, wanted, slack) - _shortfall(surviving, fates.survival, 1e-4)).clamp(-3, 3)


def _shortfall(found: Tensor, wanted: Tensor | float, slack: float) -> Tensor:
    """About log(wanted / found), but linear in `found`, so that its noise brings no bias."""
    return ((wanted - found) / (wanted + slack)).clamp_min(-3)
