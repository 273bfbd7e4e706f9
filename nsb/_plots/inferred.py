"""Deaths of which only the times or only the places are known: the fit to that half, and the other half given it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from nsb._plots.clouds import Axis, Cloud, density
from nsb._plots.marks import compare_densities, frame
from nsb._plots.scene import Scene
from nsb._plots.style import DYING, WIDTH, add_legend, panels

_RARE = 0.02  # of the highest density: where deaths are rarer, too few are drawn to say what goes with them
_SHADES = LinearSegmentedColormap.from_list("dying", ["white", DYING])
_INK = "#6B2F00"


def draw(scene: Scene, model: Cloud) -> Figure:
    timed = scene.deaths_along(scene.time) is not None
    places = [axis for plane in scene.planes for axis in plane if axis is not scene.time]
    width = WIDTH if len(places) > 1 else 0.7 * WIDTH
    figure, grid = panels(2, len(places), 4.0, width, sharex="col", height_ratios=[1, 2.4])
    for place, above, below in zip(places, grid, grid[len(places) :], strict=False):
        known, unknown = (scene.time, place) if timed else (place, scene.time)
        compare_densities(above, known, model, scene.deaths, DYING)
        above.set_ylim(0)
        _draw_given(below, known, unknown, model)
    grid[0].set_ylabel("density of deaths")
    title = "Where they died, inferred from when" if timed else "When they died, inferred from where"
    figure.suptitle(title, fontsize=9)
    add_legend(figure)
    return figure


def _draw_given(axes: Axes, known: Axis, unknown: Axis, deaths: Cloud) -> None:
    """Each column of the picture is the law along `unknown` of the deaths at one value of `known`."""
    joint = density(deaths, [known, unknown])
    totals = joint.sum(1, keepdims=True)
    common = totals[:, 0] > _RARE * totals.max()
    laws = np.divide(joint, totals, out=np.zeros_like(joint), where=common[:, None])
    axes.pcolormesh(known.edges, unknown.edges, laws.T, cmap=_SHADES, vmin=0, vmax=laws.max() or 1, rasterized=True)
    axes.fill([], [], color=DYING, alpha=0.6, linewidth=0, label="inferred density")
    for share, style, label in ((0.5, "-", "median"), (0.1, ":", "10 and 90%"), (0.9, ":", "")):
        values = [np.interp(share, np.r_[0, law.cumsum()], unknown.edges) for law in laws]
        axes.plot(known.centres, np.ma.array(values, mask=~common), style, color=_INK, linewidth=1, label=label)
    frame(axes, (known, unknown))
