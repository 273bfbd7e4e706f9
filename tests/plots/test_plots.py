"""What the figures show. Most bridges here are untrained, since a figure must be faithful to a poor one too."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.collections import LineCollection
from PIL import Image

import nsb
from nsb._data import STORMS, read_tracks_problem
from nsb._exact.paper import KILLED_MASS, paper_problem
from nsb._plots import convergence, curves, draw_origins, draw_run, origins, planes, scene, surfaces
from nsb._plots.clouds import Axis, Cloud, density
from nsb._plots.scene import FRAMES
from nsb._plots.views import column_plane, principal_plane
from tests.plots.drawing import PRIOR, line, scene_of, untrained

SEVEN = np.linspace(-1, 1, 7)
TIMES = np.linspace(0, 1, 7)


@pytest.fixture(autouse=True)
def few_particles(monkeypatch):
    monkeypatch.setattr(scene, "_PARTICLES", (2000, 2000))


def test_the_surfaces_show_the_paper_s_densities_and_the_bridge_s_own_deaths():
    shown = scene_of(paper_problem())
    living, dying = surfaces.draw(shown).axes
    _, x, heights = living.lines[0].get_data_3d()
    # The kernel flattens a peak of 2 by about a tenth.
    assert heights == pytest.approx((1 - np.cos(2 * np.pi * x)) * (abs(x - 0.5) < 0.5), abs=0.3)
    t, z, heights = np.concatenate([each.get_data_3d() for each in dying.lines], axis=1)
    exact = np.sin(np.pi * z) * (1 - np.cos(3 * np.pi * t - np.pi)) * (abs(z - 0.5) < 0.5) * (t > 1 / 3)
    assert np.corrcoef(heights, exact)[0, 1] > 0.95 and heights.mean() == pytest.approx(exact.mean(), rel=0.08)

    total = curves.draw_mass(shown).axes[1]
    assert line(total, "data")[1][-1] == pytest.approx(KILLED_MASS)
    assert total.lines[0].get_ydata()[-1] == pytest.approx(shown.model.died.mean())
    x, heights = line(curves.draw_living(shown).axes[-1], "bridge")
    assert heights.sum() * (x[1] - x[0]) == pytest.approx(1 - shown.model.died.mean(), abs=0.01)


def test_a_whole_run_keeps_odd_names_and_leaves_matplotlib_as_it_was(tmp_path):
    problem = nsb.Problem(PRIOR, 1e8 + SEVEN, nsb.Deaths(TIMES, 1e8 - SEVEN), columns=[r"$\oops{$ 位"])
    bridge = replace(untrained(problem), history=[{"round": 1, "kl": 0.5}])
    # With this setting in force, drawing would need LaTeX and would fail on the name.
    with matplotlib.rc_context({"text.usetex": True, "savefig.dpi": 10}):
        before = dict(dict.items(matplotlib.rcParams))
        files = draw_run(bridge, problem, tmp_path / "new")
        assert dict(dict.items(matplotlib.rcParams)) == before
    assert set(files) == {"surfaces", "paths", "living", "deaths", "mass", "convergence", "animation"}
    for name, file in files.items():
        with Image.open(file) as image:
            assert image.width > 600 and getattr(image, "n_frames", 1) == (FRAMES + 1 if name == "animation" else 1)


@pytest.mark.parametrize("names", [("$x_1$", "${a}"), ("=cost", "in $")])
def test_far_and_constant_columns_with_weighted_deaths(names):
    places, weights = np.column_stack([1e8 + SEVEN, np.full(7, 3.0)]), np.arange(1.0, 8)
    problem = nsb.Problem(PRIOR, places, nsb.Deaths(TIMES, places, 0.5, weights), columns=names)
    axes = planes.draw_deaths(scene_of(problem)).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == (f"{names[0]} − 100,000,000", names[1])
    assert not axes.xaxis.label.get_parse_math() and not axes.yaxis.label.get_parse_math()
    dots = axes.collections[-1]
    assert np.asarray(dots.get_offsets()) == pytest.approx(places - [1e8, 0])
    assert dots.get_sizes() / dots.get_sizes()[0] == pytest.approx(weights)


def test_counts_fill_their_cells():
    problem = nsb.Problem(PRIOR, [0.0], nsb.Deaths.from_counts([0, 0.5, 1], [0, 2], [[1.5], [4.5]], mass=0.4))
    t, dead = line(curves.draw_mass(scene_of(problem)).axes[1], "data")
    assert dead == pytest.approx(np.interp(t, [0, 0.5, 1], [0, 0.1, 0.4]), abs=0.003)


def test_survivors_with_no_deaths():
    shown = scene_of(nsb.Problem(nsb.Prior(1.0), SEVEN, survivors=SEVEN + 5))
    assert shown.model_deaths is None and len(surfaces.draw(shown).axes) == 1
    axes = curves.draw_living(shown).axes[-1]
    x, heights = line(axes, "data")
    assert heights.max() < axes.get_ylim()[1]
    assert np.average(x, weights=heights) == pytest.approx(5, abs=0.2)


def test_only_the_killed_mass_is_known():
    shown = scene_of(nsb.Problem(PRIOR, SEVEN, killed_mass=0.3))
    assert line(curves.draw_mass(shown).axes[1], "stated mass").tolist() == [[1], [0.3]]
    assert not surfaces.draw(shown).axes[1].lines


def test_projections_find_what_matters_in_512_dimensions():
    rng = np.random.default_rng(0)
    starts, ends = rng.normal(size=(2, 1500, 512))
    branch, units = rng.choice([-1, 1], 1500), rng.lognormal(0, 3, 512)
    ends += 0.3 * branch[:, None] * rng.choice([-1, 1], 512)
    ends[:, [17, 400]] += 2
    starts[:, 5] = ends[:, 5] = 1e8
    starts, ends = starts * units, ends * units
    names = [f"x{i}" for i in range(512)]
    assert [axis.label for axis in column_plane(Axis.time(1, nsb.Clock()), names, starts, ends, [ends])] == [
        "x17",
        "x400",
    ]
    assert abs(np.corrcoef(principal_plane(ends, [ends])[0](0, ends), branch)[0, 1]) > 0.95


def test_high_dimensions_with_no_deaths_get_projections_and_no_animation(tmp_path):
    problem = nsb.Problem(PRIOR, np.outer(SEVEN, np.arange(5)), killed_mass=0)
    assert set(draw_run(untrained(problem), problem, tmp_path)) == {"paths", "living"}


def test_a_density_keeps_mass_at_the_ends_of_time():
    time = Axis.time(4, nsb.Clock())
    values = density(Cloud.of(np.array([0.0, 0, 1, 4]), np.zeros((4, 1)), 0.3), [time])
    assert values.mean() * 4 == pytest.approx(0.3)


def test_convergence_draws_whatever_was_recorded():
    report = nsb.Report(converged=False, reasons=[], rounds=3, target_killed_mass=0.4, kl_lower_bound=-1e9)
    history = [
        {"round": 1, "killed_mass": 0.1, "kl": 1.0, "path_error": 0.5, "note": "text"},
        {"round": 2, "killed_mass": float("nan"), "kl": None},
        {"round": 3, "killed_mass": 0.3, "path_error": 0.01},
    ]
    figure = convergence.draw(history, report)
    mass, kl, error = figure.axes
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert not any(each.get_legend() or legend.get_window_extent().overlaps(each.bbox) for each in figure.axes)
    assert line(mass, "training paths").tolist() == [[1, 3], [0.1, 0.3]] and line(mass, "wanted")[1][0] == 0.4
    assert len(kl.lines) == 1
    assert line(error, "path error").tolist() == [[1, 3], [50, 1]] and error.get_yscale() == "log"


def test_origins_stand_beside_the_real_tracks_that_end_there(tmp_path):
    storms = read_tracks_problem(STORMS, "storm", "day", ["lon", "lat"], 16.0)
    named = {"columns": storms.columns, "clock": storms.clock}
    problem = nsb.Problem(nsb.Prior(6.0, 0.1), storms.starts[:7], None, 16, killed_mass=0.8, **named)
    bridge, point = nsb.fit(problem, rounds=2, paths=64, batch=128, steps=4, width=8), [-53, 48]
    figure = origins.draw(bridge, 10, point, storms)
    assert figure.get_suptitle() == "Origins of deaths at day = 10, lon = −53, lat = 48"
    model, real = (
        np.array(next(each for each in axes.collections if isinstance(each, LineCollection)).get_segments())
        for axes in figure.axes
    )
    assert (model[:, -1] == point).all()
    assert np.linalg.norm(model[:, :1] - storms.starts[:7], axis=2).min(1).max() < 1e-3
    assert len(real) == 25 and np.linalg.norm(real[:, -1] - point, axis=1).max() < 20
    whole = {(*a, *b) for a, b in zip(storms.tracks.starts, storms.tracks.ends, strict=True)}
    assert {(*path[0], *path[-1]) for path in real} <= whole
    with pytest.raises(nsb.InputError, match="horizon 16"):
        draw_origins(bridge, 17, point, tmp_path, storms)
