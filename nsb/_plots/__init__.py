"""The figures of a run. Each is made by a function that returns a matplotlib Figure; only this module names files."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from nsb._bridge.bridge import Bridge
from nsb._data.dataset import Dataset
from nsb._plots import animation, forecast, origins
from nsb._plots.figures import of_scene
from nsb._plots.forecast import MOST as MOST_FORECASTS
from nsb._plots.scene import Scene
from nsb._plots.style import house_style, save
from nsb._problem.problem import Problem

__all__ = ["MOST_FORECASTS", "draw_forecast", "draw_origins", "draw_run"]


def draw_run(
    bridge: Bridge, problem: Problem, folder: str | PathLike[str], dataset: Dataset | None = None
) -> dict[str, Path]:
    """Write every figure that suits the problem into `folder`, and return the files by name.

    They are PNG files, each with a PDF beside it, and the GIF called "animation".
    """
    scene = Scene.of(bridge, problem, dataset)
    with house_style():
        files = {name: save(figure, Path(folder), name) for name, figure in of_scene(scene, bridge)}
        if bridge.dim <= 2:
            files["animation"] = animation.write(scene, Path(folder) / "animation.gif")
    return files


def draw_origins(bridge: Bridge, t: Any, z: Any, folder: str | PathLike[str], dataset: Dataset | None = None) -> Path:
    """Draw the paths of particles that die at (t, z), beside the real tracks that end nearest to that point."""
    with house_style():
        return save(origins.draw(bridge, t, z, dataset), Path(folder), "origins")


def draw_forecast(bridge: Bridge, x: np.ndarray, t: np.ndarray, names: Sequence[str], seed: int, folder: Path) -> Path:
    """Draw the cone and the survival curve of each of a few particles that are at x at the times t."""
    with house_style():
        return save(forecast.draw(bridge, x, t, names, seed), folder, "forecast")
