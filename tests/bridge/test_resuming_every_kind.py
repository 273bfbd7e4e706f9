"""Checkpoints that each release wrote after the first of two rounds, of every kind of problem that it could pose."""

import json
import lzma
from dataclasses import asdict

import pandas as pd
import pytest

import nsb
from tests.commands import refusal, train
from tests.fixtures.halfway import CHECKPOINT, header, stored
from tests.fixtures.kinds import INPUTS, KINDS, SETTINGS, Fit
from tests.fixtures.make import checkpoint_versions

KEPT = [(version, name) for name, kind in KINDS.items() for version in checkpoint_versions() if kind.since <= version]


def unpack(version, name, folder):
    (folder / CHECKPOINT).write_bytes(lzma.decompress(stored(version, name).read_bytes()))


def history(file):
    content = header(file)["content"]
    return content.get("solver", content)["history"]


@pytest.fixture(autouse=True)
def _among_the_inputs(monkeypatch):
    """The command's own scores take longer than these runs, and have other tests."""
    monkeypatch.chdir(INPUTS)
    monkeypatch.setattr("nsb._command.train.results.Results.report", lambda _, bridge: asdict(bridge.report))


@pytest.mark.parametrize(("version", "name"), KEPT)
def test_it_resumes_with_its_history(version, name, tmp_path):
    unpack(version, name, tmp_path)
    (first,) = history(tmp_path / CHECKPOINT)
    if isinstance(kind := KINDS[name], Fit):
        kind.run(tmp_path)
    else:
        result = train(*kind.arguments(tmp_path))
        assert result.status == 0 and "Resuming after round 1." in result.out, result.err
    assert json.dumps(history(tmp_path / "bridge.safetensors")[0]) == json.dumps(first)  # as text, NaN is itself
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["rounds"] == SETTINGS["rounds"] and report["kl"] is not None


def test_a_validated_sigma_is_not_chosen_again(tmp_path):
    unpack(3, "command-validated", tmp_path)
    said = train(*KINDS["command-validated"].arguments(tmp_path)).out
    assert "prior.sigma=validated is the checkpoint's." in said and "Trying" not in said


def test_deaths_that_format_2_did_not_have_are_a_change(tmp_path):
    unpack(2, "command-snapshots-alive", tmp_path)
    deaths = ["problem.deaths=death_places.csv", "problem.death_time=none"]
    assert "the deaths have changed" in refusal(*KINDS["command-snapshots-alive"].arguments(tmp_path), *deaths)


@pytest.mark.parametrize("version", [2, 3])
def test_a_cohort_with_another_time_of_death_is_a_change(version, tmp_path):
    lives = pd.read_csv("lives.csv")
    dead = lives[lives.died == 1]
    deaths = nsb.Deaths(0.9 * dead.t, dead[["x", "y"]].to_numpy(), censored=lives.t[lives.died == 0])
    problem = nsb.Problem(nsb.Prior(1.0, 0.3), pd.read_csv("starts.csv").to_numpy(), deaths, 2.0)
    unpack(version, "fit-censored", tmp_path)
    with pytest.raises(nsb.InputError, match="killed_mass was"):
        nsb.fit(problem, out=tmp_path, resume=True, **SETTINGS)
