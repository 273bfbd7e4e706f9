"""All that the figures of a run show: one sample of the bridge, the data, and the planes to see them in."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from nsb._bridge.bridge import Bridge
from nsb._data.dataset import Dataset
from nsb._plots.clouds import FEW, Axis, Cloud, Plane, when
from nsb._plots.lines import Lines
from nsb._plots.views import column_plane, principal_plane
from nsb._problem.clock import Clock
from nsb._problem.marginals import Law, Points, draw_rows
from nsb._problem.prior import Prior
from nsb._problem.problem import Problem
from nsb._util.random import stream

FRAMES = 40  # steps between the kept times; a multiple of 8, so that the mid-life times are among them

_PARTICLE_STEPS = 1_800_000  # what a sample may cost in one dimension
_PARTICLES = 6000, 20_000  # the fewest and the most, likewise
_DRAWN_NUMBERS = 200_000
_POOLED = 2000  # rows of each kind from which the planes are chosen

_Data = tuple[Cloud, Cloud | None, Cloud | None, dict[float, Cloud]]


class Snapshot(NamedTuple):
    time: float
    alive: float  # the share that is wanted
    model: Cloud
    data: Cloud | None


@dataclass(frozen=True)
class Scene:
    model: Lines
    starts: Cloud
    deaths: Cloud | None
    survivors: Cloud | None
    snapshots: list[Snapshot]
    model_deaths: Cloud | None
    kaplan_meier: Cloud | None  # if lives are censored: all the deaths, whose weights are that estimate's steps
    killed_mass: float | None  # None if particles split and nothing is known of the deaths
    surviving: float | None  # for each start; None if particles split and that is not known
    time: Axis
    planes: list[Plane]
    dataset: Dataset | None
    clock: Clock
    prior: Prior

    @classmethod
    def of(cls, bridge: Bridge, problem: Problem | None, dataset: Dataset | None = None) -> Self:
        horizon, mass, surviving = bridge.horizon, *_wanted(bridge, problem)
        n = int(np.clip(_PARTICLE_STEPS / (bridge.steps + FRAMES), *_PARTICLES) / bridge.dim**0.5)
        reported = {each["time"]: each["target_alive"] for each in bridge.report.snapshots or []}
        shares = reported if problem is None else {t: problem.alive[t] for t in problem.snapshots}
        model, between = _sample(bridge, n, list(shares))
        alone: _Data = Cloud.of(0.0, model.places[0], 1.0), None, None, {}
        starts, deaths, survivors, seen = alone if problem is None else _data(problem, surviving or 0.0)
        snapshots = [Snapshot(t, shares[t], cloud, seen.get(t)) for t, cloud in zip(shares, between, strict=True)]

        # The data take part in the choice, so that a branch that the bridge has dropped stays in sight.
        given = [each.places for each in (deaths, survivors, *seen.values()) if each and np.isfinite(each.places).all()]
        ends = np.concatenate([_thin(places) for places in (model.places[-1], *given)])
        groups = [starts.places, model.places[FRAMES // 2], model.places[-1], *given]
        groups += [each.places for each in between]
        time = Axis.time(horizon, bridge.clock)
        planes = [column_plane(time, bridge.columns, _thin(starts.places), ends, groups)]
        if bridge.dim > 2:
            planes.insert(0, principal_plane(ends, groups))
        estimate = None if problem is None else _kaplan_meier(problem)
        clouds = starts, deaths, survivors, snapshots, model.deaths(), estimate
        return cls(model, *clouds, mass, surviving, time, planes, dataset, bridge.clock, bridge.prior)

    def deaths_along(self, *axes: Axis) -> Cloud | None:
        """The deaths in the data, if they were observed along all these axes."""
        return self.deaths if self.deaths and all(map(self.deaths.known_along, axes)) else None

    def moment(self, frame: int) -> float:
        return self.time.limits[1] * frame / FRAMES

    def living(self, frame: int) -> Cloud:
        return self.model.living(frame, self.moment(frame))

    def when(self, t: float) -> str:
        return when(self.clock, t)

    def caption(self, t: float) -> str:
        frame = round(FRAMES * t / self.time.limits[1])
        living = next((each.model for each in self.snapshots if each.time == t), None) or self.model.living(frame, t)
        return f"{self.when(t)}\n{living.weights.sum():.0%} alive"

    def known_living(self, frame: int) -> Cloud | None:
        """The data on the living: the starts, the survivors, a snapshot, or the real tracks in between."""
        if frame == 0:
            return self.starts if self.model.begun(0).all() else None
        if frame == FRAMES and self.survivors is not None:
            return self.survivors
        t = self.moment(frame)
        if self.dataset is None or self.dataset.tracks is None:
            return next((each.data for each in self.snapshots if math.isclose(each.time, t, rel_tol=1e-6)), None)
        places, mass = self.dataset.living(t), self.dataset.tracks.follow_up.survival(t)
        return Cloud.of(t, _thin(places, 20_000), mass, observed=True) if len(places) else None

    @property
    def stills(self) -> list[int]:
        """The frames at which the living are shown: spread over the time in which some are left."""
        spans = (FRAMES, FRAMES // 2, FRAMES // 5)
        busy = (last for last in spans if self.survivors is not None or self.living(last).weights.sum() > 0.1)
        last = next(busy, FRAMES // 10)
        return list(range(0, last + 1, last // 4))


def _wanted(bridge: Bridge, problem: Problem | None) -> tuple[float | None, float | None]:
    """The killed mass, and the living at the horizon."""
    mass, population = bridge.report.target_killed_mass, bridge.report.target_population
    if problem is not None:
        mass, population = None if problem.free_deaths else problem.killed_mass, problem.alive.get(problem.horizon)
    return mass, population if bridge.prior.births != 0 or mass is None else 1 - mass


def _sample(bridge: Bridge, n: int, times: list[float]) -> tuple[Lines, list[Cloud]]:
    """Paths at the frames, and the same particles' living at other times."""
    kept, index = np.unique(np.r_[np.linspace(0, bridge.horizon, FRAMES + 1), times], return_inverse=True)
    lines, frames = Lines.of_paths(bridge.sample(n, kept)), index[: FRAMES + 1]
    living = [lines.living(row, t) for row, t in zip(index[FRAMES + 1 :], times, strict=True)]
    return lines.at(frames), living


def _data(problem: Problem, surviving: float) -> _Data:
    """The starts, the deaths, the survivors and the snapshots."""
    mass, dim = problem.killed_mass, problem.dim
    with stream(0, "figures"):
        starts = _cloud(problem.starts, 0.0, 1.0, dim)
        deaths = None if problem.deaths is None else _cloud(problem.deaths, None, mass, dim)
        survivors = None if problem.survivors is None else _cloud(problem.survivors, problem.horizon, surviving, dim)
        survivors = survivors if survivors and np.isfinite(survivors.places).all() else None
        seen = {t: _cloud(living, t, problem.alive[t], dim) for t, living in problem.snapshots.items()}
    return starts, deaths, survivors, {t: each for t, each in seen.items() if np.isfinite(each.places).all()}


def _kaplan_meier(problem: Problem) -> Cloud | None:
    deaths = problem.deaths
    if not isinstance(deaths, Points) or not problem.censored:
        return None
    rows = deaths.rows.numpy()
    cloud = Cloud.of(rows[:, 0], rows[:, 1:], problem.killed_mass, observed=True)
    return cloud if deaths.weights is None else replace(cloud, weights=problem.killed_mass * deaths.weights.numpy())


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
