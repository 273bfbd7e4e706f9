"""Matching the mass that dies in each way, in each stretch of time. Every constraint on the deaths includes that."""

import math

import torch
from torch import Tensor

from nsb._process.absorption import WalledPotentials
from nsb._process.branching import BranchingStart
from nsb._process.ensemble import Ensemble, WalledEnsemble
from nsb._process.potentials import Potentials
from nsb._process.timetable import Timetable, cell_edges

_LEAST_PACE = 0.8  # of the total on the walls
_FEWEST_EVENTS = 0.1
_WIDEST, _TRIED = 3.0, 121  # the changes of the level that are tried
_FINE = 512  # cells, in which the data's deaths on the walls are summed


def mass_errors(
    potentials: Potentials, paths: Ensemble, pace: float = 1.0, in_all: bool = False
) -> list[tuple[Tensor, Tensor]]:
    """Each c, and what to add at its knots to kill the data's mass around them: a Newton step on the dual.

    Only the share `pace` of it is taken. `in_all` asks for one number, which mends only the total.

    Few paths are near a wall at a time, so a classifier learns their places by heart, and raises log Λ everywhere else
    in every round. The total on the walls, which is measured well, therefore always gets most of its step.

    Where particles split, the curvature of the dual is the variance of a family's size, which grows with the number of
    its births and deaths. The population always gets its whole step, since a φ that is too high raises its own target.
    """
    start, fates, found = potentials.start, potentials.fates, []
    chances = paths.log_counts.exp().mean(1)
    surviving, stiffness = _shortfall(chances[-1], fates.survival, 1e-4), 1.0
    if isinstance(start, BranchingStart):  # the masses no longer add up to 1, so each is matched by itself
        events = (paths.lived * (paths.rate + paths.birth_rate)).sum(0).mean().clamp_min(_FEWEST_EVENTS)
        if (population := start.fates.population) is not None:
            found.append((start.level.data, _level_error(paths, population)))
        surviving, stiffness = torch.zeros_like(surviving), 1.0 if in_all else 1 + float(events)
    absorption = potentials.absorption if isinstance(potentials, WalledPotentials) else None

    def errors(dying: Tensor, wanted: Tensor, mass: float) -> Tensor:
        slack = 1e-3 * mass + 1e-30  # a stretch with no deaths is left be
        return (_shortfall(dying, wanted, slack) - surviving).clamp(-3, 3) / stiffness

    if fates.killed_mass:
        knots = 1 if in_all else len(start.offsets)
        hats = _hats(start.timetable, paths.times, knots)
        wanted = -fates.killed_mass * start.timetable.left(cell_edges(paths.times)).diff() @ hats
        dying = chances[: len(paths.times)] @ hats
        if absorption is not None and absorption.pooled:
            dying = dying + _absorbed(paths, start.timetable, knots)
        found.append((start.offsets.data, pace * errors(dying, wanted, fates.killed_mass)))
    if absorption is not None and (mass := absorption.fates.killed_mass):
        knots, timetable = 1 if in_all else len(absorption.offsets), absorption.timetable
        edges = timetable.at_readings(torch.linspace(0, 1, _FINE + 1).to(chances))
        wanted = -mass * timetable.left(edges).diff() @ _hats(timetable, (edges[1:] + edges[:-1]) / 2, knots)
        dying = _absorbed(paths, timetable, knots)
        total = max(_LEAST_PACE - pace, 0) * errors(dying.sum(), wanted.sum(), mass).clamp(-1, 1)
        found.append((absorption.offsets.data, pace * errors(dying, wanted, mass) + total))
    if isinstance(potentials, WalledPotentials) and potentials.absorption.tells_faces and not in_all:
        found.append((potentials.absorption.face_levels.data, pace * _face_errors(potentials, paths)))
    return found


def _level_error(paths: Ensemble, population: float) -> Tensor:
    """The δ at which these paths would have that population, if Bφ grew and VΛ/φ shrank by the factor exp δ."""
    changes = torch.linspace(-_WIDEST, _WIDEST, _TRIED).to(paths.times)[:, None]
    born, lost = paths.log_family[-1], paths.log_survival[-1]
    found = (born * changes.exp() + lost / changes.exp()).logsumexp(1) - math.log(len(born) * max(population, 1e-30))
    above = (found < 0).sum().clamp(1, _TRIED - 1)
    share = found[above - 1] / (found[above - 1] - found[above]).clamp(max=-1e-9)
    return torch.lerp(changes[above - 1, 0], changes[above, 0], share.clamp(0, 1))


def _face_errors(potentials: WalledPotentials, paths: Ensemble) -> Tensor:
    """The same among the faces."""
    assert isinstance(paths, WalledEnsemble)
    faces = potentials.boundary.nearest_face(paths.touch_t.flatten(), paths.touch_x.flatten(0, 1))
    wanted = potentials.absorption.face_shares
    shares = torch.zeros_like(wanted).index_add(0, faces, paths.log_wall_counts.flatten().softmax(0))
    return _shortfall(shares, wanted, 1e-3)


def _absorbed(paths: Ensemble, timetable: Timetable, knots: int) -> Tensor:
    """The model's mass of deaths on the walls, around each knot."""
    assert isinstance(paths, WalledEnsemble)
    return paths.log_wall_counts.exp().flatten() @ _hats(timetable, paths.touch_t.flatten(), knots) / paths.x.shape[1]


def _hats(timetable: Timetable, t: Tensor, knots: int) -> Tensor:
    places = timetable(t)[:, None] * (knots - 1)
    return (1 - (places - torch.arange(knots, device=places.device)).abs()).clamp_min(0)


def _shortfall(found: Tensor, wanted: Tensor | float, slack: float) -> Tensor:
    """About log(wanted / found), but linear in `found`, so that its noise brings no bias."""
    return ((wanted - found) / (wanted + slack)).clamp_min(-3)
