"""problem=snapshots from the command line to a copy of the .h5ad file, on a clock that begins at day 2."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import nsb
from benchmarks.distance import energy_distance
from nsb._command import sample
from nsb._command.config import completed
from nsb._command.train.holdout import holdout_lines, holdout_score
from nsb._command.train.problems import build_case
from nsb._data.files.frames import as_file
from nsb._data.snapshots.read import read_snapshots_problem
from tests.command.test_command import composed
from tests.commands import TINY, refusal, train, values, wandb_run
from tests.data.cells import write_cells
from tests.fixtures.make import HERE

DAYS = np.tile([2, 3, 4, 6, np.nan], 30)
PLACES = np.random.default_rng(0).normal(np.nan_to_num(DAYS)[:, None] / 4, 1, (len(DAYS), 2))
KINDS = np.where(PLACES[:, 1] > 1.5, "T/NK", "B")


def write(path, places=PLACES):
    obs = {"day": pd.Categorical([f"day {day:g}" if day > 0 else None for day in DAYS]), "kind": pd.Categorical(KINDS)}
    return write_cells(path, obs, {"X_pca": places})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("course")
    keys = f"file={write(folder / 'cells.h5ad')}", "time=day", "obsm=X_pca", "alive={day 3: 0.9, D4: 0.8, 6: 0.5}"
    arguments = ["problem=snapshots", *(f"problem.{key}" for key in keys), *TINY, "rounds=2", f"out={folder / 'run'}"]
    result = train(*arguments, "problem.holdout_time=day 3", "densities=[D5]", "objective=holdout.energy_distance")
    assert (result.status, result.err.count("warning")) == (0, 0), result.err
    return folder, arguments, result


def test_the_run_is_told_on_the_file_s_clock(run):
    folder, arguments, result = run
    report, bridge = json.loads((folder / "run/report.json").read_text()), nsb.load(folder / "run")
    (inner,), score = report["snapshots"], report["holdout"]
    assert (inner["time"], inner["elapsed"], inner["target_alive"], bridge.horizon) == (4, 2, 0.8, 4)
    assert (score["time"], score["rows"], score["stated_alive"]) == (3, 30, 0.9)
    assert "at time day 4" in result.out and f"{score['energy_distance']:<10.4g}the bridge" in result.out
    logged = {key: value for each in wandb_run(folder / "run")["summary"] for key, value in values(each.update).items()}
    assert str(score["energy_distance"]) in str([value for key, value in logged.items() if "report/holdout" in key])
    assert set(pd.read_csv(folder / "run/densities.csv").day) == {5}
    assert "at time day 4" in str(bridge.report) and bridge.clock.labels["day 4"] == 4
    assert bridge.survival(["day 4", "6"], n=50).equal(bridge.survival([2, 4], n=50))
    dry = train(*arguments, "problem.holdout_time=day 3", "dry_run=true", f"out={folder / 'dry'}")
    assert (folder / "dry/problem.json").read_text() == (folder / "run/problem.json").read_text()
    assert result.out.startswith(dry.out.partition("Nothing is trained")[0])


def test_a_run_of_format_2_keeps_the_clock_of_its_config(tmp_path):
    shutil.copy(HERE / "bridge2-checkpoint2-chain/bridge.safetensors", tmp_path)
    clock = {"origin": 2, "unit": None, "labels": {"E2": 2, "E3": 3, "E4": 4}, "date": None, "date_format": None}
    problem = {"name": "snapshots", "time": "stage", "obsm": None, "missing": None}
    (tmp_path / "config.yaml").write_text(json.dumps({"problem": problem, "chosen": {"problem": {"clock": clock}}}))
    assert sample.main([str(tmp_path), "-n", "5", "--times", "E3,4"]) == 0
    assert set(pd.read_csv(tmp_path / "samples/paths.csv").stage) == {3, 4}


def test_resuming_knows_the_snapshots_by_what_they_mean(run, tmp_path):
    folder, arguments, _ = run
    again = [*arguments, "resume=true", "problem.holdout_time=3"]
    assert "already finished" in train(folder / "run/config.yaml", "resume=true", "problem.holdout_time=72h").out
    moved = write(tmp_path / "moved.h5ad", PLACES + (DAYS == 4)[:, None])
    assert "the snapshots have changed" in refusal(*again, f"problem.file={moved}")
    assert "objective must be one of" in refusal(*again, "objective=snapshots")


def test_shares_reach_the_reader_from_a_yaml_file(run, tmp_path):
    lines = ["name: snapshots", f"file: {run[0] / 'cells.h5ad'}", "time: day", "obsm: pca", "alive:", "  day 3: 0.9"]
    (tmp_path / "a.yaml").write_text("\n  ".join(["problem:", *lines, "  4.0: 8e-1", "horizon: day 4"]))
    problem = build_case(completed(composed(str(tmp_path / "a.yaml")))).problem
    assert (problem.alive, problem.horizon, problem.killed_mass) == ({1: 0.9}, 2, pytest.approx(0.2))


def test_each_cell_s_forecast_goes_into_a_copy(run, tmp_path, capsys):
    import anndata

    folder, _, _ = run
    before, options = (folder / "cells.h5ad").read_bytes(), ["-o", str(tmp_path), "-n", "8", "--times", "D3,6"]
    assert sample.main([str(folder / "run"), "--starts", str(folder / "cells.h5ad"), *options, "--fates", "kind"]) == 0
    cells, timed = anndata.read_h5ad(tmp_path / "forecast.h5ad"), np.isfinite(DAYS)
    assert (folder / "cells.h5ad").read_bytes() == before and np.array_equal(cells.obsm["X_pca"], PLACES)

    paths = nsb.load(folder / "run").sample(8, [1, 4, 4], starts=PLACES[timed], start_time=DAYS[timed] - 2)
    alive, first = paths.alive[1].view(-1, 8).double().mean(1).numpy(), paths.positions[0, :8][paths.alive[0, :8]]
    assert np.allclose(cells.obs.nsb_survival_6[timed], alive) and cells.obs.nsb_survival_6[~timed].isna().all()
    assert np.allclose(cells.obsm["X_pca_nsb_3"][0], first.mean(0), atol=1e-6)
    assert np.array_equal(np.isfinite(cells.obsm["X_pca_nsb_3"][:, 0]), DAYS <= 3)
    assert not (cells.obs.nsb_death_time_q05 < DAYS).any() and cells.obs.nsb_death_time_q05.notna().any()
    fates = cells.obsm["nsb_fates"][timed]
    assert np.allclose(fates.dead, 1 - alive) and np.allclose(fates.sum(axis=1), 1)
    assert np.array_equal(cells.obs.nsb_fate[DAYS == 6] == "B", KINDS[DAYS == 6] == "B")

    own = anndata.read_h5ad(folder / "cells.h5ad")
    nsb.annotate(own, nsb.load(folder / "run"), ["D3", 6], fates="kind", n=8)
    assert list(own.obs) == list(cells.obs) and own.obs.nsb_fate.tolist() == cells.obs.nsb_fate.tolist()
    assert all(np.array_equal(own.obsm[key], cells.obsm[key], equal_nan=True) for key in cells.obsm)
    with warnings.catch_warnings(action="ignore"), pd.option_context("future.infer_string", False):
        anndata.read_h5ad(folder / "cells.h5ad").write_zarr(store := tmp_path / "cells.zarr")
    nsb.load(folder / "run").save(tmp_path / "saved")
    assert sample.main([str(tmp_path / "saved"), "--starts", str(store), *options[2:]]) == 0
    copy = anndata.read_h5ad(tmp_path / "saved/samples/forecast.h5ad")
    assert np.array_equal(copy.obs.nsb_survival_6, cells.obs.nsb_survival_6, equal_nan=True)
    with pytest.raises(nsb.InputError, match="times must lie from day 2 to day 6, but got 1"):
        nsb.annotate(own, nsb.load(folder / "run"), 1)

    assert sample.main([str(folder / "run"), "--starts", str(tmp_path / "forecast.h5ad"), *options, "--force"]) == 2
    assert "is never changed" in capsys.readouterr().err


def test_tables_are_written_on_the_file_s_clock_wherever_the_bridge_is_saved(run, tmp_path, monkeypatch):
    monkeypatch.setattr("nsb._plots.draw_forecast", lambda *_: None)
    (tmp_path / "now.csv").write_text("day,pca_1,pca_2\nday 4,1.5,1\n5,0.5,1\n")
    nsb.load(run[0] / "run").save(tmp_path / "elsewhere")
    options = [str(tmp_path / "elsewhere"), "-o", str(tmp_path), "-n", "50", "--times", "day 4,6"]
    assert sample.main(options) == sample.main([*options, "--starts", str(tmp_path / "now.csv")]) == 0
    paths, deaths, forecast = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("paths", "deaths", "forecast"))
    assert set(paths.day) == {4, 6} and deaths.day.between(2, 6).all() and deaths.day.max() > 4
    assert forecast.day.tolist() == [4, 5] and forecast.pca_1_at_4.fillna(0).tolist() == pytest.approx([1.5, 0])


def test_the_held_out_score_tells_a_true_model_from_a_late_one():
    rng, days = np.random.default_rng(0), np.repeat([2, 3, 6], 300)
    course = read_snapshots_problem(as_file({"t": days, "x": rng.normal(days)}), holdout_time=3)

    def score(delay):
        class Model:
            dim = 512  # which makes the sample small

            def sample(self, n, times):
                x = torch.from_numpy(rng.normal(2 + times[0] + delay, 1, (1, n, 1)))
                return nsb.Paths(torch.tensor(times), x, torch.full((n,), torch.inf), x[0])

        return holdout_score(Model(), course, course.withheld)

    true, late = score(0), score(0.5)
    guesses, floor = true["baselines"], true["noise_floor"]
    assert max(true["energy_distance"], guesses["shifted"]) < floor < late["energy_distance"] < guesses["mixed"]
    exact = energy_distance(torch.from_numpy(course.starts), torch.from_numpy(course.withheld.rows))
    assert guesses["previous"] == pytest.approx(exact) and exact < guesses["next"]
    assert "needs no bridge" in holdout_lines(late)[-1] and "needs no bridge" not in holdout_lines(true)[-1]
