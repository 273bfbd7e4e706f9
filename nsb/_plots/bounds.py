"""Deaths at the absorbing ends of a line. They have no width in time and place, so each end gets its own panel."""

from dataclasses import replace

import numpy as np
import torch
from matplotlib.axes import Axes

from nsb._plots.clouds import Cloud
from nsb._plots.marks import compare_densities, on_clock
from nsb._plots.scene import Scene
from nsb._plots.style import DYING, name_axes

Sides = tuple[Cloud | None, Cloud | None]  # the bridge's deaths, and those in the data

_ENDS = {"lower": -1, "upper": 1}  # the way out through each
_NEAR = 1e-3  # of the axis


def deaths_by_bound(scene: Scene) -> dict[str, Sides]:
    """For each end at which some die."""
    if scene.starts.places.shape[1] > 1 or not any(wall.absorbing for wall in scene.prior.walls):
        return {}
    data = scene.deaths_along(*scene.planes[0])
    found = {name: (_at_end(scene, scene.model_deaths, way), _at_end(scene, data, way)) for name, way in _ENDS.items()}
    return {name: sides for name, sides in found.items() if any(sides)}


def draw_bound(axes: Axes, scene: Scene, name: str, sides: Sides) -> None:
    compare_densities(axes, scene.time, *sides, DYING)
    on_clock(axes.xaxis, scene.time)
    name_axes(axes, scene.time.label, "share that dies per unit of time")
    axes.set_title(f"At the {name} bound")


def _at_end(scene: Scene, deaths: Cloud | None, way: int) -> Cloud | None:
    """Those from which a short move this `way` leads out through an absorbing wall."""
    if deaths is None:
        return None
    t = torch.tensor(deaths.times)
    x = torch.tensor(deaths.places + way * _NEAR * np.ptp(scene.planes[0][1].limits))
    outside = torch.stack([wall.distance(t, x) < 0 for wall in scene.prior.walls if wall.absorbing]).any(0).numpy()
    if not outside.any():
        return None
    return replace(deaths, times=deaths.times[outside], places=deaths.places[outside], weights=deaths.weights[outside])
