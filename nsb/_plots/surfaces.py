"""The two surfaces of a problem in one dimension: the living density P, and the density of deaths against Q."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from nsb._plots.clouds import density
from nsb._plots.curves import ceiling
from nsb._plots.marks import on_clock
from nsb._plots.scene import FRAMES, Scene
from nsb._plots.style import DATA, DYING, LIVING, WIDTH, canvas, name_axes

_STRIDE = 2  # frames between two curves
_BLUR = 1.3  # a surface shows noise more than contours do


class _Curve(NamedTuple):
    heights: np.ndarray
    colour: str


_Curves = dict[float, _Curve]  # by frame, which for a snapshot may be a fraction


def draw(scene: Scene) -> Figure:
    time, place = plane = scene.planes[0]
    deaths = scene.deaths_along(*plane)
    dying = [each for each in (scene.model_deaths, deaths) if each is not None]
    figure = canvas(3.3, WIDTH if dying else 0.55 * WIDTH, layout=None)
    figure.subplots_adjust(left=0, right=0.97 if dying else 0.93, bottom=0.15, top=0.97, wspace=0.05)
    slices = range(0, FRAMES + 1, _STRIDE)
    key = {"the bridge's living": Patch(color=LIVING, alpha=0.6), "data": Line2D([], [], color=DATA, linewidth=0.6)}

    living = np.array([density(scene.living(frame), [place], blur=_BLUR) for frame in range(FRAMES + 1)])
    curves: _Curves = {frame: _Curve(living[frame], LIVING) for frame in slices}
    for frame, known in ((0, scene.starts), (FRAMES, scene.survivors)):
        if known is not None:
            curves[frame] = _Curve(density(known, [place], [scene.living(frame)], _BLUR), DATA)
    for t, _, model, known in scene.snapshots:
        if known is not None:
            curves[round(FRAMES * t / time.limits[1], 6)] = _Curve(density(known, [place], [model], _BLUR), DATA)
    top = ceiling([curves[frame].heights for frame in sorted(curves)] + [living[-1]])
    axes = _stage(figure, scene, 1 + bool(dying), "Living density P", top)
    _relief(axes, scene, living, "Blues", curves)

    if dying:
        times = np.linspace(*time.limits, FRAMES + 1)
        grids = [density(each, plane, dying, _BLUR) for each in dying]
        heights = [np.transpose([np.interp(times, time.centres, row) for row in grid.T]) for grid in grids]
        curves = {} if deaths is None else {frame: _Curve(heights[-1][frame], DATA) for frame in slices}
        axes = _stage(figure, scene, 2, "Density of deaths Q", 1.1 * (float(np.max(heights)) or 1))
        _relief(axes, scene, np.zeros_like(living) if scene.model_deaths is None else heights[0], "Oranges", curves)
        key["the bridge's deaths"] = Patch(color=DYING, alpha=0.6)
    figure.legend(key.values(), key.keys(), loc="lower center", ncols=len(key))
    return figure


def _stage(figure: Figure, scene: Scene, columns: int, title: str, top: float) -> Any:
    axes: Any = figure.add_subplot(1, columns, len(figure.axes) + 1, projection="3d", computed_zorder=False)
    time, place = scene.planes[0]
    axes.set(xlim=time.limits, ylim=place.limits, zlim=(0, top))
    axes.view_init(elev=30, azim=-35)
    axes.set_box_aspect((1.25, 1, 0.65))
    axes.set_title(title, y=0.95)
    name_axes(axes, time.label, place.label)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_pane_color((1, 1, 1, 0))
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_tick_params(pad=2 if axis is axes.zaxis else 0)
        axis.labelpad = 2
    on_clock(axes.xaxis, time)
    return axes


def _relief(axes: Any, scene: Scene, heights: np.ndarray, colours: str, curves: _Curves) -> None:
    """Matplotlib hides no lines, so strips of the surface and the curves are painted in turn, from back to front."""
    time, place = scene.planes[0]
    t, x = np.meshgrid(np.linspace(*time.limits, FRAMES + 1), place.centres, indexing="ij")
    top = axes.get_zlim()[1]
    shades = {"cmap": ListedColormap(colormaps[colours](np.linspace(0.05, 0.8, 128))), "norm": Normalize(0, top)}
    for frame in range(_STRIDE, FRAMES + 1, _STRIDE):
        strip = (each[frame - _STRIDE : frame + 1, ::2] for each in (t, x, heights.clip(max=top)))
        axes.plot_surface(*strip, rstride=1, cstride=1, antialiased=False, rasterized=True, zorder=frame, **shades)
    for at, (values, colour) in sorted(curves.items()):
        style = {"color": colour, "linewidth": 0.6 if colour == DATA else 0.3, "rasterized": True}
        times = np.full_like(values, time.limits[1] * at / FRAMES)
        # Over the next strip too, which would otherwise cover half of the line's width.
        axes.plot(times, place.centres, values.clip(max=top), zorder=at + _STRIDE + 0.5, **style)
