"""Hydra's own features, as its users expect them to work."""

import json
from pathlib import Path

import pytest
import yaml

from tests.commands import MIXTURE, TINY, refusal, train

RUN = [*MIXTURE, *TINY, "logger=none"]


@pytest.fixture(autouse=True)
def _home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def jobs(monkeypatch):
    """The config and the working folder of each job, in place of running it."""
    seen = []
    monkeypatch.setattr("nsb._command.train.run.run", lambda config, sweep: seen.append(config | {"cwd": Path.cwd()}))
    return seen


def test_optuna_finds_the_best_run_and_finds_it_again_on_resuming():
    search = [
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=2",
        "hydra.sweeper.sampler.seed=0",
        "hydra.sweep.dir=tune",
    ]
    trial = [*RUN, "init=prior", "rounds=3"]  # a good start would be kept at any rate
    command = ["-m", *trial, *search, "learning_rate=interval(0.001,0.02)", "objective=path_error"]
    for said in ("Finished in", "already finished"):
        result = train(*command, "resume=true")
        assert (result.status, result.out.count(said)) == (0, 2), result.err
        errors = {json.loads(Path(f"tune/{job}/report.json").read_text())["path_error"]: job for job in "01"}
        rate = yaml.safe_load(Path(f"tune/{errors[min(errors)]}/config.yaml").read_bytes())["trainer"]["learning_rate"]
        best = yaml.safe_load(Path("tune/optimization_results.yaml").read_bytes())
        assert len(errors) == 2
        assert (best["best_value"], best["best_params"]) == (min(errors), {"trainer.learning_rate": rate})


@pytest.mark.parametrize(
    ("arguments", "folders"),
    [
        (["hydra.run.dir=foo", "hydra.job.chdir=true"], ["foo"]),
        (
            ["-m", "seed=3,4", "hydra.sweep.dir=a", "hydra.sweep.subdir=s${seed}", "hydra.job.chdir=true"],
            ["a/s3", "a/s4"],
        ),
        (["-m", "seed=3,4", "hydra.sweep.dir=a", "out=b"], ["b/0", "b/1"]),
        (["-m", "seed=3,4"], [None, None]),
    ],
)
def test_hydras_folders_are_obeyed(arguments, folders, jobs, tmp_path):
    assert train(*arguments).status == 0
    assert [(job["out"], job["cwd"]) for job in jobs] == [(folder, tmp_path) for folder in folders]


def test_options_can_be_swept_by_glob(jobs):
    assert train("-m", "problem=glob([pap*,mix*])").status == 0
    assert sorted(job["problem"]["name"] for job in jobs) == ["mixture", "paper"]
    assert "--multirun" in refusal("problem=glob(*)")


def test_an_option_of_ones_own_may_have_its_own_name_and_few_keys(jobs):
    options = {
        "problem": "defaults: [tracks]\nname: mine\nfile: a.csv",
        "prior": "name: mine\nmatrix: [[1]]",
        "model": "name: mine\nwidth: 8",
        "logger": "name: wandb\nmode: offline",
    }
    for group, text in options.items():
        Path("conf", group).mkdir(parents=True)
        Path("conf", group, "mine.yaml").write_text(text)
    assert train("--config-dir", "conf", *(f"{group}=mine" for group in options)).status == 0
    (job,) = jobs
    assert (job["problem"]["name"], job["problem"]["file"]) == ("tracks", "a.csv")
    assert (job["prior"]["name"], job["prior"]["sigma"]) == ("linear", None)
    assert job["model"]["width"] == 8 and "name" not in job["model"]
    assert job["logger"]["upload_bridge"] is True
    Path("conf/prior/mine.yaml").write_text("name: mine\nsgima: 2")
    assert "did you mean prior.sigma?" in refusal("--config-dir", "conf", "prior=mine")
