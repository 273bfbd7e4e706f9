import json
import os
import subprocess
import sys
import zipfile
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from PIL import Image

import nsb
from nsb._command.config import CONF, check, settings
from nsb._command.sample.loading import load_run
from nsb._command.train.problems import build_case
from nsb._data import READERS, keys_of
from nsb._exact.mixture import Mixture
from nsb._fitting.settings import Settings
from nsb._fitting.solver import Solver
from tests.commands import MIXTURE, SETTINGS, TINY, logged_rounds, refusal, train, values, wandb_run

ROOT = Path(__file__).parents[2]
NAMES = ["${a}", "$x_1$", "=cost"]
STARTS = "dép art,a=1.csv"
TABLE = ["problem=table", f"problem.starts={STARTS}", "problem.deaths=b.csv"]
CODE = """
import pathlib
import nsb

pathlib.Path("imported").touch()

def wind(t, x):
    return -0.1 * x

def make():
    return nsb.Prior(2.0, 0.1, wind)
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A user's working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    rng = np.random.default_rng(0)
    pd.DataFrame(rng.normal(size=(50, 3)), columns=NAMES).to_csv(STARTS, index=False)
    deaths = pd.DataFrame(rng.normal(2, 1, (20, 3)), columns=NAMES).assign(t=rng.uniform(1, 9, 20))
    deaths.to_csv("b.csv", index=False)
    Path("mine.py").write_text(CODE)
    Path("broken.yaml").write_text("problem:\n  name: [table\n")
    Path("typo.yaml").write_text("trainer:\n  learning_rat: 1e-3\n")
    return tmp_path


def composed(*arguments):
    result = train(*arguments, "--cfg", "job", "--resolve")
    assert result.status == 0, result.err
    config = yaml.safe_load(result.out)
    check(config)
    return config


def test_a_run_folder_holds_the_bridge_its_report_and_what_was_chosen(sweep):
    folder = sweep[0] / "1"
    bridge, report = nsb.load(folder), json.loads((folder / "report.json").read_text())
    assert report.items() >= asdict(bridge.report).items()
    assert report["path_error"] == pytest.approx(Mixture(dim=1).reference().score(bridge).path_error)
    config = yaml.safe_load((folder / "config.yaml").read_bytes())
    assert (config["seed"], config["trainer"]["learning_rate"]) == (1, None)
    assert config["chosen"]["learning_rate"] > 0
    assert config["chosen"]["problem"]["mass"] == 0.6
    assert f"{report['path_error']:.2%}" in sweep[1].out
    assert str(folder) in sweep[1].out
    assert "round 6/6" in sweep[1].err


def test_a_sweep_logs_three_offline_runs_and_says_how_to_sync(sweep):
    out, result = sweep
    ids = set()
    for seed in range(3):
        records, history = wandb_run(out / str(seed)), nsb.load(out / str(seed)).history
        ids.add(records["run"][0].run_id)
        assert values(records["run"][0].config.update)["seed"] == seed
        assert logged_rounds(out / str(seed)) == history
        assert 0 < history[-1]["path_error"] < 1
        (artifact,) = records["artifact"]
        assert "bridge.safetensors" in [entry.path for entry in artifact.manifest.contents]
    assert len(ids) == result.out.count("wandb sync ") == 3


def test_the_storms_are_scored_and_their_figures_logged(tmp_path, monkeypatch, rough_density):
    def sketch(bridge, problem, folder, dataset):  # the real figures take long, and have tests of their own
        files = {"paths": folder / "paths.png", "animation": folder / "animation.gif"}
        for file in files.values():
            Image.new("RGB", (8, 8)).save(file)
        return files

    monkeypatch.setattr("nsb._plots.draw_run", sketch)
    monkeypatch.setattr("nsb._verdict.midlife.sample_size", lambda dim: 5000)
    longer = "rounds=30", "paths=128", "batch=256", "steps=16"
    result = train("problem=storms", *TINY, *longer, "figures=true", f"out={tmp_path}")
    assert result.status == 0
    assert "warning" not in result.err
    assert "997 tracks" in result.out
    # The steering winds alone score 0.5, an untrained bridge more, and a full training 0.2.
    midlife = json.loads((tmp_path / "report.json").read_text())["midlife"]
    assert midlife["energy_distance"] < 0.45 < midlife["prior_energy_distance"]
    origins = pd.read_csv(tmp_path / "origins.csv")
    assert 10 < origins["lat"].mean() < 40  # far south of the death at 48 N
    logged = {key for record in wandb_run(tmp_path)["history"] for key in values(record.item)}
    for name in ("paths", "origins", "animation"):
        assert any(key.startswith(f"figures/{name}") for key in logged)
        assert list(tmp_path.glob(f"{name}.*"))


def test_a_users_own_files_function_and_names(home, monkeypatch):
    def fail(*_):
        raise RuntimeError("no ink")

    monkeypatch.setattr("nsb._plots.draw_run", fail)
    Path("run").mkdir()
    Path("run/wandb").touch()  # a file, where wandb needs a folder
    options = ["problem.columns=[${a},=cost]", "problem.horizon=10", "prior.drift=mine.py:wind", "prior.sigma=auto"]
    result = train(*TABLE, *options, *TINY, "figures=true", "out=run", "origins=[5,2,2]", "densities=[4]")
    assert result.status == 0
    assert "wandb failed" in result.err
    assert "no ink" in result.err
    assert "Read 50 rows" in result.out
    assert "prior.sigma=auto chose" in result.out
    assert "prior.killing=auto chose" in result.out

    os.remove("imported")
    with pytest.raises(nsb.InputError, match="Python functions .*config.yaml"):
        load_run("run")
    assert not Path("imported").exists()
    bridge = load_run("run", Path("run/config.yaml"))
    assert bridge.columns == ("${a}", "=cost")
    assert yaml.safe_load(Path("run/config.yaml").read_bytes())["problem"]["columns"] == ["${a}", "=cost"]
    assert list(pd.read_csv("run/origins.csv")) == ["${a}", "'=cost"]
    table = pd.read_csv("run/densities.csv")
    places = table.iloc[:, 1:3].to_numpy()
    np.testing.assert_allclose(table["log_density"], bridge.log_density(4, places), rtol=1e-4, atol=1e-4)

    monkeypatch.chdir("run")  # the resolved config describes the same run from anywhere
    assert "already finished" in train("config.yaml", "resume=true").out
    (home / "mine.py").write_text(CODE.replace("-0.1", "-0.2"))
    assert "prior.drift has another value" in refusal("config.yaml", "resume=true")
    (home / "b.csv").write_text((home / "b.csv").read_text().replace("1", "2", 5).replace("x_2", "x_1"))
    assert "the deaths have changed" in refusal("config.yaml", "resume=true")


def test_a_yaml_file_keeps_text_and_finds_files_beside_it(home, monkeypatch):
    text = f"problem:\n  name: table\n  starts: {STARTS}\n  columns: [no, 010, '${{a}}', '\\${{']\n  time: ${{t}}\n"
    Path("mine.yaml").write_text(text + "seed: 3\nrounds: 5\ntrainer: {learning_rate: 1e-3}\n", "utf-16")
    monkeypatch.chdir(ROOT)
    config = composed(home / "mine.yaml", "seed=4")
    assert config["problem"]["starts"] == str(home / STARTS)
    assert (config["problem"]["columns"], config["problem"]["time"]) == (["no", "010", "${a}", "\\${"], "${t}")
    assert (config["seed"], config["rounds"], config["trainer"]["learning_rate"]) == (4, 5, 1e-3)


@pytest.mark.parametrize(
    ("typed", "key", "value"),
    [
        ("problem.columns=[lon, 'a,b',depth (m)]", "columns", ["lon", "a,b", "depth (m)"]),
        ("problem.columns=x", "columns", ["x"]),
        ("problem.decimal=','", "decimal", ","),
        ("problem.date_format=%b %d, %Y", "date_format", "%b %d, %Y"),
        ("problem.file=C:\\it's [1]\\", "file", "C:\\it's [1]\\"),
        ("problem.id=007", "id", "007"),
    ],
)
def test_text_needs_no_quoting(typed, key, value):
    assert composed("problem=tracks", typed)["problem"][key] == value


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sed=1"], "no key 'sed'; did you mean seed?"),
        (["+foo=1"], "no key 'foo'"),
        (["typo.yaml"], "did you mean trainer.learning_rate?"),
        (["broken.yaml"], "broken.yaml, line 3"),
        (["problem=tabel"], "problem must be one of choices, genes, mixture, paper"),
        (["problem.dim=3"], "needs problem=mixture"),
        (["seed=0,1"], "add -m"),
        (["prior.sigma=[1,"], "cannot understand 'prior.sigma=[1,'"),
        (["resume=yes"], "resume must be true or false, but got 'yes'"),
        (["-m", "seed=0,1", "paths=1.5"], "trainer.paths must be a whole number"),
        (["problem=table"], "problem.starts must be given"),
        ([*TABLE, "problem.deaths=c.csv"], "c.csv (problem.deaths) does not exist"),
        ([*TABLE, "prior.sigma=-1"], "prior.sigma must be positive, but got -1"),
        ([*TABLE, "prior.drift=mine.py:gale"], "mine.py (prior.drift) does not define 'gale'"),
        ([*TABLE, "origins=[1,2]"], "origins must be a time and then 3"),
        ([*MIXTURE, "problem.mass=2"], "problem.mass must be at most 1"),
        ([*MIXTURE, "prior.sigma=2"], "use problem.sigma"),
        ([*TABLE, "objective=path_error"], "objective must be one of converged, "),
        (["trainer.num_nodes=2"], "torchrun or srun"),
        (["out=b.csv"], "b.csv is a file"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_no_run(arguments, message, home):
    assert message in refusal(*arguments)
    assert not list(home.glob("runs/*/"))


def test_conf_has_every_argument_and_repeats_no_default():
    for name, function in READERS.items():
        content = yaml.safe_load((CONF / "problem" / f"{name}.yaml").read_bytes())
        assert content.get("problem", content) == {"name": name} | dict.fromkeys(keys_of(function))
    assert settings(composed()) == dict.fromkeys(each.name for each in fields(Settings))


@pytest.mark.parametrize(
    ("arguments", "deaths", "survivors", "mass"),
    [
        (["experiment=storms_6_days"], True, False, None),
        (["experiment=storms_6_days_survivors"], True, True, None),
        ([*MIXTURE, "problem.survivors=true"], True, True, 0.6),
        ([*MIXTURE, "problem.survivors=true", "problem.deaths=false"], False, True, 0.6),
        ([*MIXTURE, "problem.survivors=true", "problem.killing=0"], False, True, 0.0),
        ([*TABLE[:2], "problem.survivors=b.csv", "problem.horizon=9"], False, True, 0.6),
        ([*TABLE[:2], "problem.survivors=b.csv", "problem.horizon=9", "prior.killing=0"], False, True, 0.0),
    ],
)
def test_each_kind_of_bridge_is_reachable(arguments, deaths, survivors, mass, home):
    problem = build_case(composed(*arguments)).problem
    assert (problem.deaths is not None, problem.survivors is not None) == (deaths, survivors)
    assert problem.horizon == 6 if mass is None else problem.killed_mass == pytest.approx(mass)


@pytest.mark.parametrize(
    ("arguments", "sigma", "killing", "drift"),
    [
        (["prior.sigma=0.5"], 0.5, 0.3, 0.0),
        (["problem.samples=50", "prior=linear", "prior.matrix=[[2]]", "prior.offset=1"], 0.25, 0.3, 3.0),
        (["prior=function", "prior.source=mine.py:make", "prior.killing=0.7"], 2.0, 0.7, -0.1),
        (["prior.drift=mine.wind"], 0.25, 0.3, -0.1),
    ],
)
def test_priors_from_configs(arguments, sigma, killing, drift, home):
    prior, ones = build_case(composed(*arguments)).problem.prior, torch.ones(1, 1, dtype=torch.float64)
    assert (float(prior.sigma), prior.killing, float(prior.drift_at(ones[0], ones))) == (sigma, killing, drift)


def test_a_warped_mixture_loads_without_its_prior(tmp_path):
    case = build_case(composed(*MIXTURE, "problem.dim=2", "problem.warp=0.3"))
    Solver(case.problem, **SETTINGS).draft().save(tmp_path)
    t, x = torch.zeros(3, dtype=torch.float64), torch.randn(3, 2, dtype=torch.float64)
    assert torch.equal(nsb.load(tmp_path).prior.sigma_at(t, x), Mixture(2, warp=0.3).prior.sigma_at(t, x))


def test_a_sweep_over_dimension_reaches_each_job(home):
    result = train("experiment=dimension", "problem.mass=2")  # which the first job refuses
    assert "Run 0 of the sweep: problem.dim=2 " in result.out
    assert "problem.mass must be at most 1" in result.err


def test_the_wheel_has_its_configs_and_helps_without_torch(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    assert (tmp_path / "nsb/_data/atlantic_storms.csv").exists()
    script = f"""
import sys
from importlib.metadata import distributions
(scripts,) = (each.entry_points for each in distributions(path=["."]))
assert scripts.names == {{"nsb-train", "nsb-sample"}}
sys.argv = ["nsb-train", "problem=storms", "--help"]
assert scripts["nsb-train"].load()() == 0
assert sys.modules["nsb"].__file__.startswith({str(tmp_path)!r}) and "torch" not in sys.modules
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "resume=true" in result.stdout
    assert "name: steering" in result.stdout
