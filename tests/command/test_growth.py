"""Births from the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import nsb
from nsb._command import sample
from nsb._command.train.problems import build_case
from tests.command.test_command import composed
from tests.commands import TINY, refusal, train

COURSE = "problem=snapshots", "problem.file=cells.csv", "problem.alive=counts"
SHORT = *TINY, "rounds=2", "logger=none"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    day = np.repeat([0, 1, 2], [30, 45, 90])
    pd.DataFrame({"t": day, "x": np.random.default_rng(0).normal(day / 3)}).to_csv("cells.csv", index=False)
    (tmp_path / "own.py").write_text("def births(t, x):\n    return 0.5 + 0.2 * x[:, 0].tanh()\n")


def test_the_shipped_genes_grow_and_say_whose_they_are():
    case = build_case(composed("problem=genes"))
    assert case.problem.alive[4] == 969 / 400 and "Sha et al." in case.notes[0]
    assert case.problem.prior.births == pytest.approx(np.log(969 / 400) / 4)


@pytest.mark.parametrize(
    ("keys", "births", "killing"),
    [
        ((), np.log(3) / 2, 0),
        (("prior.killing=0.2",), np.log(3) / 2 + 0.2, 0.2),
        (("prior.births=1",), 1, 1 - np.log(3) / 2),
        (("prior.births=1", "prior.killing=0"), 1, 0),
    ],
)
def test_the_rate_that_is_not_stated_follows_from_the_counts(keys, births, killing):
    prior = build_case(composed(*COURSE, *keys)).problem.prior
    assert (prior.births, prior.killing) == pytest.approx((births, killing))


def test_rising_counts_are_refused_where_births_are_ruled_out():
    assert "needs a prior with births" in refusal(*COURSE, "prior.births=0", *SHORT)
    assert "problem.alive" in refusal(*COURSE[:2], "prior.births=auto", *SHORT)


def test_the_dry_run_counts_the_descendants(tmp_path):
    assert train(*COURSE, "dry_run=true", "out=run").status == 0
    counts = json.loads((tmp_path / "run/problem.json").read_text())["counts"]
    assert {fate: each["count"] for fate, each in counts.items()} == {"start": 30, "survive": 90}


def test_a_run_with_a_function_of_births_gives_weighted_tables(tmp_path):
    result = train(
        *COURSE, "prior.births=own.py:births", "prior.killing=0.3", "problem.holdout_time=1", *SHORT, "out=run"
    )
    assert result.status == 0, result.err
    report = json.loads((tmp_path / "run/report.json").read_text())
    assert report["target_population"] == 3 and report["holdout"]["alive"] > 1
    assert sample.main(["run", "--config", "run/config.yaml", "-n", "200"]) == 0
    paths = pd.read_csv("run/samples/paths.csv")
    assert paths[paths.t == 2].weight.mean() > 1.5 and (pd.read_csv("run/samples/deaths.csv").weight >= 1).all()
    assert sample.main(["run", "--config", "run/config.yaml", "--starts", "cells.csv", "-n", "10"]) == 0
    forecast = pd.read_csv("run/samples/forecast.csv").groupby("t").descendants_2.mean()
    assert forecast[0] > 1.5 and forecast[2] == 1


def test_validated_raises_both_rates_alike_and_is_not_repeated_on_resuming(monkeypatch):
    def score(prior, *_):
        return abs(prior.births + prior.killing - 2 * np.log(3))

    monkeypatch.setattr("nsb._posing.validation._score", score)
    assert "births=validated chose" in train(*COURSE, "prior.births=validated", *SHORT, "out=run").out
    prior = nsb.load("run").prior
    assert (prior.births, prior.killing) == pytest.approx(np.log(3) * np.array([1.25, 0.75]))
    monkeypatch.delattr("nsb._posing.validation._score")
    assert train(*COURSE, "prior.births=validated", *SHORT, "out=run", "resume=true").status == 0
