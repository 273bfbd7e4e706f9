"""The marks from which panels are made. The bridge is always in colour, and the data in black."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import FuncFormatter, MaxNLocator

from nsb._plots.clouds import FEW, Axis, Cloud, Plane, density
from nsb._plots.lines import Lines
from nsb._plots.style import DATA, DYING, LIVING, STARTS, name_axes

AS_DATA: dict[str, Any] = {"color": DATA, "linewidth": 0.9, "linestyle": "--", "label": "data"}

_SHARES = (0.95, 0.8, 0.5)  # of the mass, inside each contour
_SHADES = (0.18, 0.38, 0.62)
_FEWEST_FOR_CONTOURS = 50


def frame(axes: Axes, plane: Plane) -> None:
    axes.set(xlim=plane[0].limits, ylim=plane[1].limits)
    name_axes(axes, plane[0].label, plane[1].label)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))
    on_clock(axes.xaxis, plane[0])
    on_clock(axes.yaxis, plane[1])


def on_clock(ticks: Any, axis: Axis) -> None:
    """Number a time axis on the user's clock, at round values of that."""
    if axis.shift:
        low, high = np.add(axis.limits, axis.shift)
        own = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
        ticks.set_ticks(own[abs(own - (low + high) / 2) <= 0.500001 * (high - low)] - axis.shift)
        ticks.set_major_formatter(FuncFormatter(lambda t, _: f"{round(t + axis.shift, 9):.10g}".replace("-", "−")))


def vertices(lines: Lines, plane: Plane) -> np.ndarray:
    """Shape (n, k, 2)."""
    return np.stack([axis(lines.times, lines.places).T for axis in plane], axis=2)


def draw_lines(axes: Axes, plane: Plane, lines: Lines) -> None:
    points = vertices(lines, plane)
    lost = np.zeros_like(lines.died) if lines.lost is None else lines.lost
    fates = (~lines.died & ~lost, LIVING, "survives"), (lines.died, DYING, "dies"), (lost, DATA, "leaves view")
    for chosen, colour, label in fates:
        if chosen.any():
            axes.add_collection(LineCollection(list(points[chosen]), colors=colour, linewidths=0.5, alpha=0.55))
            axes.plot([], [], color=colour, label=label)
    draw_ends(axes, points, lines.died, STARTS)


def draw_ends(axes: Axes, points: np.ndarray, died: np.ndarray, start_colour: str) -> None:
    axes.plot(*points[:, 0].T, "o", color=start_colour, markersize=2.8, markeredgewidth=0, zorder=3, label="start")
    if died.any():
        axes.plot(*points[died, -1].T, "x", color=DATA, markersize=3.2, markeredgewidth=0.6, zorder=3, label="death")


def draw_dots(axes: Axes, plane: Plane, cloud: Cloud, colour: str, label: str, size: float = 1.0, **more: Any) -> None:
    """A dot for each row, with an area in proportion to its weight. Of many rows, only some are drawn."""
    some = slice(None, None, -(-len(cloud) // FEW))
    weights = cloud.weights[some]
    area = np.clip(size * 50 / len(weights) ** 0.5, 1, 14) * np.clip(weights / weights.mean(), 0.05, 20)
    x, y = (axis.of(cloud)[some] for axis in plane)
    axes.scatter(x, y, s=area, color=colour, linewidths=0, **more)
    axes.plot([], [], "o", color=colour, markersize=2.5, label=label)


def compare(
    axes: Axes,
    plane: Plane,
    model: Cloud | None,
    data: Cloud | None,
    colour: str,
    size: float = 1.0,
    name: str = "bridge",
) -> None:
    """Shade the regions that hold most of the bridge's mass, under the data's points or their like regions."""
    frame(axes, plane)
    smooth = [each for each in (model, data) if each is not None and not each.few and len(each) >= _FEWEST_FOR_CONTOURS]
    x, y = (axis.centres for axis in plane)
    for cloud, ink, whose in ((model, colour, name), (data, DATA, "data")):
        if cloud is None or not len(cloud):
            continue
        values = density(cloud, plane, smooth).T if cloud in smooth else np.zeros(1)
        levels, label = _levels(values), f"{whose}: 50, 80 and 95% regions"
        if levels is None:
            draw_dots(axes, plane, cloud, ink, whose, size, zorder=3)
        elif cloud is model:
            shades = [to_rgba(ink, shade) for shade in _SHADES]
            axes.contourf(x, y, values, [*levels, 2 * values.max()], colors=shades)
            axes.fill([], [], color=shades[1], linewidth=0, label=label)
        else:
            axes.contour(x, y, values, levels, colors=ink, linewidths=0.7)
            axes.plot([], [], color=ink, linewidth=0.7, label=label)


def compare_densities(
    axes: Axes, axis: Axis, model: Cloud | None, data: Cloud | None, colour: str, blur: float = 1.0
) -> None:
    both = [each for each in (model, data) if each is not None]
    values = np.zeros_like(axis.centres) if model is None else density(model, [axis], both, blur)
    axes.plot(axis.centres, values, color=colour, label="bridge")
    axes.fill_between(axis.centres, values, color=colour, alpha=0.25, linewidth=0)
    if data is not None:
        axes.plot(axis.centres, density(data, [axis], both, blur), **AS_DATA)
    axes.set_xlim(axis.limits)


def _levels(values: np.ndarray) -> np.ndarray | None:
    """The densities above which lie those shares of the mass, or None if they do not differ."""
    ordered = np.sort(values, axis=None)[::-1]
    levels = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() * np.array(_SHARES))]
    return levels if (np.diff(levels) > 0).all() else None
