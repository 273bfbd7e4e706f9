"""A track that leaves view teaches the prior about the time that it lived, and is no death."""

import numpy as np
import pandas as pd
import pytest
import torch

import nsb
from nsb._command.train.problems import build_case
from nsb._data import read_tracks_problem
from nsb._data.files.frames import as_file
from nsb._learning import rollouts
from nsb._learning.records import Records
from tests.command.test_command import composed


def visits(n):
    """Brownian tracks that die at the rate 1/2 and are lost at the rate 1, with a row at each 1/4 and at the end."""
    rng = np.random.default_rng(0)
    death, lost = rng.exponential(2, n), rng.exponential(1, n)
    life = np.minimum(death, lost)[:, None]
    t = np.minimum(np.arange(10) / 4, life)
    x = (rng.normal(size=t.shape) * np.diff(t, prepend=0) ** 0.5).cumsum(1)
    rows = {"id": np.arange(n).repeat(10), "t": t.flatten(), "x": x.flatten()}
    frame = pd.DataFrame(rows | {"dead": (death < lost).repeat(10), "until": life.repeat(10)})
    return frame.drop_duplicates()


FRAME = visits(1500)
KEYS = {"event": "dead", "event_time": "until", "horizon": 2}


def test_the_killing_rate_is_that_of_the_deaths_alone(hasty, monkeypatch):
    frame = FRAME[(FRAME.t < FRAME.until) | (FRAME.id % 2 == 0)]  # half are last seen before their event
    monkeypatch.setattr(rollouts, "_MOST_STEPS", 20)
    prior, rows = nsb.Prior.from_tracks(frame, **KEYS), torch.tensor(frame[["t", "x"]].to_numpy())
    # 500 deaths give a standard error of 0.022. Without the event, the rate is 1.5.
    assert float(prior.killing_at(rows[:, 0], rows[:, 1:]).mean()) == pytest.approx(0.5, abs=0.08)


def test_the_brier_score_weighs_what_is_known_up_to_the_true_survival():
    tracks = read_tracks_problem(as_file(FRAME), **KEYS).tracks
    records = Records(tracks, 2.0)
    starts, later = (records.times == 0).nonzero()[:, 0], 1 / records.scale[:1]
    weights, alive = records.view_weights(starts, later), records.ends[starts] > later
    # Three standard errors. Among the known alone, 0.48 live.
    assert float(weights[alive].sum() / weights.sum()) == pytest.approx(np.exp(-0.5), abs=0.05)


def test_another_file_is_read_with_the_problems_event(hasty, tmp_path):
    FRAME[FRAME.id < 60].to_csv(file := tmp_path / "f.csv", index=False)
    keys = [f"problem.{key}={value}" for key, value in (KEYS | {"file": file, "death_values": "true"}).items()]
    notes = build_case(composed("problem=tracks", *keys, "prior=learned", f"prior.file={file}")).notes
    assert sum("tracks die (dead is True)" in note for note in notes) == 2
