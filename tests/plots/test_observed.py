"""The figures of censored lives, half-known deaths and snapshots. The bridges are untrained."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from matplotlib.patches import StepPatch

import nsb
from nsb._data import read_tracks_problem
from nsb._data.snapshots.read import read_snapshots_problem
from nsb._plots import animation, difference, inferred, origins, planes, scene, snapshots, survival
from nsb._plots.clouds import Cloud
from nsb._plots.figures import of_scene
from nsb._plots.scene import Scene
from tests.plots.drawing import PRIOR, line, scene_of, untrained

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ALIVE = {0.33: 0.9, 0.5: 0.7}


@pytest.fixture(autouse=True)
def few_particles(monkeypatch):
    monkeypatch.setattr(scene, "_PARTICLES", (600, 600))


def rows(dim, n=60, seed=0):
    return np.random.default_rng(seed).normal(size=(n, dim))


def posed(kind, dim):
    times, places = np.linspace(0.05, 0.95, 20), rows(dim, 20)
    deaths = {
        "places": nsb.Deaths(None, places, 0.5),
        "times": nsb.Deaths(times, None, censored=np.linspace(0, 1.2, 40)),
    }[kind]
    living = {t: rows(dim) + 3 * t for t in ALIVE}
    return nsb.Problem(PRIOR, rows(dim), deaths, snapshots=living, alive=ALIVE if kind == "places" else None)


@cache
def staged(kind, dim):
    """A bridge whose report has a direction for everything, and its scene."""
    problem = posed(kind, dim)
    bridge, (time, *places) = untrained(problem), np.eye(1 + dim)[:3].tolist()
    living = [{"time": t, "target_alive": problem.alive[t], "auc": 0.7, "directions": places} for t in ALIVE]
    deaths = {"deaths_auc": 0.6, "deaths_directions": [time] if problem.observed.times else places}
    bridge = replace(bridge, report=replace(bridge.report, snapshots=living, **deaths))
    return bridge, Scene.of(bridge, problem)


def numbers(figure):
    for axes in figure.axes:
        yield from (axes.get_xlim(), axes.get_ylim())
        yield from (each.get_data_3d() if axes.name == "3d" else each.get_data() for each in axes.lines)
        yield from (each.get_data().values for each in axes.patches if isinstance(each, StepPatch))
        for each in axes.collections:
            yield np.ma.getdata(each.get_offsets())
            yield 0 if each.get_array() is None else np.ma.getdata(each.get_array())


@pytest.mark.parametrize("kind, dim", [("places", 1), ("times", 1), ("places", 2), ("times", 5)])
def test_every_figure_is_drawn_from_finite_numbers(kind, dim):
    bridge, shown = staged(kind, dim)
    drawn = dict(of_scene(shown, bridge))
    assert {"inferred", "survival", "snapshots", "difference"} < set(drawn)
    if dim <= 2:
        next(animation._frames(shown))
    for name, figure in drawn.items():
        assert all(np.isfinite(np.asarray(each, float)).all() for each in numbers(figure)), name
    # The data appear in a panel only if both of its axes were observed.
    with_data = [bool(axes.get_legend_handles_labels()[1].count("data")) for axes in drawn["deaths"].axes]
    assert sum(with_data) == ((kind, dim) == ("places", 2))


def test_a_loaded_bridge_knows_its_snapshots_without_the_problem(tmp_path):
    staged("places", 2)[0].save(tmp_path)
    shown = Scene.of(nsb.load(tmp_path), None)
    assert line(survival.draw(shown).axes[0], "wanted").tolist() == [[0.33, 0.5, 1], [0.9, 0.7, 0.5]]
    assert [axes.get_title().split("\n")[0] for axes in snapshots.draw(shown).axes] == ["t = 0.33", "t = 0.5"]


def test_the_survival_curve_and_its_band_are_those_of_lifelines():
    lives, lost = np.random.default_rng(0).exponential(1, (2, 300)).round(2) + 0.01  # with ties
    dead = lives <= lost
    shown = scene_of(nsb.Problem(PRIOR, rows(1, 300), nsb.Deaths(lives[dead], lives[dead], censored=lost[~dead])))
    (axes,) = survival.draw(shown).axes
    estimate = KaplanMeierFitter().fit(np.minimum(lives, lost), dead)
    times, alive = line(axes, "Kaplan–Meier")
    assert alive == pytest.approx(estimate.predict(times).to_numpy())
    assert line(axes, "bridge")[1, -1] == pytest.approx(1 - shown.model.died.mean())

    table, band = estimate.event_table.loc[:1.0], axes.collections[0].get_paths()[0].vertices
    error = alive[-1] * (table.observed / (table.at_risk * (table.at_risk - table.observed))).sum() ** 0.5
    assert band[:, 1].min() == pytest.approx(alive[-1] - 1.96 * error)


@pytest.mark.parametrize("kind", ["places", "times"])
def test_the_inferred_half_is_drawn_given_the_observed_one(kind):
    t = np.random.default_rng(0).uniform(0, 1, 5000)
    deaths = Cloud.of(t, 2 * t[:, None] - 1, 0.5)
    _, below = inferred.draw(staged(kind, 1)[1], deaths).axes
    assert (below.get_xlabel(), below.get_ylabel()) == (("x", "t") if kind == "places" else ("t", "x"))
    curve = line(below, "median")
    x, t = curve if kind == "places" else curve[::-1]
    inside = abs(t - 0.5) < 0.25  # where the kernel reaches no end
    assert inside.sum() > 5 and x[inside] == pytest.approx(2 * t[inside] - 1, abs=0.05)


def test_each_snapshot_shows_the_data_and_the_bridge_at_its_own_time():
    _, shown = staged("places", 1)
    for axes, (t, share) in zip(snapshots.draw(shown).axes, ALIVE.items(), strict=True):
        x, data = line(axes, "data")
        assert np.average(x, weights=data) == pytest.approx(rows(1).mean() + 3 * t, abs=0.05)  # under a bin
        masses = [heights.sum() * (x[1] - x[0]) for heights in (data, line(axes, "bridge")[1])]
        assert masses == pytest.approx([share, shown.model.alive(t).mean()], abs=0.005)


def test_the_difference_shows_a_snapshot_along_its_direction_and_drops_a_parallel_one():
    bridge, shown = staged("places", 1)
    first, second = bridge.report.snapshots
    report = replace(bridge.report, snapshots=[first, second | {"auc": 0.9, "directions": [[0, 2], [0, -1]]}])
    _, worst, _ = fates = difference.sides(shown, report)
    assert worst.name == "Living at t = 0.5" and worst.values[0] == pytest.approx(2 * (rows(1) - rows(1).mean()))
    assert len(difference.draw(fates, shown.time, bridge.columns).axes) == 3


def test_a_censored_track_is_not_drawn_as_a_death(tmp_path):
    ends = {"a": (1, "lost"), "b": (2, "dead"), "c": (4, "lost"), "d": (4, "dead")}
    text = "".join(f"{name},0,0,\n{name},{t},{t},{fate}\n" for name, (t, fate) in ends.items())
    (tmp_path / "tracks.csv").write_text("id,t,x,fate\n" + text)
    data = read_tracks_problem(tmp_path / "tracks.csv", "id", "t", ["x"], 3.0, event="fate", death_values=["dead"])
    problem = data.problem(PRIOR)
    shown = Scene.of(untrained(problem), problem, data)
    real = planes.draw_paths(shown).axes[1]
    assert line(real, "death").tolist() == [[2], [2]] and "leaves view" in real.get_legend_handles_labels()[1]
    assert shown.known_living(30).weights.sum() == pytest.approx(2 / 3)  # Kaplan–Meier's, and not 2 of 4
    assert origins.nearest_tracks(data, 1, np.ones(1)).times[-1].tolist() == [2]


def test_a_time_course_is_told_on_its_own_clock(tmp_path):
    (tmp_path / "cells.csv").write_text("day,x\n" + "".join(f"{day},{x}\n" for day in (2, 3, 7) for x in range(9)))
    data = read_snapshots_problem(tmp_path / "cells.csv", time="day")
    problem = data.problem(nsb.Prior(1.0))
    shown = Scene.of(untrained(problem), problem, data)
    assert [axes.get_title() for axes in snapshots.draw(shown).axes] == ["day = 3", "day = 7"]
    (axes,) = survival.draw(shown).axes
    assert axes.get_xlabel() == "day" and axes.get_xlim() == (0, 5)
    assert [(each.get_position()[0], each.get_text()) for each in axes.get_xticklabels()][::5] == [(0, "2"), (5, "7")]
