"""Survival tables as people keep them: a row for each life, or for each interval (start, stop] of one."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

import nsb
from nsb._data import read_table_problem
from nsb._data.files.frames import as_file
from tests.commands import TINY, train
from tests.data.test_censored import PRIOR, entering, survival, table, tracks, warnings_of

LIVES = entering().drop(columns="w").rename(columns={"x": "marker"}).reset_index(names="id")
TIMES = np.arange(13) / 4
DAY = pd.Timestamp("2024-03-01")


def one_table(frame, **keys):
    return read_table_problem(as_file(frame), **keys)


@pytest.mark.parametrize("late", [False, True])
def test_one_table_gives_the_starts_and_the_survival_curve(late):
    frame = LIVES if late else LIVES.drop(columns="entry")
    keys = {"entry": "entry"} if late else {}
    problem = nsb.Problem.from_tables(frame, prior=PRIOR, event="dead", horizon=3, **keys)
    wanted = KaplanMeierFitter().fit(frame.t, frame.dead, entry=frame.get("entry")).predict(TIMES)
    assert survival(problem, TIMES) == pytest.approx(wanted.to_numpy(), abs=1e-9)
    assert problem.columns == ("marker",) and problem.starts.rows[:, 0].tolist() == frame.marker.tolist()
    assert problem.observed == (True, False)


def test_the_command_trains_on_one_table(tmp_path):
    LIVES.drop(columns="entry").to_csv(tmp_path / "lives.csv", index=False)
    keys = ["problem=table", f"problem.starts={tmp_path / 'lives.csv'}", "problem.event=dead", "problem.horizon=3"]
    result = train(*keys, *TINY, "rounds=1", "logger=none", f"out={tmp_path / 'run'}")
    assert result.status == 0 and result.out.count("Read ") == 1
    wanted = 1 - KaplanMeierFitter().fit(LIVES.t, LIVES.dead).predict(3)
    assert nsb.load(tmp_path / "run").report.target_killed_mass == pytest.approx(wanted)


FOUR = pd.DataFrame({"t": [1.0, 2, 3, 4], "x": [0.5, 0.1, 1.5, 0.7], "dead": [1, 0, 1, 0]})
BORN = np.array([10.0, 30, 20, 5])


@pytest.mark.parametrize(
    ("frame", "keys"),
    [
        (FOUR.assign(born=BORN, t=FOUR.t + BORN), {"origin": "Born"}),
        (FOUR.assign(b=DAY + pd.to_timedelta(BORN, "D"), t=DAY + pd.to_timedelta(FOUR.t + BORN, "D")), {"origin": "b"}),
        (pd.concat([FOUR, FOUR[:1].assign(t=None), FOUR[:1].assign(x=None)]), {"missing": []}),
        (FOUR.assign(n=3), {"weight": "n"}),
    ],
)
def test_one_table_may_have_calendar_times_gaps_and_weights(frame, keys):
    data = one_table(frame, event="dead", horizon=4, **keys)
    assert (data.killed_mass, data.columns, len(data.starts)) == (pytest.approx(5 / 8), ("x",), 4)
    assert not warnings_of(data)


def test_in_one_table_without_flags_every_life_is_a_death():
    assert one_table(FOUR.drop(columns="dead"), event="none", horizon=3).killed_mass == 3 / 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: one_table(FOUR), "or problem.event if each row of the starts is a whole life"),
        (lambda: table(FOUR, FOUR, event="dead"), "if each row is a whole life, leave out problem.deaths"),
        (lambda: tracks(FOUR.assign(id=list("abcd")), event="dead"), "for a row for each life.*problem=table"),
        (lambda: one_table(FOUR.assign(born=2), event="dead", origin="born"), "row 0, column 't'.*before its 'born'"),
    ],
)
def test_other_ways_to_give_one_table_are_told_this_one(call, message):
    with pytest.raises(nsb.InputError, match=message):
        call()


@pytest.mark.parametrize("name", ["release", "Release_Time", "t0", "birthDay", "start", "date"])
@pytest.mark.parametrize("times", [BORN, 10])
def test_a_time_of_release_beside_the_starts_is_not_passed_over(name, times):
    starts, deaths = FOUR[["x"]].assign(**{name: times}), FOUR[["t", "x"]].assign(t=FOUR.t + BORN)
    assert f"column '{name}' may be the time of release" in warnings_of(table(deaths, starts, columns=["x"]))
    assert not warnings_of(table(deaths, starts, columns=["x"], origin=0))


def test_other_columns_beside_the_starts_are_no_times_of_release():
    starts = FOUR[["x"]].assign(birth_weight=BORN, protime=BORN, t0=0)
    assert not warnings_of(table(FOUR[["t", "x"]], starts, columns=["x"]))


# The lives last 7, 5, 12, 9 and 3, and all but the third die.
INTERVALS = pd.DataFrame(
    [
        (1, 0, 2, 0, 0.3),
        (1, 2, 7, 1, 0.9),
        (2, 0, 5, 1, 0.2),
        (3, 0, 4, 0, 0.6),
        (3, 4, 5, 0, 0.1),
        (3, 5, 12, 0, 0.4),
        (4, 0, 3, 0, 0.8),
        (4, 3, 9, 1, 1.1),
        (5, 0, 3, 1, 0.5),
    ],
    columns=["id", "start", "stop", "event", "marker"],
)


def dated(frame):
    return frame.assign(**{name: DAY + pd.to_timedelta(frame[name] + frame.id, "D") for name in ("start", "stop")})


@pytest.mark.parametrize(
    ("frame", "keys"),
    [
        (INTERVALS, {}),
        (INTERVALS, {"time": "stop"}),
        (INTERVALS, {"time": "start"}),
        (INTERVALS, {"time": ["start", "stop"]}),
        (INTERVALS, {"time": "start", "event_time": "stop"}),
        (INTERVALS.drop(columns="event"), {"event": "last_time"}),
        (INTERVALS.sample(frac=1, random_state=0), {"time": "stop"}),
        (INTERVALS.rename(columns={"start": "TStart", "stop": "TStop"}), {}),
        (INTERVALS.rename(columns={"start": "a", "stop": "b"}), {"time": "b"}),
        (dated(INTERVALS), {"time": "stop"}),
    ],
)
def test_intervals_give_whole_lives(frame, keys):
    data = tracks(frame, horizon=8, **{"event": "event"} | keys)
    assert (data.columns, data.killed_mass) == (("marker",), pytest.approx(0.6))
    assert data.starts[:, 0].tolist() == [0.3, 0.2, 0.6, 0.8, 0.5]
    assert (data.death_times.tolist(), data.death_places[:, 0].tolist()) == ([7, 5, 3], [0.9, 0.2, 0.5])
    assert not warnings_of(data)


def test_intervals_may_be_read_as_plain_rows_and_a_frame_s_number_makes_none():
    plain = tracks(INTERVALS, time="start", columns=["marker"], event="event", event_time="none")
    assert plain.tracks.lives.tolist() == [2, 0, 5, 3, 0]
    lagged = INTERVALS.rename(columns={"start": "t_prev", "stop": "t"})
    assert tracks(lagged, columns=["marker"], event="event").tracks.lives.tolist() == [5, 0, 8, 6, 0]
    frame = pd.DataFrame({"id": 1, "t": range(9), "slide": range(1, 10), "x": np.sin(range(9))})
    assert tracks(frame, columns=["x"]).death_times.tolist() == [8]


def test_intervals_that_begin_late_or_are_given_as_one_table_get_a_warning():
    assert "1 lives have their first start after 0" in warnings_of(tracks(INTERVALS[1:], event="event"))
    said = warnings_of(one_table(INTERVALS, time="stop", entry="start", event="event"))
    assert "column 'id' repeats" in said and "use problem=tracks" in said


def test_an_interval_without_a_place_is_no_padding():
    with pytest.raises(nsb.InputError, match="row 0, column 'marker': the value is missing"):
        tracks(INTERVALS.replace({"marker": {0.3: np.nan}}), event="event")
