import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nsb
from nsb._command import sample
from nsb._data import read_table_problem
from nsb._fitting.solver import Solver

FAR = 1e8
READERS = {
    "csv": lambda path: pd.read_csv(path, engine="pyarrow"),
    "tsv": lambda path: pd.read_csv(path, sep="\t", engine="pyarrow"),
    "parquet": pd.read_parquet,
    "npz": lambda path: pd.DataFrame(dict(np.load(path))),
}


@pytest.fixture(scope="module")
def bridge():
    starts = np.random.default_rng(0).normal([FAR, 0], 1, (7, 2))
    problem = nsb.Problem(nsb.Prior(0.5, 0.1), starts, killed_mass=0.6, horizon=10, columns=["east", "north"])
    return nsb.fit(problem, rounds=2, paths=64, batch=128, steps=4, width=8)


@pytest.fixture
def run(bridge, tmp_path):
    bridge.save(tmp_path / "a rún")
    return tmp_path / "a rún"


def tables(run, *options, names=("paths", "deaths"), format="csv"):
    assert sample.main([str(run), "--format", format, *options]) == 0
    return [READERS[format](run / "samples" / f"{name}.{format}") for name in names]


@pytest.mark.parametrize("format", READERS)
def test_the_tables_are_the_bridge_s_own_sample(bridge, run, format):
    paths, deaths = tables(run, "-n", "50", "--times", "10,0,2.5", "--seed", "3", "--log-density", format=format)
    expected = bridge.sample(50, [0, 2.5, 10], seed=3)
    assert list(paths) == ["particle", "t", "alive", "east", "north", "log_density"]
    assert paths.particle.tolist() == np.arange(50).repeat(3).tolist() and paths.t.tolist() == [0, 2.5, 10] * 50
    assert np.array_equal(paths[["east", "north"]], expected.positions.transpose(0, 1).flatten(0, 1))
    assert np.array_equal(paths.alive, expected.alive.T.flatten())
    living = paths[paths.alive]
    densities = bridge.log_density(living.t, living[["east", "north"]]).numpy()
    assert living.log_density.to_numpy() == pytest.approx(densities, abs=1e-4)
    assert paths.log_density[~paths.alive].isna().all()

    died = expected.death_time.isfinite()
    assert list(deaths) == ["particle", "t", "east", "north"] and 0 < len(deaths) < 50
    assert deaths.particle.tolist() == died.nonzero()[:, 0].tolist()
    assert np.array_equal(deaths.t, expected.death_time[died])
    assert np.array_equal(deaths[["east", "north"]], expected.death_place[died])


def test_lots_are_small_independent_and_the_same_in_both_tables(run, monkeypatch):
    sizes, draw = [], nsb.Bridge.sample
    monkeypatch.setattr("nsb._process.sampling._LOT_NUMBERS", 2**14)
    monkeypatch.setattr(nsb.Bridge, "sample", lambda self, n, *rest: sizes.append(n) or draw(self, n, *rest))
    paths, deaths = tables(run, "-n", "5e2")
    assert sum(sizes) == 500 and max(sizes) * 21 * 2 <= 2**14 and len(sizes) > 3
    last = paths[paths.t == 10].set_index("particle")
    assert last.index.tolist() == list(range(500)) and last.north.nunique() > 450  # a few die where they start
    assert last[~last.alive][["east", "north"]].equals(deaths.set_index("particle")[["east", "north"]])


def test_origins_are_the_starts_of_paths_that_end_at_the_point(bridge, run):
    options = "-n", "30", "--origins", "6,1e8,-1e0", "--times", "3,6"
    paths, origins = tables(run, *options, names=("origin_paths", "origins"))
    assert np.array_equal(origins[["east", "north"]], bridge.origin_paths(6, [FAR, -1], 30, [0, 3, 6]).positions[0])
    assert np.array_equal(paths[paths.t == 0][list(origins)], origins)
    assert (paths[paths.t == 6][["east", "north"]] == [FAR, -1]).all(axis=None)
    assert paths.alive.equals(paths.t < 6)


@pytest.mark.parametrize(
    ("columns", "own"),
    [
        (("T", "t_"), ["particle", "t__", "alive"]),
        (("particle", "alive"), ["particle_", "t", "alive_"]),
        (("$x_1$", "${a}"), ["particle", "t", "alive"]),
    ],
)
def test_the_user_s_columns_keep_their_names(bridge, tmp_path, capsys, columns, own):
    replace(bridge, columns=columns).save(tmp_path)
    paths, _ = tables(tmp_path, "-n", "5")
    assert list(paths) == [*own, *columns] and paths[columns[0]].mean() == pytest.approx(FAR, abs=10)
    assert ("is taken" in capsys.readouterr().err) == (own != ["particle", "t", "alive"])


def test_deaths_alone_can_be_read_back_under_the_run_s_name_for_time(bridge, tmp_path):
    replace(bridge, columns=("=cost", "north")).save(tmp_path)
    (tmp_path / "config.yaml").write_text("problem:\n  time: day\n")
    (tmp_path / "starts.csv").write_text("=cost,north\n1,2\n")
    (deaths,) = tables(tmp_path, "-n", "40", "--no-paths", names=["deaths"])
    assert [each.name for each in (tmp_path / "samples").iterdir()] == ["deaths.csv"]
    assert list(deaths) == ["particle", "day", "'=cost", "north"]
    data = read_table_problem(tmp_path / "starts.csv", tmp_path / "samples/deaths.csv", killed_mass=0.6, time="day")
    assert data.death_places == pytest.approx(deaths.to_numpy()[:, 2:], rel=1e-14)


def test_a_prior_of_functions_is_named_and_no_deaths_give_an_empty_table(tmp_path, capsys):
    problem = nsb.Problem(nsb.Prior(0.01, 0.0, lambda t, x: 5 + 0 * x), [0.0], killed_mass=0)
    Solver(problem, steps=4, width=8).draft().save(tmp_path)
    assert sample.main([str(tmp_path)]) == 2 and "YAML" in capsys.readouterr().err
    (tmp_path / "wind.py").write_text("def drift(t, x):\n    return 5 + 0 * x\n")
    (tmp_path / "prior.yaml").write_text("prior:\n  drift: wind.py:drift\n")
    for format in READERS:
        paths, deaths = tables(tmp_path, "-n", "9", "--prior-config", str(tmp_path / "prior.yaml"), format=format)
        assert paths.x.to_numpy() == pytest.approx(5 * paths.t.to_numpy(), abs=0.1)
        assert list(deaths) == ["particle", "t", "x"] and deaths.empty
    assert "has not converged" in capsys.readouterr().err


def test_nothing_is_overwritten_without_force(run, capsys):
    tables(run, "-n", "5")
    (run / "samples/paths.csv").unlink()
    before = (run / "samples/deaths.csv").read_bytes()
    assert sample.main([str(run)]) == 2 and "deaths.csv exists" in capsys.readouterr().err
    assert (run / "samples/deaths.csv").read_bytes() == before and not (run / "samples/paths.csv").exists()
    assert len(tables(run, "-n", "90", "--force")[1]) > 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-n 0", "positive whole number, but got '0'"),
        ("-n 2.5", "but got '2.5'"),
        ("--times 1,nan", "but got '1,nan'"),
        ("--times 11", "horizon 10, but got 11"),
        ("--origins 5,1", "east, north, but got 2 numbers"),
        ("--origins 12,1,1", "horizon 10, but got 12"),
        ("--origins 5,1,1 --times 6", "the death at 5, but got 6"),
        ("--format xls", "'xls'"),
        ("--out grains.csv", "must be a folder"),
        ("--out bridge.safetensors/below", "cannot write"),
        ("--no-paths --log-density", "--no-paths"),
        ("--prior-config absent.yaml", "absent.yaml"),
        ("--colour", "--colour"),
    ],
)
def test_a_mistake_is_one_message_and_leaves_no_file(run, capsys, monkeypatch, options, message):
    monkeypatch.chdir(run)
    before = sorted(run.rglob("*"))
    assert sample.main([".", *options.split()]) == 2
    (line,) = (each for each in capsys.readouterr().err.splitlines() if "has not converged" not in each)
    assert line.startswith("nsb-sample: error:") and message in line
    assert sorted(run.rglob("*")) == before


def test_a_missing_run_is_named(tmp_path, capsys):
    assert sample.main([str(tmp_path / "absent")]) == 2
    assert "absent" in capsys.readouterr().err and not (tmp_path / "absent").exists()


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-c", "from nsb._command.sample import main; main()", "--help"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True)
    assert "--origins" in done.stdout and "argparse" in done.stderr and " torch" not in done.stderr
