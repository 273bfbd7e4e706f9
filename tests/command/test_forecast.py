from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nsb
from nsb._command import sample
from nsb._fitting.solver import Solver
from tests.data.test_trajectories import parcels

TABLE = "storm;Lat;LON;t;remark\n007;20,5;181;0;a, b\nZoë;21;-178;4,5;\nlost;80;181;1;c\nlate;20;180;10;d\n"


@pytest.fixture(scope="module")
def bridge():
    starts = np.random.default_rng(0).normal([180, 20], 1, (60, 2))
    problem = nsb.Problem(nsb.Prior(0.5, 0.1), starts, killed_mass=0.6, horizon=10, columns=["lon", "lat"])
    return Solver(problem, steps=4, width=8).draft()


@pytest.fixture
def run(bridge, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bridge.save("run")

    def run(text, *options):
        (tmp_path / "now.csv").write_text(text, "utf-8")
        return sample.main(["run", "--starts", "now.csv", "-o", ".", "-n", "200", *options])

    return run


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr("nsb._plots.draw_forecast", lambda *_: None)


def test_each_particle_keeps_its_id_and_gets_the_bridge_s_own_forecast(bridge, run, tmp_path, capsys):
    assert run(TABLE, "--times", "6", "--seed", "3") == 0
    table, said = pd.read_csv("forecast.csv", dtype={"storm": str}), capsys.readouterr()
    assert list(table)[:8] == ["storm", "remark", "t", "lon", "lat", "far", "death_chance", "survival_6"]
    assert table.storm.tolist() == ["007", "Zoë", "lost", "late"] and table.lon.tolist() == [181, 182, 181, 180]
    assert table.far.tolist() == [False, False, True, False]
    assert "1 of 4 starts lie far" in said.err and "storm lost" in said.err and "moved by +360°" in said.out

    survival = bridge.survival([6, 10], table, table.t, n=200, seed=3)
    assert np.allclose([table.survival_6, 1 - table.death_chance], survival)
    paths = bridge.sample(200, [], 3, starts=table, start_time=table.t)
    times, places = paths.death_time[200:400].numpy(), paths.death_place[200:400].numpy()
    for name, values in (("t", times), ("lat", places[:, 1])):
        found = table.loc[1, [f"death_{name}_q{q}" for q in ("05", "50", "95")]].tolist()
        assert found == pytest.approx(np.quantile(values[np.isfinite(times)], [0.05, 0.5, 0.95]))
    assert table.death_chance[3] == 0 and np.isnan(table.death_t_q50[3])
    assert (tmp_path / "forecast.png").stat().st_size > 10_000
    assert run(TABLE, "--format", "tsv") == 2 and "forecast.png exists" in capsys.readouterr().err


def test_ids_of_any_length_survive_lots_and_npz(run, undrawn, monkeypatch):
    monkeypatch.setattr("nsb._process.sampling._LOT_NUMBERS", 1)
    assert run("far,lon,lat\na,180,20\nlonger,180,20\n", "--format", "npz", "--start-time", "2") == 0
    table = np.load("forecast.npz")
    assert (table["far"].tolist(), table["far_"].tolist(), table["t"].tolist()) == (["a", "longer"], [0, 0], [2, 2])
    assert table["death_t_q50"][0] != table["death_t_q50"][1]


def test_bare_rows_are_numbered_and_start_at_0(run, undrawn, capsys):
    assert run("180,20\n181,21\n", "--quantiles", "0.025") == 0
    table = pd.read_csv("forecast.csv")
    assert table[["particle", "t", "lat"]].to_numpy().tolist() == [[0, 0, 20], [1, 0, 21]] and "death_t_q2.5" in table
    assert "all start at time 0" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,lon\na,180\n", [], "no column 'lat' (the bridge needs lon, lat)"),
        ("lon,lat\n180,20\n181,\n", [], "row 3, column 'lat': the value is missing"),
        ("lon,lat,t\n180,20,11\n", [], "row 2, column 't': '11' is not a time from 0 to the horizon 10"),
        ("lon,lat,time\n180,20,2024-05-01\n", [], "counts from the particle's own start"),
        ("lon,lat\n", [], "no particles"),
        ("lon,lat\n180,20\n", ["--time-column", "age"], "no column 'age' (--time-column)"),
        ("lon,lat\n180,20\n", ["--start-time", "nan"], "--start-time must lie between 0 and the horizon 10"),
        ("lon,lat\n180,20\n", ["--encoding", "runes"], "--encoding must name a text encoding"),
        ("lon,lat\n180,20\n", ["--origins", "1,2,3"], "--origins does not go with --starts"),
    ],
)
def test_a_mistake_gets_one_message_and_no_table(run, tmp_path, capsys, text, options, message):
    assert run(text, *options) == 2
    assert message in capsys.readouterr().err.splitlines()[-1] and not list(tmp_path.glob("forecast*"))


def test_dates_are_read_on_the_clock_and_numbers_are_said_to_be_ages(bridge, run, undrawn, capsys):
    replace(bridge, clock=nsb.Clock(unit="days", date="2024-03-01")).save("run")
    assert run("lon,lat,t\n180,20,2024-03-03 12:00\n", "--times", "2024-03-05,144h") == 0
    table = pd.read_csv("forecast.csv")
    assert table.t.tolist() == [2.5] and {"survival_4", "survival_6"} < set(table)
    replace(bridge, clock=nsb.Clock(column="day", birth=3)).save("run")
    assert run("lon,lat,day\n180,20,3\n", "--force") == 0
    assert "read as ages" in (said := capsys.readouterr().err) and "begin at day = 3" in said


@pytest.mark.parametrize(("options", "ages"), [([], [0.75, 0.25, 0.5]), (["--start-time", "2"], [2, 2, 2])])
def test_each_trajectory_of_a_netcdf_file_goes_on_from_its_last_observation(run, undrawn, options, ages):
    parcels().to_netcdf("now.nc")
    assert sample.main(["run", "--starts", "now.nc", "-o", ".", "-n", "5", *options]) == 0
    table = pd.read_csv("forecast.csv")
    assert (table.trajectory.tolist(), table.lat.tolist(), table.t.tolist()) == ([7, 8, 9], [43, 44.5, 48.5], ages)
