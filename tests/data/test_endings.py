"""Lives that end with the study, the recording or a division have not died."""

import numpy as np
import pandas as pd
import pytest

from tests.data.test_censored import table, tracks, warnings_of

RNG = np.random.default_rng(0)
STARTS = pd.DataFrame({"x": RNG.normal(size=20)})
WEEKS = np.r_[3, 8, 11, 19, 26, 33, 38, [40] * 13]
STUDY = pd.DataFrame({"t": WEEKS, "x": RNG.normal(size=20)})


@pytest.mark.parametrize("codes", [(1, 0), (0, 1), (2, 1), ("yes", "no"), ("relapse", None), (True, False)])
def test_a_code_that_marks_the_rows_at_the_last_time_is_named(codes):
    rows = STUDY.assign(k=np.where(WEEKS < 40, *codes), sex=np.arange(20) % 2)
    said = warnings_of(table(rows, STARTS))
    assert "set problem.event=k " in said and "sex" not in said
    assert not warnings_of(table(rows, STARTS, event="none"))


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        (STUDY, {}),
        (STUDY, {"horizon": 50}),
        (STUDY[:8].assign(w=[1] * 7 + [13]), {"weight": "w"}),
        (STUDY.assign(w=0.01), {"weight": "w", "killed_mass": 1}),
        (STUDY.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(WEEKS, "D")), {"origin": "2024-01-01"}),
    ],
)
def test_rows_that_pile_up_at_the_last_time_are_probably_censored(rows, keys):
    assert "65% of the lives share the last time" in warnings_of(table(rows, STARTS, **keys))


def test_deaths_that_only_tie_or_that_come_after_the_horizon_raise_no_alarm():
    assert not warnings_of(table(STUDY, STARTS, horizon=39))
    assert not warnings_of(table(STUDY.assign(t=1 + np.arange(20) % 4), STARTS))


def film(times, **columns):
    """A track at each list of times, which moves all along. Each column has a value for each track."""
    rng = np.random.default_rng(0)
    frames = [
        pd.DataFrame({"id": i + 1, "t": own, "x": rng.normal(size=len(own)).cumsum()}) for i, own in enumerate(times)
    ]
    frame = pd.concat(frames, ignore_index=True)
    return frame.assign(**{name: np.array(values)[frame.id - 1] for name, values in columns.items()})


def test_a_code_that_marks_the_tracks_at_the_end_of_the_recording_is_named():
    lives = np.r_[3:8, [10] * 7]
    frame = film([range(n) for n in lives], k=(lives < 10) * 3, sex=np.arange(12) % 2)
    said = warnings_of(tracks(frame.assign(step=frame.t), columns=["x"]))
    assert "set problem.event=k " in said and "sex" not in said and "step" not in said


def test_a_code_that_is_only_on_last_rows_is_named():
    frame = film([range(n) for n in range(4, 10)])
    frame["eaten"] = (frame.id.diff(-1) != 0) & (frame.id % 2 == 0)
    assert "set problem.event=eaten" in warnings_of(tracks(frame))


@pytest.mark.parametrize("dated", [False, True])
def test_a_track_whose_next_record_would_be_too_late_is_censored(dated):
    # Released at 0, 1 and 2, and written every 3 until 30. The last three lack their last record, or more.
    times = [range(0, 31, 3), range(1, 31, 3), range(2, 31, 3), [29], range(0, 28, 3), range(1, 26, 3), range(2, 9, 3)]
    frame = film(times)
    if dated:
        frame["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.t, "D")
    data = tracks(frame, event="last_time", horizon=27)
    assert data.tracks.censored.tolist() == [True] * 4 + [False] * 3
    assert "4 of 7 tracks end at the last time" in warnings_of(tracks(frame))


def test_each_track_may_have_a_step_of_its_own():
    frame = film([range(31), range(31), range(0, 31, 7), range(28)])
    assert tracks(frame, event="last_time").tracks.censored.tolist() == [True, True, True, False]


def test_uneven_tracks_that_end_just_before_the_recording_get_a_warning_and_a_key():
    rng = np.random.default_rng(0)
    frame = film([np.arange(n) + rng.uniform(0, 0.4, n) for n in (5, 8, 12, 12, 12, 12)])
    last = frame.groupby("id").t.max()
    said = warnings_of(tracks(frame, event="last_time", end=last.max()))
    assert "less than a step before the recording (and 2 more tracks)" in said
    assert f"problem.end={last[2:].min():.12g} censors" in said
    assert tracks(frame, event="last_time", end=last[2:].min()).tracks.censored.sum() == 4


# Tracks 1 and 2 divide, and track 3 is lost.
FAMILY = [range(5), range(7), range(4), *[range(5, 12)] * 2, *[range(7, 12)] * 2]


@pytest.mark.parametrize(
    "columns",
    [
        {"parent_track_id": [-1, -1, -1, 1, 1, 2, 2]},
        {"Mother": [np.nan, np.nan, np.nan, 1, 1, 2, 2]},
        {"p": [0, 0, 0, 1, 1, 2, 2]},
        {"lineage": [1, 2, 3, 1, 1, 2, 2]},
        {"daughter1": [4, 6, 0, 0, 0, 0, 0]},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_a_track_that_divides_has_not_died(columns):
    frame = film(FAMILY, **columns)
    data = tracks(frame, event="last_time", columns=["x"])
    assert data.death_times.tolist() == [3]
    assert f"column '{next(iter(columns))}' shows that tracks divide" in warnings_of(data)
    assert "2 mothers count as deaths" in warnings_of(tracks(frame, columns=["x"]))


def test_a_parent_is_looked_for_in_its_own_film():
    frame = film(FAMILY, p=[0, 0, 0, 1, 1, 2, 2])
    both = pd.concat([frame.assign(film="a"), frame.assign(film="b")])
    assert tracks(both, id=["film", "id"], event="last_time", columns=["x"]).death_times.tolist() == [3, 3]


@pytest.mark.parametrize("columns", [{"parent": [0] * 7}, {"group": [1, 2, 1, 2, 1, 2, 1]}, {"well": [1] * 7}])
def test_other_columns_of_whole_numbers_are_no_parents(columns):
    data = tracks(film(FAMILY, **columns), event="last_time", columns=["x"])
    assert len(data.death_times) == 3 and not warnings_of(data)


def test_uneven_tracks_that_end_at_an_even_rate_raise_no_alarm():
    rng = np.random.default_rng(0)
    assert not warnings_of(tracks(film([np.arange(n // 3) + rng.uniform(0, 0.4, n // 3) for n in range(9, 45)])))
