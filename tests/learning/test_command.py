"""prior=learned on the command line: which tracks it reads, and its way through a run's files."""

from pathlib import Path

import pytest
import torch

import nsb
from nsb._command.train import learning
from nsb._command.train.problems import build_case
from tests.command.test_command import composed
from tests.commands import TINY, refusal, train
from tests.learning.known import HORIZON, known_tracks, values

FRAME = known_tracks(1, 40)
TRACKS = ["problem=tracks", "problem.file=f.csv", f"problem.horizon={HORIZON}", "prior=learned"]
TABLE = ["problem=table", "problem.starts=starts.csv", "problem.killed_mass=0.5", *TRACKS[2:]]


@pytest.fixture(autouse=True)
def _home(tmp_path, monkeypatch, hasty):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("f.csv", index=False)
    FRAME.groupby("id").x1.first().to_csv("starts.csv", index=False)


def are_the_same(*priors):
    return all(map(torch.equal, *(values(prior, FRAME) for prior in priors)))


def test_a_run_saves_its_prior_and_resumes_without_learning_it_again(monkeypatch):
    command = [*TRACKS, *TINY, "rounds=2", "logger=none", "out=run", "resume=true"]
    assert train(*command).status == 0
    assert are_the_same(nsb.load("run").prior, nsb.Prior.from_tracks("f.csv", horizon=HORIZON))

    with monkeypatch.context() as patch:
        patch.delattr(learning, "prior_for")
        assert "already finished" in train(*command).out
    # The ends stay as they were, so only the prior can tell.
    middle = FRAME.id.duplicated() & FRAME.id.duplicated(keep="last")
    FRAME.assign(x1=FRAME.x1 + 0.1 * middle).to_csv("f.csv", index=False)
    assert "prior.drift has another value" in refusal(*command)


def test_a_table_takes_its_prior_from_another_file_with_other_names():
    FRAME.set_axis(["bouée", "no", "a=b"], axis=1).to_csv("é, 1.csv", index=False, sep=";", decimal=",")
    keys = ["prior.file=é, 1.csv", "prior.id=bouée", "prior.time=no", "prior.columns=[a=b]", "prior.decimal=,"]
    prior = build_case(composed(*TABLE, *keys)).problem.prior
    assert prior.columns == ("x1",) and are_the_same(prior, nsb.Prior.from_tracks("f.csv", horizon=HORIZON))
    stated = build_case(composed(*TABLE, *keys, "prior.sigma=3")).problem.prior
    assert stated.sigma == 3 and stated.drift.unit.equal(prior.drift.unit)


@pytest.mark.parametrize("disguise", [{"id": FRAME.id + 100}, {"x1": FRAME.x1.round(2)}], ids=["renamed", "rounded"])
def test_held_out_tracks_are_kept_out_of_another_file_too(disguise):
    other, command = FRAME.assign(**disguise), [*TRACKS, "problem.holdout=0.25", "prior.file=g.csv"]
    other.to_csv("g.csv", index=False)
    problem = build_case(composed(*command)).problem
    other[~FRAME.id.astype(str).isin(problem.held_out)].to_csv("g.csv", index=False)
    assert are_the_same(problem.prior, nsb.Prior.from_tracks("g.csv", horizon=HORIZON))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (TABLE, "name a file of tracks as prior.file"),
        (["prior=learned"], "needs a problem from files"),
        ([*TRACKS, "prior.id=tag"], "prior.id says how to read prior.file"),
        ([*TABLE, "prior.file=absent.csv"], "absent.csv (prior.file)"),
        ([*TABLE, "prior.file=f.csv", "prior.time=day"], "prior.time"),
        ([*TABLE, "prior.file=f.csv", "prior.max_gap=-1"], "prior.max_gap must be a positive number"),
    ],
)
def test_mistakes_are_refused_by_the_priors_own_keys(arguments, message):
    assert message in refusal(*arguments)
    assert not Path("runs").exists()
