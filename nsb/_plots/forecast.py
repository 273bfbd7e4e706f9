"""For each of a few particles, the cone of where it may go and its chance of living on."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from nsb._bridge.bridge import Bridge
from nsb._bridge.intervals import LEVEL
from nsb._plots.bands import band, draw_band
from nsb._plots.clouds import Axis, Plane, short, when
from nsb._plots.lines import Lines
from nsb._plots.marks import draw_ends, frame, on_clock, vertices
from nsb._plots.style import DYING, LIVING, STARTS, add_legend, name_axes, panels
from nsb._plots.views import column_plane

MOST = 6  # particles in one figure

_PARTICLES, _PATHS, _FRAMES = 2500, 15, 33
_FEWEST_ALIVE = 0.03  # the cone ends where fewer are left
_SHADES = {0.9: "#D5E7F2", 0.5: "#9CC8E1"}  # opaque, since the pieces of a cone overlap
_MEDIANS = "#5BA3CF"
_CIRCLE = np.exp(2j * np.pi * np.arange(48) / 48).view(float).reshape(-1, 2)


def draw(bridge: Bridge, starts: np.ndarray, start_times: np.ndarray, names: Sequence[str], seed: int = 0) -> Figure:
    figure, grid = panels(len(starts), 2, 0.4 + 2.5 * len(starts), width_ratios=[3, 2])
    time, bridges = Axis.time(bridge.horizon, bridge.clock), (bridge, *bridge.replicates)
    for x, t, name, cone, curve in zip(starts, start_times, names, grid[::2], grid[1::2], strict=True):
        times = np.linspace(t, bridge.horizon, _FRAMES)
        samples = (each.sample(_PARTICLES, times, seed, starts=x[None], start_time=t) for each in bridges)
        lines, *others = map(Lines.of_paths, samples)
        _draw_cone(cone, plane := _plane(lines, time, bridge.columns), lines, times)
        if others:
            _draw_medians_band(cone, [_medians(each, plane, times) for each in (lines, *others)])
        cone.set_title(f"{short(name)}, from {when(bridge.clock, t)}", parse_math=False)
        _draw_survival(curve, time, lines, others, t)
    add_legend(figure)
    return figure


def _plane(lines: Lines, time: Axis, columns: Sequence[str]) -> Plane:
    """The first two columns, which for tracks on a map are the map, unless there are too many to favour any."""
    groups = [lines.places[0], lines.places[_FRAMES // 2], lines.places[-1]]
    if 2 <= len(columns) <= 4:
        return Axis.column(0, columns, groups), Axis.column(1, columns, groups)
    return column_plane(time, columns, lines.places[0], lines.places[-1], groups)


def _draw_cone(axes: Axes, plane: Plane, lines: Lines, times: np.ndarray) -> None:
    points = vertices(lines, plane)
    living = [points[alive, k] for k, t in enumerate(times) if (alive := lines.alive(t)).mean() >= _FEWEST_ALIVE]
    for share, shade in _SHADES.items():
        sections = [_interval(each, share) if plane[0].direction is None else _ellipse(each, share) for each in living]
        pieces = [_hull(np.concatenate(pair)) for pair in zip(sections, sections[1:], strict=False)]
        axes.add_collection(PolyCollection(pieces, color=shade, linewidths=0.3))
        axes.fill([], [], color=shade, label=f"{share:.0%} of the living")
    axes.add_collection(LineCollection(list(points[:_PATHS]), colors=LIVING, linewidths=0.4, alpha=0.5))
    axes.plot(*np.reshape([np.median(each, 0) for each in living], (-1, 2)).T, color=LIVING, lw=1.8, label="median")
    draw_ends(axes, points[:_PATHS], lines.died[:_PATHS], STARTS)
    frame(axes, plane)


def _medians(lines: Lines, plane: Plane, times: np.ndarray) -> np.ndarray:
    """Of the living, of shape (k, 2). NaN where the cone has ended."""
    points, found = vertices(lines, plane), np.full((len(times), 2), np.nan)
    for k, t in enumerate(times):
        if (alive := lines.alive(t)).mean() >= _FEWEST_ALIVE:
            found[k] = np.median(points[alive, k], 0)
    return found


def _draw_medians_band(axes: Axes, medians: list[np.ndarray]) -> None:
    """The region that is swept by an ellipse, whose axes are the intervals of the two coordinates."""
    low, high = band(medians[0], medians[1:])
    sections = [(a + b + (b - a) * _CIRCLE) / 2 for a, b in zip(low, high, strict=True) if np.isfinite(b - a).all()]
    pieces = [_hull(np.concatenate(pair)) for pair in zip(sections, sections[1:], strict=False)]
    axes.add_collection(PolyCollection(pieces, color=_MEDIANS, linewidths=0.3), autolim=False)
    axes.fill([], [], color=_MEDIANS, label=f"{LEVEL:.0%} interval of the median")


def _interval(points: np.ndarray, share: float) -> np.ndarray:
    return np.quantile(points, [(1 - share) / 2, (1 + share) / 2], axis=0)


def _ellipse(points: np.ndarray, share: float) -> np.ndarray:
    """The outline that has the shape of the points' covariance, and holds this share of them."""
    centre, scale = points.mean(0), points.std(0)
    if not (scale > 1e-12 * abs(centre)).all():
        return points[:1]
    standard = (points - centre) / scale
    root = np.linalg.cholesky(np.cov(standard.T) + 1e-9 * np.eye(2))
    radius = np.quantile(np.linalg.norm(np.linalg.solve(root, standard.T), axis=0), share)
    return centre + radius * _CIRCLE @ root.T * scale


def _hull(points: np.ndarray) -> np.ndarray:
    extent = np.ptp(points, axis=0)
    if len(points) < 4 or not extent.all():
        return points
    return points[ConvexHull((points - points[0]) / extent, qhull_options="QJ").vertices]


def _draw_survival(axes: Axes, time: Axis, lines: Lines, others: list[Lines], start: float) -> None:
    times = np.linspace(start, time.limits[1], 257)
    alive, *rest = (np.array([each.alive(t).mean() for t in times]) for each in (lines, *others))
    axes.plot(times, alive, color=DYING, linewidth=1.6, clip_on=False)
    if rest:
        draw_band(axes, times, alive, rest, DYING)
    axes.set(xlim=time.limits, ylim=(0, 1), title=f"{lines.died.mean():.0%} die by the horizon")
    name_axes(axes, time.label, "chance of being alive")
    on_clock(axes.xaxis, time)
