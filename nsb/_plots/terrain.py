"""The walls, what lies beyond them, and the currents, behind the marks of a panel."""

import numpy as np
import torch
from matplotlib.axes import Axes

from nsb._geometry.grid_drift import GridDrift
from nsb._geometry.wall import Wall
from nsb._plots.clouds import Plane
from nsb._problem.prior import Prior

_LAND, _ABSORBING, _REFLECTING, _CURRENT = "#EAE3D2", "#7A5C2E", "#555555", "#9DB7C9"
_POINTS, _ARROWS = 201, 17  # along each axis


def draw_terrain(axes: Axes, plane: Plane, prior: Prior, t: float = 0.0) -> None:
    """At the time t, unless the time is an axis. A wall is shown only in a plane that holds all its coordinates."""
    directions = [axis.direction for axis in plane if axis.direction is not None]
    if any(np.count_nonzero(each) != 1 for each in directions):
        return
    shown = {int(np.flatnonzero(each)[0]) for each in directions}
    across, up, times, places = _grid(plane, _POINTS, t)
    walls = [each for each in prior.walls if _lies_in(each, shown, places)]
    distances = [each.distance(times, places).detach().view(_POINTS, _POINTS).numpy() for each in walls]
    if walls and (nearest := np.min(distances, 0)).min() < 0:
        axes.contourf(across, up, nearest, [nearest.min() - 1, 0], colors=_LAND, zorder=0)
    for wall, distance in zip(walls, distances, strict=True):
        colour, style = (_ABSORBING, "solid") if wall.absorbing else (_REFLECTING, "dashed")
        if distance.min() < 0 < distance.max():
            axes.contour(across, up, distance, [0], colors=colour, linewidths=0.7, linestyles=style, zorder=0.5)
            axes.plot(
                [], [], color=colour, linestyle=style, label="absorbing wall" if wall.absorbing else "reflecting wall"
            )
    if isinstance(prior.drift, GridDrift) and shown == set(prior.drift.currents.coordinates or ()):
        _draw_currents(axes, plane, prior, walls, t)


def _draw_currents(axes: Axes, plane: Plane, prior: Prior, walls: list[Wall], t: float) -> None:
    across, up, times, places = _grid(plane, _ARROWS, t)
    wet = torch.stack([torch.ones_like(times), *(each.distance(times, places) for each in walls)]).amin(0).numpy() > 0
    velocity = prior.drift_at(times, places).numpy()[wet]
    if velocity.any():
        u, v = (velocity @ np.asarray(axis.direction) for axis in plane)
        axes.quiver(across.ravel()[wet], up.ravel()[wet], u, v, color=_CURRENT, angles="xy", width=0.003, zorder=0.4)
        axes.plot([], [], color=_CURRENT, label="currents")


def _lies_in(wall: Wall, shown: set[int], places: torch.Tensor) -> bool:
    """Whether its distance is the same wherever the other coordinates are."""
    others = torch.tensor([float(k not in shown) for k in range(places.shape[1])]).to(places)
    some = places[::97]
    return torch.allclose(wall.distance(0, some), wall.distance(0, some + others))


def _grid(plane: Plane, count: int, t: float) -> tuple[np.ndarray, np.ndarray, torch.Tensor, torch.Tensor]:
    """The values of the two axes at its points, and their times and places."""
    values = np.meshgrid(*(np.linspace(*axis.limits, count) for axis in plane))
    times, places = np.full(count**2, t), np.zeros(1)
    for axis, own in zip(plane, values, strict=True):
        if axis.direction is None:
            times = own.ravel()
        else:
            places = places + own.reshape(-1, 1) * axis.direction + axis.origin
    return values[0], values[1], torch.tensor(times), torch.tensor(places)
