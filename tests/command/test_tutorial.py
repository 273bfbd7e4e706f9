"""Runs the examples of the README, the tutorial and the guides, and checks what those pages say."""

import contextlib
import re
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from benchmarks.forecasts import Exam, of_prior
from nsb._data import TYPHOONS, read_tracks_problem
from tests.commands import SETTINGS
from tests.examples import GUIDES, ROOT, blocks, run_page

pytestmark = pytest.mark.usefixtures("rough_density")
TINY = SETTINGS | {"rounds": 2}, "figures=false"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The variables that the tutorial's Python blocks leave behind, and the run's folder."""
    folder = tmp_path_factory.mktemp("tutorial")
    with contextlib.chdir(folder):
        return SimpleNamespace(**run_page("docs/tutorial.md", *TINY), folder=folder / "typhoons")


@pytest.fixture(scope="module")
def typhoons():
    return read_tracks_problem(TYPHOONS, "storm", "day", horizon=16, holdout=0.333)


def test_the_readme_s_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("starts.csv").write_text("x\n0.1\n0.4\n0.2\n0.9\n")
    Path("deaths.csv").write_text("t,x\n2.5,1.5\n7,0.5\n")
    assert run_page("README.md", *TINY)["bridge"].report.rounds == 2
    assert list(tmp_path.rglob("bridge.safetensors"))


@pytest.mark.parametrize("guide", GUIDES)
def test_each_guide_s_example_draws_its_picture_from_data_that_raise_no_alarm(guide, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problem = run_page(f"docs/{guide}.md", *TINY)["problem"]
    assert Path(f"{guide}.png").exists() and "Warning" not in f"{problem.notes}{capsys.readouterr().out}"


def test_every_link_of_the_manual_leads_to_a_file_and_a_heading():
    broken = []
    for source in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", source.read_text("utf-8")):
            target = source.parent / file if file else source
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor and target.exists() else []
            anchors = ["", *(re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings)]
            broken += [f"{source.name}: {file}#{anchor}"] * (not target.exists() or anchor not in anchors)
    assert not broken


def test_the_quoted_records_are_real_and_the_storm_is_held_out(page, typhoons):
    quoted = [line for _, code in blocks("docs/tutorial.md") for line in re.findall(r"^\d{7}N.*", code, re.M)]
    assert len(quoted) == 6 and set(quoted) <= set(TYPHOONS.read_text().splitlines())
    assert page.haiyan.index.item() in typhoons.tracks.labels[typhoons.held_out]
    assert page.bridge.sample(5000, [0]).positions[0].unique(dim=0).tolist() == sorted(typhoons.starts.tolist())


def test_the_saved_prior_knows_the_winds_and_the_held_out_storms(page, typhoons):
    assert page.tropics < -2 and page.japan > 2
    exam = Exam.of(typhoons)
    score, baselines = exam.score(of_prior(page.bridge.prior, 16)), exam.baselines()
    assert score["mid-life"] < 0.06
    assert score["energy score"] < baselines["persistence"]["energy score"] / 2
    assert score["Brier score"] < 0.85 * baselines["Kaplan–Meier"]["Brier score"]


def test_the_command_and_python_give_one_forecast(page):
    table = pd.read_csv(page.folder / "samples/forecast.csv")
    assert table.storm.tolist() == page.haiyan.index.tolist()
    chances = table[["survival_4", "survival_6", "survival_8"]].to_numpy()[0]
    assert chances == pytest.approx(page.alive[:, 0].numpy(), abs=0.06)  # four standard errors of the difference
