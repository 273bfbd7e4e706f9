"""All that the figures of a run show: one sample of the bridge, the data, and the planes to see them in."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsb._bridge.bridge import Bridge
from nsb._data.dataset import Dataset
from nsb._plots.clouds import FEW, Axis, Cloud, Plane
from nsb._plots.lines import Lines
from nsb._plots.views import column_plane, principal_plane
from nsb._problem.marginals import Law, Points, draw_rows
from nsb._problem.problem import Problem
from nsb._util.random import stream

FRAMES = 40  # steps between the kept times; a multiple of 8, so that the mid-life times are among them

_PARTICLE_STEPS = 1_800_000  # what a sample may cost in one dimension
_PARTICLES = 6000, 20_000  # the fewest and the most, likewise
_DRAWN_NUMBERS = 200_000
_POOLED = 2000  # rows of each kind from which the planes are chosen


@dataclass(frozen=True)
class Scene:
    model: Lines
    starts: Cloud
    deaths: Cloud | None
    survivors: Cloud | None
    model_deaths: Cloud | None
    killed_mass: float
    time: Axis
    planes: list[Plane]
    dataset: Dataset | None

    @classmethod
    def of(cls, bridge: Bridge, problem: Problem | None, dataset: Dataset | None = None) -> Self:
        horizon, mass = bridge.horizon, bridge.report.target_killed_mass if problem is None else problem.killed_mass
        n = int(np.clip(_PARTICLE_STEPS / (bridge.steps + FRAMES), *_PARTICLES) / bridge.dim**0.5)
        model = Lines.of_paths(bridge.sample(n, np.linspace(0, horizon, FRAMES + 1)))
        alone = Cloud.of(0.0, model.places[0], 1.0), None, None
        starts, deaths, survivors = alone if problem is None else _data(problem)
        died = model.died
        model_deaths = Cloud.of(model.times[-1, died], model.places[-1, died], died.mean()) if died.any() else None

        # The data take part in the choice, so that a branch that the bridge has dropped stays in sight.
        given = [each.places for each in (deaths, survivors) if each is not None]
        ends = np.concatenate([_thin(places) for places in (model.places[-1], *given)])
        groups = [starts.places, model.places[FRAMES // 2], model.places[-1], *given]
        time = Axis.time(horizon, dataset)
        planes = [column_plane(time, bridge.columns, _thin(starts.places), ends, groups)]
        if bridge.dim > 2:
            planes.insert(0, principal_plane(ends, groups))
        return cls(model, starts, deaths, survivors, model_deaths, mass, time, planes, dataset)

    def moment(self, frame: int) -> float:
        return self.time.limits[1] * frame / FRAMES

    def living(self, frame: int) -> Cloud:
        alive = self.model.alive(self.moment(frame))
        return Cloud.of(self.moment(frame), self.model.places[frame, alive], alive.mean())

    def caption(self, frame: int) -> str:
        return f"{self.time.label} = {self.moment(frame):.4g}\n{self.model.alive(self.moment(frame)).mean():.0%} alive"

    def known_living(self, frame: int) -> Cloud | None:
        """The data on the living: the starts, the survivors, or the real tracks in between."""
        if frame == 0:
            return self.starts
        if frame == FRAMES and self.survivors is not None:
            return self.survivors
        if self.dataset is None or self.dataset.tracks is None:
            return None
        places = self.dataset.living(self.moment(frame))
        mass = len(places) / len(self.dataset.tracks)
        return Cloud.of(self.moment(frame), _thin(places, 20_000), mass, observed=True) if len(places) else None

    @property
    def snapshots(self) -> list[int]:
        """The frames at which the living are shown: spread over the time in which some are left."""
        spans = (FRAMES, FRAMES // 2, FRAMES // 5)
        busy = (last for last in spans if self.survivors is not None or self.living(last).weights.sum() > 0.1)
        last = next(busy, FRAMES // 10)
        return list(range(0, last + 1, last // 4))


def _data(problem: Problem) -> tuple[Cloud, Cloud | None, Cloud | None]:
    """The starts, the deaths and the survivors."""
    mass, dim = problem.killed_mass, problem.dim
    with stream(0, "figures"):
        starts = _cloud(problem.starts, 0.0, 1.0, dim)
        deaths = None if problem.deaths is None else _cloud(problem.deaths, None, mass, dim)
        survivors = None if problem.survivors is None else _cloud(problem.survivors, problem.horizon, 1 - mass, dim)
    return starts, deaths, survivors


def _cloud(marginal: Points | Law, time: float | None, mass: float, dim: int) -> Cloud:
    """The data themselves if they are points and not too many, else draws. Deaths have their own times."""
    most = max(_DRAWN_NUMBERS // dim, 2 * FEW)
    whole = marginal if isinstance(marginal, Points) and marginal.cell is None and len(marginal.rows) <= most else None
    rows = (draw_rows(marginal, most) if whole is None else whole.rows).numpy()
    times, places = (rows[:, 0], rows[:, 1:]) if time is None else (time, rows)
    cloud = Cloud.of(times, places, mass, observed=whole is not None)
    return cloud if whole is None or whole.weights is None else replace(cloud, weights=mass * whole.weights.numpy())


def _thin(places: np.ndarray, most: int = _POOLED) -> np.ndarray:
    return places[:: -(-len(places) // most) or 1]
