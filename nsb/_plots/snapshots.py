"""The bridge's living against the data, at each snapshot and at the horizon if the survivors are given."""

import math

from matplotlib.figure import Figure

from nsb._plots.marks import compare, compare_densities
from nsb._plots.scene import FRAMES, Scene, Snapshot
from nsb._plots.style import LIVING, WIDTH, add_legend, name_axes, panels

_COLUMNS = 4


def draw(scene: Scene) -> Figure:
    shown = list(scene.snapshots)
    if scene.survivors:
        shown.append(Snapshot(scene.moment(FRAMES), scene.surviving or 0.0, scene.living(FRAMES), scene.survivors))
    blocks, views = math.ceil(len(shown) / _COLUMNS), len(scene.planes)
    columns = math.ceil(len(shown) / blocks)
    figure, grid = panels(blocks * views, columns, 0.6 + 2 * blocks * views, min(WIDTH, 1.4 + 2.4 * columns))
    for index, (t, alive, model, data) in enumerate(shown):
        block, column = divmod(index, columns)
        cells = grid[block * views * columns + column :: columns][:views]
        for axes, plane in zip(cells, scene.planes, strict=True):
            if plane[0] is scene.time:
                compare_densities(axes, plane[1], model, data, LIVING)
                name_axes(axes, plane[1].label, "living density")
                axes.set_ylim(0)
            else:
                compare(axes, plane, model, data, LIVING, size=0.3)
            axes.yaxis.label.set_visible(column == 0)
        title = f"{scene.caption(t)} (wanted {alive:.0%})" if scene.surviving != 1 else scene.when(t)
        cells[0].set_title(title, parse_math=False, fontsize=8)
    for axes in grid:
        axes.set_visible(bool(axes.get_xlabel()))
    add_legend(figure)
    return figure
