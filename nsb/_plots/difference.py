"""The bridge against the data, along the directions in which the verdict's test tells them apart best."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsb._bridge.report import Report
from nsb._plots.clouds import Axis, Cloud, short
from nsb._plots.scene import FRAMES, Scene
from nsb._plots.style import DATA, DYING, LIVING, WIDTH, add_legend, name_axes, panels

_DOTS = 3000
_SNAPSHOTS = 4  # the most that are shown: those told apart best
_NAMED = 2  # columns in the label of a direction
_PARALLEL = 0.9999  # the correlation above which a second direction shows nothing new


class Sides(NamedTuple):
    name: str
    clouds: tuple[Cloud, Cloud]  # the data and the bridge
    values: list[np.ndarray]  # of each, along the directions: (n, 1 or 2)
    loadings: np.ndarray  # (1 or 2, 1 + d): the directions, as weights on standardised columns
    auc: float

    @classmethod
    def of(cls, name: str, data: Cloud, model: Cloud, directions: Sequence[Sequence[float]], auc: float) -> Self:
        rows = [np.column_stack([cloud.times, cloud.places]) for cloud in (data, model)]
        rows = [np.where(np.isfinite(rows[0][0]), each, 0) for each in rows]  # only what was observed is compared
        weights = np.array(directions)
        values = [(each - rows[0].mean(0)) @ weights.T for each in rows]
        products = values[0].T @ values[0]
        count = 1 + (products[0, -1] ** 2 < _PARALLEL**2 * products[0, 0] * products[-1, -1])
        return cls(name, (data, model), [each[:, :count] for each in values], weights[:count] * rows[0].std(0), auc)


def sides(scene: Scene, report: Report) -> list[Sides]:
    """The fates and the snapshots for which the test has a direction to show."""
    found = []
    for name, data, model in (
        ("deaths", scene.deaths, scene.model_deaths),
        ("survivors", scene.survivors, scene.living(FRAMES)),
    ):
        directions = getattr(report, f"{name}_directions")
        if directions and data and model:
            found.append(Sides.of(name.capitalize(), data, model, directions, getattr(report, f"{name}_auc")))
    living = [
        Sides.of(f"Living at {scene.when(t)}", data, model, tested["directions"], tested["auc"])
        for t, _, model, data in scene.snapshots
        for tested in report.snapshots or []
        if math.isclose(tested["time"], t, rel_tol=1e-6) and tested["directions"] and data and model
    ]
    return found + sorted(living, key=lambda each: -each.auc)[:_SNAPSHOTS]


def draw(fates: Sequence[Sides], time: Axis, columns: Sequence[str]) -> Figure:
    """Two directions take a row of three panels, and a single one takes one panel."""
    ordered = sorted(fates, key=lambda fate: -len(fate.loadings))
    edges = np.cumsum([0, *(3 if len(fate.loadings) == 2 else 1 for fate in ordered)]).tolist()
    rows, across = math.ceil(edges[-1] / 3), min(edges[-1], 3)
    figure, grid = panels(rows, across, 0.4 + 2.4 * rows, WIDTH * (1 + across) / 4)
    for fate, first, last in zip(ordered, edges, edges[1:], strict=False):
        _draw_fate(grid[first:last], fate, [time.label, *map(short, columns)])
    for axes in grid[edges[-1] :]:
        axes.set_visible(False)
    add_legend(figure)
    return figure


def _draw_fate(grid: Sequence[Axes], fate: Sides, names: Sequence[str]) -> None:
    """Dots and a histogram, since a kernel would blur the thin structure that the test looks for."""
    *scatters, histogram = grid
    colour, model = (DYING, "the bridge's deaths") if fate.name == "Deaths" else (LIVING, "the bridge's living")
    ranges = np.array([np.quantile(each, [0.002, 0.998], axis=0) for each in fate.values])
    limits = np.column_stack([ranges.min((0, 1)) - 0.2, ranges.max((0, 1)) + 0.2])
    labels = [_label(loadings, names) for loadings in fate.loadings]
    dots = min(_DOTS, *map(len, fate.clouds))
    edges = np.linspace(limits[0, 0], limits[0, 1], int(np.clip(dots**0.5, 8, 50)))
    both = list(zip(fate.clouds, fate.values, (DATA, colour), ("data", model), strict=True))
    for cloud, points, ink, whose in both:
        heights, _ = np.histogram(points[:, 0], edges, weights=cloud.weights, density=True)
        histogram.stairs(heights, edges, color=ink, label=whose)
    histogram.set_title(f"{fate.name}\ntold apart with AUC {fate.auc:.2f}", parse_math=False)
    name_axes(histogram, labels[0], "density")
    for axes, (cloud, points, ink, _), whose in zip(scatters, both, ("data", "bridge"), strict=False):
        chosen = np.random.default_rng(0).permutation(len(cloud))[:dots]
        areas = np.clip(80 / dots**0.5, 1, 14) * np.clip(cloud.weights[chosen] / cloud.weights.mean(), 0.05, 20)
        axes.scatter(points[chosen, 0], points[chosen, 1], s=areas, color=ink, linewidths=0, rasterized=True)
        axes.set(xlim=limits[0], ylim=limits[1])
        axes.set_title(f"{fate.name}\nof the {whose}", parse_math=False)
        name_axes(axes, *labels)


def _label(loadings: np.ndarray, names: Sequence[str]) -> str:
    """The largest terms of a direction."""
    order = np.argsort(-abs(loadings))
    large = order[abs(loadings[order]) > 0.2 * abs(loadings).max()]
    terms = [f"{loadings[i]:+.2f} ".replace("-", "−") + names[i] for i in large[:_NAMED]]
    return " ".join([*terms, *["…"] * (len(large) > _NAMED)])
