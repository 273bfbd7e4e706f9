"""The figures as matplotlib objects. None is known to pyplot, so none is shown or kept unless the caller does so."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nsb._bridge.bridge import Bridge
from nsb._plots import (
    convergence,
    curves,
    difference,
    forecast,
    inferred,
    origins,
    planes,
    snapshots,
    surfaces,
    survival,
)
from nsb._plots.scene import Scene
from nsb._plots.style import house_style, settled
from nsb._problem.problem import Problem
from nsb._util.arrays import as_tensor
from nsb._util.errors import InputError


def figures(bridge: Bridge, problem: Problem | None = None) -> dict[str, Figure]:
    """The still figures of a run, by the names that docs/outputs.md explains.

    Args:
        bridge: What to draw.
        problem: The data to draw it against. Without it, the bridge is drawn alone.

    >>> drawn = nsb.figures(bridge)
    >>> list(drawn)
    ['paths', 'living', 'deaths', 'mass', 'convergence']
    >>> drawn["mass"].savefig("mass.pdf")
    """
    _check(bridge)
    if problem is not None and not isinstance(problem, Problem):
        raise InputError(f"problem must be an nsb.Problem, but got {type(problem).__name__}")
    if problem is not None and (problem.dim, problem.horizon) != (bridge.dim, bridge.horizon):
        raise InputError(f"problem must have the dimension and horizon of {bridge}, but got {problem}")
    with house_style():
        return {name: settled(figure) for name, figure in of_scene(Scene.of(bridge, problem), bridge)}


def forecast_figure(bridge: Bridge, starts: Any, start_time: Any = 0, seed: int = 0) -> Figure:
    """For each of up to six living particles, the cone of where it may go and its survival curve.

    Args:
        bridge: What forecasts.
        starts: Shape (m, d): their places. The index of a data frame names them.
        start_time: When they are there: a number, or shape (m,).
        seed: The same seed gives the same figure.

    >>> figure = nsb.forecast_figure(bridge, [[0.2, 0.2]], start_time=0.5)
    >>> figure.axes[0].get_title()
    'particle 0, from t = 0.5'
    """
    _check(bridge)
    places = bridge.sample(1, [0], steps=1, starts=starts, start_time=start_time).positions[0].numpy()  # checks both
    if len(places) > forecast.MOST:
        raise InputError(f"starts may have at most {forecast.MOST} rows for a figure, but got {len(places)}")
    elapsed = as_tensor(bridge.clock.since_start(start_time, "start_time"), "start_time")
    times = np.broadcast_to(elapsed.flatten().clamp(0, bridge.horizon), len(places))
    labels = starts.index if hasattr(starts, "columns") and hasattr(starts, "index") else range(len(places))
    names = [each if isinstance(each, str) else f"particle {each}" for each in labels]
    with house_style():
        return settled(forecast.draw(bridge, places, times, names, seed=seed))


def origins_figure(bridge: Bridge, t: Any, z: Any) -> Figure:
    """The paths of particles that die at one point, and the density of their starts.

    Args:
        bridge: What to draw.
        t: The time of death, a number.
        z: The place of death, of shape (d,).

    >>> nsb.origins_figure(bridge, 1.5, [1.0, 0.5]).get_suptitle()
    'Origins of deaths at t = 1.5, x1 = 1, x2 = 0.5'
    """
    _check(bridge)
    with house_style():
        return settled(origins.draw(bridge, t, z, None))


def of_scene(scene: Scene, bridge: Bridge) -> Iterator[tuple[str, Figure]]:
    """Every still figure that suits the problem."""
    if bridge.dim == 1:
        yield "surfaces", surfaces.draw(scene)
    yield "paths", planes.draw_paths(scene)
    yield "living", curves.draw_living(scene) if bridge.dim == 1 else planes.draw_living(scene)
    if scene.deaths is not None or scene.model_deaths is not None:
        yield "deaths", planes.draw_deaths(scene)
        yield "mass", curves.draw_mass(scene)
    unknown = np.isnan(scene.deaths.places[0]) if scene.deaths else np.zeros(1, bool)
    is_partial = unknown.any() and not unknown.all()
    if scene.deaths and scene.model_deaths and not (is_partial or scene.deaths_along(scene.time, *scene.planes[0])):
        yield "inferred", inferred.draw(scene, scene.model_deaths)
    if scene.model.family is not None:
        yield "population", curves.draw_population(scene)
    elif scene.kaplan_meier or ((scene.snapshots or bridge.replicates) and scene.killed_mass):
        yield "survival", survival.draw(scene, bridge.replicates)
    if scene.snapshots:
        yield "snapshots", snapshots.draw(scene)
    if sides := difference.sides(scene, bridge.report):
        yield "difference", difference.draw(sides, scene.time, bridge.columns)
    if bridge.history:
        yield "convergence", convergence.draw(bridge.history, bridge.report)


def _check(bridge: Any) -> None:
    if not isinstance(bridge, Bridge):
        raise InputError(f"bridge must be an nsb.Bridge, as from nsb.fit or nsb.load, but got {type(bridge).__name__}")
