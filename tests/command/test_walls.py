"""Walls, currents, releases and sources from the command line."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray

import nsb
from nsb._command import sample
from nsb._command.train.problems import build_case
from tests.command.test_command import composed
from tests.commands import TINY, refusal, train

TABLE = "problem=table", "problem.starts=starts.csv", "problem.deaths=deaths.csv", "problem.horizon=2"
MARKED = *TABLE, "problem.start_time=released", "problem.source=river"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A sea that ends at 12.5° east. Thirty of the deaths are on its coast, and ten at sea."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    hours = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.r_[0, rng.integers(12, size=59)], "h")
    starts = {"river": rng.choice([4, 11], 60), "released": hours, "lon": rng.uniform(11, 12, 60), "lat": 60.0}
    pd.DataFrame(starts).to_csv("starts.csv", index=False)
    deaths = {
        "t": pd.Timestamp("2024-03-02") + pd.to_timedelta(rng.integers(24, size=40), "h"),
        "lon": np.r_[rng.normal(12.5, 0.02, 30), rng.uniform(10, 10.5, 10)],
        "lat": rng.normal(60, 0.3, 40),
        "ashore": ["yes"] * 25 + ["no"] * 15,
    }
    pd.DataFrame(deaths).to_csv("deaths.csv", index=False)
    u = xarray.DataArray(
        np.full((5, 6), 0.2), {"lat": np.arange(58, 63), "lon": np.arange(9, 15)}, attrs={"units": "m/s"}
    )
    xarray.Dataset({"uo": u, "vo": u}).where(u.lon < 13).to_netcdf("sea.nc")


def test_the_dry_run_counts_the_deaths_on_the_coast(tmp_path):
    arguments = *MARKED, "prior=currents", "prior.file=sea.nc", "dry_run=true", "out=run"
    for more, count in (((), 30), (("problem.on_wall=ashore",), 25)):
        assert train(*arguments, *more).status == 0
        counts = json.loads((tmp_path / "run/problem.json").read_text())["counts"]
        assert (counts["on_wall"]["count"], counts["inside"]["count"]) == (count, 40 - count)


def test_releases_and_deaths_share_one_calendar():
    problem = build_case(composed(*MARKED)).problem
    starts, deaths = pd.read_csv("starts.csv", parse_dates=["released"]), pd.read_csv("deaths.csv", parse_dates=["t"])
    days = [((each - starts.released[0]) / pd.Timedelta(days=1)).tolist() for each in (starts.released, deaths.t)]
    assert [problem.starts.times.tolist(), problem.deaths.rows[:, 0].tolist()] == [pytest.approx(each) for each in days]
    assert problem.columns == ("lon", "lat") and problem.starts.labels == [4, 11]


def test_tracks_keep_their_ages_unless_the_calendar_is_asked_for():
    frame = {"id": list("aabbcc"), "t": [10, 12, 11, 12.5, 13, 16], "x": [0, 1, 0, 2, 0, 3.0]}
    ages, dated = (
        nsb.Problem.from_tracks(frame, nsb.Prior(1.0, 1.0), horizon=4, calendar=flag) for flag in (False, True)
    )
    assert ages.deaths.rows[:, 0].tolist() == [2, 1.5, 3] and dated.deaths.rows[:, 0].tolist() == [2, 2.5]
    assert dated.starts.times.tolist() == [0, 1, 3] and dated.killed_mass == pytest.approx(2 / 3)


def test_a_run_draws_its_coast_and_is_sampled_without_its_files(tmp_path):
    (tmp_path / "own.py").write_text("def south(t, x):\n    return x[:, 1] - 58.5\n")
    walls = "[{kind: function, distance: own.py:south, absorbing: false}, {kind: box, low: [9, -.inf], high: .inf}]"
    (tmp_path / "mine.yaml").write_text(f"prior:\n  name: currents\n  file: sea.nc\n  walls: {walls}\n")
    result = train("mine.yaml", *MARKED, "problem.fit_sources=true", *TINY, "rounds=2", "logger=none", "out=run")
    assert result.status == 0, result.err
    assert "on the walls" in result.out and "source 11" in result.out
    (tmp_path / "sea.nc").unlink()
    assert sample.main(["run", "-n", "50"]) == 2
    assert sample.main(["run", "-n", "50", "--config", "run/config.yaml"]) == 0
    deaths = pd.read_csv("run/samples/deaths.csv")
    assert set(deaths.source) == {4, 11} and (deaths.t > deaths.start_time).all()
    assert np.isclose(deaths.lon[deaths.on_wall].to_numpy()[:, None], [9, 12.5]).any(1).all()


def test_the_choices_are_deaths_on_two_bounds():
    problem = build_case(composed("problem=choices", "problem.coherence=0.128", "problem.monkey=2")).problem
    assert problem.killed_mass == 1 and problem.deaths.on_wall.all() and problem.prior.killing == 0
    assert float((problem.deaths.rows[:, 1] > 0).double().mean()) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("prior.walls=[{kind:cone}]", "prior.walls[0] needs a kind"),
        ("prior.walls=[{kind:ball,centre:[0,0]}]", "prior.walls[0] needs radius"),
        ("prior.walls=[{kind:plane,normal:[1,0],height:2}]", "has no key 'height'"),
        ("prior.walls=[{kind:shapes,file:land.geojson}]", "does not exist"),
        ("prior.walls=[{kind:plane,normal:[1,0],offset:11.5}]", "of the starts are not inside the walls"),
        ("problem.on_wall=t", "is not true or false"),
        ("problem.horizon=0.25", "is after the horizon"),
    ],
)
def test_a_mistake_is_named(key, message):
    assert message in refusal(*MARKED, "problem.columns=[lon,lat]", key, "dry_run=true", "out=run")
