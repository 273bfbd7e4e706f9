"""The bridge's ends against the data, along the directions in which the verdict's test tells them apart best."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsb._bridge.report import Report
from nsb._plots.clouds import Axis, Cloud, short
from nsb._plots.scene import FRAMES, Scene
from nsb._plots.style import DATA, DYING, LIVING, add_legend, name_axes, panels

_DOTS = 3000
_NAMED = 2  # columns in the label of a direction


class Sides(NamedTuple):
    name: str
    data: Cloud
    model: Cloud
    directions: np.ndarray  # (1 or 2, 1 + d)
    auc: float


def sides(scene: Scene, report: Report) -> list[Sides]:
    """The fates for which the test has a direction to show."""
    found = []
    for name, data, model in (
        ("deaths", scene.deaths, scene.model_deaths),
        ("survivors", scene.survivors, scene.living(FRAMES)),
    ):
        directions = getattr(report, f"{name}_directions")
        if directions and data and model:
            found.append(Sides(name, data, model, np.array(directions), getattr(report, f"{name}_auc")))
    return found


def draw(fates: Sequence[Sides], time: Axis, columns: Sequence[str]) -> Figure:
    """Dots, since a kernel would blur the thin structure that the test looks for."""
    figure, grid = panels(len(fates), 3, 0.4 + 2.4 * len(fates))
    for row, fate in enumerate(fates):
        _draw_fate(grid[3 * row : 3 * row + 3], fate, [time.label, *map(short, columns)])
    add_legend(figure)
    return figure


def _draw_fate(grid: Sequence[Axes], fate: Sides, names: Sequence[str]) -> None:
    clouds, colour = (fate.data, fate.model), DYING if fate.name == "deaths" else LIVING
    rows = [np.column_stack([cloud.times, cloud.places]) for cloud in clouds]
    values = [(each - rows[0].mean(0)) @ fate.directions.T for each in rows]
    ranges = np.array([np.quantile(each, [0.002, 0.998], axis=0) for each in values])
    limits = np.column_stack([ranges.min((0, 1)) - 0.2, ranges.max((0, 1)) + 0.2])
    labels = [_label(direction * rows[0].std(0), names) for direction in fate.directions]
    dots = min(_DOTS, *map(len, clouds))
    edges = np.linspace(limits[0, 0], limits[0, 1], int(np.clip(dots**0.5, 8, 50)))
    for axes, cloud, points, ink, whose in zip(grid, clouds, values, (DATA, colour), ("data", "bridge"), strict=False):
        heights, _ = np.histogram(points[:, 0], edges, weights=cloud.weights, density=True)
        grid[2].stairs(heights, edges, color=ink, label="data" if whose == "data" else f"the bridge's {fate.name}")
        if len(labels) == 1:
            axes.set_visible(False)
            continue
        chosen = np.random.default_rng(0).permutation(len(cloud))[:dots]
        areas = np.clip(80 / dots**0.5, 1, 14) * np.clip(cloud.weights[chosen] / cloud.weights.mean(), 0.05, 20)
        axes.scatter(points[chosen, 0], points[chosen, 1], s=areas, color=ink, linewidths=0, rasterized=True)
        axes.set(xlim=limits[0], ylim=limits[1], title=f"{fate.name.capitalize()} of the {whose}")
        name_axes(axes, *labels)
    grid[2].set_title(f"Told apart with AUC {fate.auc:.2f}")
    name_axes(grid[2], labels[0], "density")


def _label(loadings: np.ndarray, names: Sequence[str]) -> str:
    """The largest terms of a direction, as weights on standardised columns."""
    order = np.argsort(-abs(loadings))
    large = order[abs(loadings[order]) > 0.2 * abs(loadings).max()]
    terms = [f"{loadings[i]:+.2f} ".replace("-", "−") + names[i] for i in large[:_NAMED]]
    return " ".join([*terms, *["…"] * (len(large) > _NAMED)])
