"""The figures of a run. Each is made by a function that returns a matplotlib Figure; only this module names files."""

from os import PathLike
from pathlib import Path
from typing import Any

from nsb._bridge.bridge import Bridge
from nsb._data.dataset import Dataset
from nsb._plots import animation, convergence, curves, difference, origins, planes, surfaces
from nsb._plots.scene import Scene
from nsb._plots.style import house_style, save
from nsb._problem.problem import Problem

__all__ = ["draw_origins", "draw_run"]


def draw_run(
    bridge: Bridge, problem: Problem, folder: str | PathLike[str], dataset: Dataset | None = None
) -> dict[str, Path]:
    """Write every figure that suits the problem into `folder`, and return the files by name.

    They are PNG files, each with a PDF beside it, and the GIF called "animation".
    """
    scene, files = Scene.of(bridge, problem, dataset), {}
    drawers = {"surfaces": surfaces.draw} if bridge.dim == 1 else {}
    drawers |= {"paths": planes.draw_paths, "living": curves.draw_living if bridge.dim == 1 else planes.draw_living}
    if scene.deaths is not None or scene.model_deaths is not None:
        drawers |= {"deaths": planes.draw_deaths, "mass": curves.draw_mass}
    with house_style():
        for name, draw in drawers.items():
            files[name] = save(draw(scene), Path(folder), name)
        if sides := difference.sides(scene, bridge.report):
            files["difference"] = save(difference.draw(sides, scene.time, bridge.columns), Path(folder), "difference")
        if bridge.history:
            files["convergence"] = save(convergence.draw(bridge.history, bridge.report), Path(folder), "convergence")
        if bridge.dim <= 2:
            files["animation"] = animation.write(scene, Path(folder) / "animation.gif")
    return files


def draw_origins(bridge: Bridge, t: Any, z: Any, folder: str | PathLike[str], dataset: Dataset | None = None) -> Path:
    """Draw the paths of particles that die at (t, z), beside the real tracks that end nearest to that point."""
    with house_style():
        return save(origins.draw(bridge, t, z, dataset), Path(folder), "origins")
