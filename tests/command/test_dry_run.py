"""dry_run=true, which shows what was read and trains nothing."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.commands import train

ROOT = Path(__file__).parents[2]
TABLE = ["problem=table", "problem.starts=a.csv", "problem.deaths=b.csv", "problem.horizon=4", "dry_run=true"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("x,y\n0,1\n0.5,2\n1.5,0\n2.5,1\n")
    Path("b.csv").write_text("t,x,y,status,ward\n1,0.5,1,dead,a\n2,1,1,lost,a\n3,1.5,2,dead,b\n4,0,0,alive,b\n")


def test_the_account_has_the_columns_and_each_fate_with_its_reason():
    result = train(*TABLE, "problem.event=status", "problem.death_values=dead", "out=dry")
    assert result.status == 0 and [each.name for each in Path("dry").iterdir()] == ["problem.json"]
    found = json.loads(Path("dry/problem.json").read_text())
    assert (found["horizon"], found["killed_mass"], found["columns"]) == (4, 5 / 8, ["x", "y"])
    assert [each["ignored"] for each in found["files"]] == [[], ["ward"]] and not found["warnings"]
    counts = {fate: each["count"] for fate, each in found["counts"].items()}
    assert counts == {"start": 4, "die": 2, "survive": 1, "censored": 1}
    assert "2  status is dead" in result.out and all(note in result.out for note in found["notes"])


def test_the_folder_of_a_run_is_left_alone_and_a_problem_without_files_has_an_account():
    Path("bridge.safetensors").touch()
    assert "holds a run" in train(*TABLE, "out=.").out and not Path("problem.json").exists()
    assert train("dry_run=true").status == 0
    (file,) = Path("runs").glob("paper-*/problem.json")
    assert json.loads(file.read_text())["killed_mass"] == pytest.approx(0.4244, abs=1e-4)


def test_the_script_speaks_before_it_imports_the_readers_and_never_imports_torch():
    command = [sys.executable, "-u", "-X", "importtime", ROOT / "train.py", *TABLE]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True)
    before, _, after = done.stdout.partition("problem=table, seed 0.")
    assert " pandas" not in before and " pandas" in after and " torch" not in done.stdout
