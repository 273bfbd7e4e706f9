"""The two surfaces of a problem in one dimension: the living density P, and the density of deaths against Q."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from nsb._plots.clouds import density
from nsb._plots.curves import ceiling
from nsb._plots.scene import FRAMES, Scene
from nsb._plots.style import DATA, DYING, LIVING, WIDTH, canvas, name_axes

_SLICES = 16  # black curves of Q


def draw(scene: Scene) -> Figure:
    dying = [each for each in (scene.model_deaths, scene.deaths) if each is not None]
    figure = canvas(3.4, WIDTH if dying else 0.55 * WIDTH, layout="none")
    figure.subplots_adjust(left=0, right=0.96 if dying else 0.92, bottom=0.13, top=0.95, wspace=0.05)
    time, place = plane = scene.planes[0]

    axes = _stage(figure, scene, (1, 1 + bool(dying), 1), "Living density P")
    living = np.array([density(scene.living(frame), [place]) for frame in range(FRAMES + 1)])
    top = ceiling(list(living))
    _surface(axes, np.linspace(*time.limits, FRAMES + 1), place.centres, living, top, "Blues")
    for frame in (0, FRAMES):
        if (known := scene.starts if frame == 0 else scene.survivors) is not None:
            _curve(axes, scene.moment(frame), place.centres, density(known, [place], [scene.living(frame)]), top)

    if dying:
        axes = _stage(figure, scene, (1, 2, 2), "Density of deaths Q")
        values = [density(each, plane, dying) for each in dying]
        top = 1.1 * (float(np.max(values)) or 1)
        axes.set_zlim(0, top)
        if scene.model_deaths is not None:
            _surface(axes, time.centres[::2], place.centres, values[0][::2], top, "Oranges")
        if scene.deaths is not None:
            for row in np.linspace(0, len(time.centres) - 1, _SLICES).round().astype(int):
                _curve(axes, time.centres[row], place.centres, values[-1][row], top)
    key = {"the bridge's living": Patch(color=LIVING, alpha=0.6), "data": Line2D([], [], color=DATA, linewidth=0.6)}
    if scene.model_deaths is not None:
        key["the bridge's deaths"] = Patch(color=DYING, alpha=0.6)
    figure.legend(key.values(), key.keys(), loc="lower center", ncols=len(key))
    return figure


def _stage(figure: Figure, scene: Scene, position: tuple[int, int, int], title: str) -> Any:
    axes: Any = figure.add_subplot(*position, projection="3d", computed_zorder=False)
    time, place = scene.planes[0]
    axes.set(xlim=time.limits, ylim=place.limits)
    axes.view_init(elev=28, azim=-40)
    axes.set_box_aspect((1.15, 1, 0.7))
    axes.set_title(title, y=0.98)
    name_axes(axes, time.label, place.label)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_pane_color((1, 1, 1, 0))
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_tick_params(pad=0)
        axis.labelpad = 0
    return axes


def _surface(axes: Any, times: np.ndarray, places: np.ndarray, values: np.ndarray, top: float, colours: str) -> None:
    t, x = np.meshgrid(times, places[::2], indexing="ij")
    shades = ListedColormap(colormaps[colours](np.linspace(0.08, 0.85, 128)))
    axes.plot_surface(
        t, x, values[:, ::2].clip(max=top), cmap=shades, rstride=1, cstride=1, antialiased=False, rasterized=True
    )
    axes.set_zlim(0, top)


def _curve(axes: Any, t: float, places: np.ndarray, values: np.ndarray, top: float) -> None:
    axes.plot(np.full_like(places, t), places, values.clip(max=top), color=DATA, linewidth=0.6, zorder=5)
