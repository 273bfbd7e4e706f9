"""Runs the blocks of docs/tutorial.md as a reader would, and checks what the page says of the records and the prior."""

import contextlib
import io
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from benchmarks.forecasts import Exam, of_prior
from nsb._command import sample
from nsb._command.main import main
from nsb._data import TYPHOONS, read_tracks_problem
from tests.commands import TINY

ROOT = Path(__file__).parents[2]
BLOCKS = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.M | re.S)
# The shell only notes each command's arguments, which saves importing torch again. The wheel's test runs the scripts.
NOTING = """
nsb-train() { printf '%s\\0' train "$@"; echo; }
nsb-sample() { printf '%s\\0' sample "$@"; echo; }
"""


def run_shell(code):
    done = subprocess.run(["bash", "-ec", NOTING + code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for line in done.stdout.splitlines():
        command, *arguments = line.split("\0")[:-1]
        with contextlib.redirect_stderr(io.StringIO()) as err:
            status = main([*arguments, *TINY, "logger=none"]) if command == "train" else sample.main(arguments)
        assert status == 0 and "could not" not in err.getvalue(), err.getvalue()


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The variables that the page's Python blocks leave behind, and the run's folder."""
    folder, names = tmp_path_factory.mktemp("tutorial"), {}
    with contextlib.chdir(folder):
        for language, code in BLOCKS:
            if language == "python":
                exec(code, names)
            elif language != "text":
                assert language == "sh"
                run_shell(code)
    return SimpleNamespace(**names, folder=folder / "typhoons")


@pytest.fixture(scope="module")
def typhoons():
    return read_tracks_problem(TYPHOONS, "storm", "day", horizon=16, holdout=0.333)


def test_the_checkouts_script_is_the_command():
    done = subprocess.run([sys.executable, "train.py", "sed=1"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.startswith("nsb-train: error: ")


def test_the_quoted_records_are_real_and_the_storm_is_held_out(page, typhoons):
    quoted = [line for _, code in BLOCKS for line in re.findall(r"^\d{7}N.*", code, re.M)]
    assert len(quoted) == 6 and set(quoted) <= set(TYPHOONS.read_text().splitlines())
    assert page.haiyan.storm.item() in typhoons.tracks.labels[typhoons.held_out]
    assert page.bridge.sample(5000, [0]).positions[0].unique(dim=0).tolist() == sorted(typhoons.starts.tolist())


def test_the_saved_prior_knows_the_winds_and_the_held_out_storms(page, typhoons):
    assert page.tropics < -2 and page.japan > 2
    exam = Exam.of(typhoons)
    score, baselines = exam.score(of_prior(page.bridge.prior, 16)), exam.baselines()
    assert score["mid-life, plain"] < 0.08
    assert score["energy score"] < baselines["persistence"]["energy score"] / 2
    assert score["Brier score"] < 0.85 * baselines["Kaplan–Meier"]["Brier score"]


def test_the_command_and_python_give_one_forecast(page):
    table = pd.read_csv(page.folder / "samples/forecast.csv")
    assert table.storm.tolist() == page.haiyan.storm.tolist()
    chances = table[["survival_4", "survival_6", "survival_8"]].to_numpy()[0]
    assert chances == pytest.approx(page.alive[:, 0].numpy(), abs=0.06)  # four standard errors of the difference
