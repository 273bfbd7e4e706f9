"""Figures of plain curves: the living in one dimension, and the killed mass and the population over time."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from nsb._plots.clouds import Cloud
from nsb._plots.marks import AS_DATA, compare_densities, on_clock
from nsb._plots.scene import FRAMES, Scene
from nsb._plots.style import DATA, DYING, LIVING, WIDTH, add_legend, name_axes, panels


def draw_living(scene: Scene) -> Figure:
    frames, place = scene.stills, scene.planes[0][1]
    figure, grid = panels(1, len(frames), 2.2, sharex=True, sharey=True)
    for axes, frame in zip(grid, frames, strict=True):
        compare_densities(axes, place, scene.living(frame), scene.known_living(frame), LIVING)
        axes.set_title(scene.caption(scene.moment(frame)), parse_math=False, fontsize=8)
    grid[0].set_ylim(0, ceiling([np.array([line.get_ydata() for line in axes.lines]).max(0) for axes in grid]))
    grid[0].set_ylabel("living density")
    grid[len(frames) // 2].set_xlabel(place.label, parse_math=False)
    add_legend(figure)
    return figure


def draw_mass(scene: Scene) -> Figure:
    figure, (rate, total) = panels(1, 2, 2.6)
    deaths = scene.deaths_along(scene.time)
    compare_densities(rate, scene.time, scene.model_deaths, deaths, DYING, blur=0.6)
    times = np.linspace(*scene.time.limits, 513)
    total.plot(times, dead_by(times, scene.model_deaths), color=DYING, linewidth=1.6)
    if deaths is not None:
        total.plot(times, dead_by(times, deaths), **AS_DATA)
    elif scene.killed_mass is not None:
        total.plot(times[-1], scene.killed_mass, "o", color=DATA, markersize=4, clip_on=False, label="stated mass")
    for axes, name in ((rate, "share that dies per unit of time"), (total, "share dead")):
        name_axes(axes, scene.time.label, name)
        axes.set(xlim=scene.time.limits, ylim=(0, None))
        on_clock(axes.xaxis, scene.time)
    add_legend(figure)
    return figure


def draw_population(scene: Scene) -> Figure:
    figure, (axes,) = panels(1, 1, 3.0, 0.7 * WIDTH)
    living = {scene.moment(frame): scene.living(frame) for frame in range(FRAMES + 1)}
    living |= {each.time: each.model for each in scene.snapshots}
    times = sorted(living)
    axes.plot(times, [living[t].weights.sum() for t in times], color=LIVING, linewidth=1.6, label="bridge")
    wanted = {each.time: each.alive for each in scene.snapshots}
    wanted |= {} if scene.surviving is None else {scene.moment(FRAMES): scene.surviving}
    if wanted:
        axes.plot(list(wanted), list(wanted.values()), "o", color=DATA, markersize=4, clip_on=False, label="wanted")
    axes.set(xlim=scene.time.limits, ylim=(0, None))
    name_axes(axes, scene.time.label, "living, for each start")
    on_clock(axes.xaxis, scene.time)
    add_legend(figure)
    return figure


def ceiling(densities: Sequence[np.ndarray]) -> float:
    """The top of an axis for densities at successive times. The spike of a point source at time 0 is cut off."""
    peaks = np.max(densities, axis=1)
    later = peaks[math.ceil(len(peaks) / 10) :].max()
    return 1.1 * float(min(peaks.max(), 2 * later) or peaks.max() or 1)


def dead_by(times: np.ndarray, deaths: Cloud | None) -> np.ndarray:
    if deaths is None:
        return np.zeros_like(times)
    return np.histogram(deaths.times, np.r_[-np.inf, times], weights=deaths.weights)[0].cumsum()
