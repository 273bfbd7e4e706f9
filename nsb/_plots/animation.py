"""A GIF of the living and the dying, in one or two dimensions."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from PIL import Image

from nsb._plots.clouds import density
from nsb._plots.curves import ceiling
from nsb._plots.marks import draw_dots, frame, vertices
from nsb._plots.scene import FRAMES, Scene
from nsb._plots.style import DYING, FAINT, LIVING, add_legend, canvas, with_palette
from nsb._plots.terrain import draw_terrain

_PARTICLES = 400
_TAIL = 3  # frames
_FRAME_MS, _LAST_FRAME_MS = 120, 1500


def write(scene: Scene, path: Path) -> Path:
    images = list(_frames(scene))
    # One palette for all frames stops the colours from flickering. The legend puts each colour in every frame.
    palette = with_palette(images[FRAMES // 2])
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    first.save(path, save_all=True, append_images=rest, duration=[_FRAME_MS] * FRAMES + [_LAST_FRAME_MS], loop=0)
    return path


def _frames(scene: Scene) -> Iterator[Image.Image]:
    """The axes are drawn once, and only the particles for each frame."""
    figure, plane, lines = canvas(3.8, 5.4, dpi=120), scene.planes[0], scene.model.first(_PARTICLES)
    points, flat = vertices(lines, plane), plane[0] is scene.time
    axes, *side = figure.subplots(1, 1 + flat, squeeze=False, sharey=True, width_ratios=[4, 1][: 1 + flat])[0]
    profiles = [_Profiles(each, scene) for each in side]
    if deaths := scene.deaths_along(*plane):
        draw_dots(axes, plane, deaths, FAINT, "deaths in the data", alpha=0.7)
    dead = axes.scatter([], [], s=10, color=DYING, marker="x", linewidths=0.7, alpha=0.7)
    dead.set_label("dead" if lines.died.any() else "")
    tails = LineCollection([], colors=LIVING, linewidths=0.5, alpha=0.3)
    axes.add_collection(tails)
    living = axes.scatter([], [], s=12, color=LIVING, linewidths=0, label="living")
    draw_terrain(axes, plane, scene.prior)
    frame(axes, plane)
    add_legend(figure)
    title = axes.set_title(" ", parse_math=False)
    surface: Any = figure.canvas
    surface.draw()
    background = surface.copy_from_bbox(figure.bbox)

    for index in range(FRAMES + 1):
        alive = lines.alive(scene.moment(index))
        living.set_offsets(points[alive, index])
        tails.set_segments(list(points[alive, max(index - _TAIL, 0) : index + 1]))
        dead.set_offsets(points[~alive & lines.begun(scene.moment(index)), -1])
        title.set_text(scene.caption(scene.moment(index)).replace("\n", ",  "))
        surface.restore_region(background)
        for artist in (dead, tails, living, title):
            axes.draw_artist(artist)
        for each in profiles:
            each.draw(index)
        yield Image.fromarray(np.asarray(surface.buffer_rgba())).convert("RGB")


class _Profiles:
    """Beside the paths in one dimension: the density of the living, and of all that have died so far."""

    def __init__(self, axes: Axes, scene: Scene) -> None:
        self.axes, self.place, frames = axes, scene.planes[0][1], range(FRAMES + 1)
        self.heights = {LIVING: [density(scene.living(index), [self.place]) for index in frames]}
        if (deaths := scene.model_deaths) is not None:
            so_far = (replace(deaths, weights=deaths.weights * (deaths.times <= scene.moment(k))) for k in frames)
            self.heights[DYING] = [density(each, [self.place], [deaths]) for each in so_far]
        self.lines = [axes.plot([], [], color=colour)[0] for colour in self.heights]
        axes.set(xlim=(0, max(map(ceiling, self.heights.values()))), xlabel="density", xticks=[])

    def draw(self, index: int) -> None:
        for line, heights in zip(self.lines, self.heights.values(), strict=True):
            line.set_data(heights[index], self.place.centres)
            self.axes.draw_artist(line)
