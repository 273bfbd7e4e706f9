"""Where the particles that die at one point came from."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from nsb._bridge.bridge import Bridge
from nsb._data.dataset import Dataset
from nsb._plots.clouds import Axis, Cloud, density
from nsb._plots.lines import Lines
from nsb._plots.marks import compare, draw_ends, frame, vertices
from nsb._plots.style import DATA, DYING, FAINT, LIVING, STARTS, WIDTH, add_legend, panels
from nsb._plots.terrain import draw_terrain
from nsb._plots.views import column_plane, spread
from nsb._problem.mass import ROUNDING

_ORIGINS, _PATHS = 2000, 25


def draw(bridge: Bridge, t: Any, z: Any, dataset: Dataset | None) -> Figure:
    n = max(_ORIGINS // max(bridge.dim // 16, 1), 10 * _PATHS)
    model = Lines.of_paths(bridge.origin_paths(t, z, n))
    end, place = float(model.times[-1, 0]), model.places[-1, 0]
    sides = {"Paths of the bridge": model.first(_PATHS)}
    if dataset is not None and (real := nearest_tracks(dataset, end, place)) is not None:
        sides[f"The {len(real.died)} real tracks that end nearest"] = real

    groups = [model.places[0], *(lines.places.reshape(-1, bridge.dim) for lines in sides.values())]
    latest = max(float(lines.times.max()) for lines in sides.values())
    time = Axis.time(1.03 * latest or bridge.horizon, bridge.clock)
    plane = column_plane(time, bridge.columns, model.places[0], model.places[-1], groups)
    starts = Cloud.of(0.0, model.places[0], 1.0)
    figure, grid = panels(1, len(sides), 3.6, WIDTH if len(sides) == 2 else 0.7 * WIDTH, sharey=True)
    for axes, (title, lines) in zip(grid, sides.items(), strict=True):
        draw_terrain(axes, plane, bridge.prior)
        if bridge.dim == 1:
            values = density(starts, [plane[1]])
            reach = 0.15 * time.limits[1] * values / values.max()
            axes.fill_betweenx(plane[1].centres, reach, color=STARTS, alpha=0.4, linewidth=0, label="bridge: origins")
            frame(axes, plane)
        else:
            compare(axes, plane, starts, None, STARTS, name="bridge's origins")
        points = vertices(lines, plane)
        colour = LIVING if axes is grid[0] else FAINT
        axes.add_collection(LineCollection(list(points), colors=colour, linewidths=0.7, alpha=0.8))
        draw_ends(axes, points, lines.died, DATA)
        target = [axis(np.array(end), place) for axis in plane]
        axes.plot(*target, "*", color=DYING, markersize=11, markeredgewidth=0, zorder=4, label="the chosen point")
        axes.set_title(title)
        axes.label_outer()
    where = ", ".join(
        f"{axis.label} = {float(axis(np.array(end), place)) + axis.shift:.6g}".replace("= -", "= −")
        for axis in dict.fromkeys([time, *plane])
    )
    figure.suptitle(f"Origins of deaths at {where}{', …' if bridge.dim > 2 else ''}", parse_math=False, fontsize=9)
    add_legend(figure)
    return figure


def nearest_tracks(dataset: Dataset, t: float, z: np.ndarray) -> Lines | None:
    """Up to a tenth of the tracks that die, nearest to (t, z) once time and each column have the same spread."""
    tracks = dataset.tracks
    if tracks is None or not len(dying := np.flatnonzero(tracks.dead & (tracks.lives <= dataset.horizon * ROUNDING))):
        return None
    gaps = np.column_stack([tracks.lives - t, tracks.ends - z])[dying]
    order = np.square(gaps / spread(gaps)).sum(1).argsort()
    return Lines.of_tracks(tracks, dying[order[: min(_PATHS, max(len(dying) // 10, 3))]], dataset.horizon)
