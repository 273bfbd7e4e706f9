"""Paths, the living and the deaths, seen in the scene's planes."""

import numpy as np
from matplotlib.figure import Figure

from nsb._plots.bounds import deaths_by_bound, draw_bound
from nsb._plots.lines import Lines
from nsb._plots.marks import compare, draw_dots, draw_lines, frame
from nsb._plots.scene import Scene
from nsb._plots.style import DYING, FAINT, LIVING, WIDTH, add_legend, panels
from nsb._plots.terrain import draw_terrain

_PATHS = 40


def draw_paths(scene: Scene) -> Figure:
    sides = {"Paths of the bridge": scene.model.first(_PATHS)}
    if scene.dataset is not None and (tracks := scene.dataset.tracks) is not None:
        chosen = np.random.default_rng(0).choice(len(tracks), min(len(tracks), _PATHS), replace=False)
        sides["Real tracks"] = Lines.of_tracks(tracks, chosen, scene.dataset.horizon)
    cells = [(plane, title, lines) for plane in scene.planes for title, lines in sides.items()]
    rows, columns = -(-len(cells) // 2), min(len(cells), 2)
    figure, grid = panels(rows, columns, 0.4 + 3 * rows, WIDTH if columns == 2 else 0.7 * WIDTH)
    for axes, (plane, title, lines) in zip(grid, cells, strict=True):
        if deaths := scene.deaths_along(*plane):
            draw_dots(axes, plane, deaths, FAINT, "deaths in the data", alpha=0.7)
        draw_terrain(axes, plane, scene.prior)
        draw_lines(axes, plane, lines)
        frame(axes, plane)
        axes.set_title(title)
    add_legend(figure)
    return figure


def draw_living(scene: Scene) -> Figure:
    frames, rows = scene.stills, len(scene.planes)
    figure, grid = panels(rows, len(frames), 0.6 + 1.6 * rows, sharex="row", sharey="row")
    for column, index in enumerate(frames):
        model, data = scene.living(index), scene.known_living(index)
        for axes, plane in zip(grid[column :: len(frames)], scene.planes, strict=True):
            draw_terrain(axes, plane, scene.prior, scene.moment(index))
            compare(axes, plane, model, data, LIVING, size=0.3)
            axes.yaxis.label.set_visible(column == 0)
            axes.xaxis.label.set_visible(column == len(frames) // 2)
        grid[column].set_title(scene.caption(scene.moment(index)), parse_math=False, fontsize=8)
    add_legend(figure)
    return figure


def draw_deaths(scene: Scene) -> Figure:
    """Each plane, and then each of its axes against time. A line has one plane, and then its absorbing ends."""
    rows = [[(x, y)] if x is scene.time else [(x, y), (scene.time, x), (scene.time, y)] for x, y in scene.planes]
    planes, bounds = [plane for row in rows for plane in row], deaths_by_bound(scene)
    columns = len(rows[0]) + len(bounds)
    height, width = (3.4, 0.7 * WIDTH) if columns == 1 else (0.5 + 2.2 * len(rows), WIDTH)
    figure, grid = panels(len(rows), columns, height, width)
    for axes, plane in zip(grid, planes, strict=False):
        draw_terrain(axes, plane, scene.prior)
        compare(axes, plane, scene.model_deaths, scene.deaths_along(*plane), DYING)
    for axes, (name, sides) in zip(grid[len(planes) :], bounds.items(), strict=True):
        draw_bound(axes, scene, name, sides)
    figure.suptitle("Where and when particles die", fontsize=9)
    add_legend(figure)
    return figure
