"""Arrays get the warning of outlying rows that files get."""

import warnings

import numpy as np
import pandas as pd
import pytest

import nsb

PRIOR = nsb.Prior(1.0, 0.3)


def rows(n, spoilt=()):
    values = np.random.default_rng(n).normal(size=(n, 2))
    values[list(spoilt), 1] = 9000
    return values


def said(pose):
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem = pose()
    messages = [str(each.message) for each in caught]
    assert [f"Warning: {each}" for each in messages] == [each for each in problem.notes if each.startswith("Warning")]
    return messages


TIMES = np.linspace(0.1, 0.9, 100)
SPOILT = rows(100, [3, 5, 70])


@pytest.mark.parametrize(
    ("what", "given"),
    [
        ("starts", {"starts": SPOILT, "killed_mass": 0.2}),
        ("starts", {"starts": rows(30_000, [3, 5, 70]), "killed_mass": 0.2}),
        ("deaths", {"deaths": nsb.Deaths(TIMES, SPOILT)}),
        ("deaths", {"deaths": nsb.Deaths(None, SPOILT)}),
        ("survivors", {"survivors": SPOILT}),
        ("living at time 0.5", {"snapshots": {0.5: SPOILT}, "alive": {0.5: 0.9, 1: 0.8}}),
    ],
)
def test_outlying_rows_are_named(what, given):
    (message,) = said(lambda: nsb.Problem(PRIOR, **{"starts": rows(200)} | given))
    assert message.startswith(f"the {what}, row 3, column 'x2': 9000 is far outside the rest")
    assert message.endswith("(also in rows 5, 70).")


def test_a_time_may_be_an_outlier_and_a_row_of_no_weight_is_none():
    deaths = nsb.Deaths(np.r_[TIMES[:-1], 500], SPOILT, weights=SPOILT[:, 1] < 9000)
    (message,) = said(lambda: nsb.Problem(PRIOR, rows(200), deaths))
    assert message.startswith("the deaths, row 99, column 'time': 500 is far outside")


def test_a_long_tail_raises_no_alarm_and_a_frame_s_outliers_are_named_once():
    assert not said(lambda: nsb.Problem(PRIOR, np.exp(rows(30_000)), killed_mass=0.2))
    frame = pd.DataFrame(SPOILT, columns=["x", "y"])
    assert len(said(lambda: nsb.Problem.from_tables(frame, prior=PRIOR, killed_mass=0.2, horizon=1))) == 1
