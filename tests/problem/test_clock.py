"""The user's own clock, in a problem and in the methods of its bridge."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nsb
from nsb._problem.legs import legs_of
from tests.fixtures.make import HERE, PLACES

STAGES = nsb.Clock(origin=6.5, labels={"E6.5": 6.5, "E8.5": 8.5})
DATED = nsb.Clock(unit="days", date="2024-02-28")
NOON = datetime.datetime(2024, 2, 29, 12)


@pytest.fixture(scope="module")
def bridge():
    return nsb.load(HERE / "bridge2-checkpoint2")


@pytest.mark.parametrize(
    ("clock", "time"),
    [
        *(
            (STAGES, time)
            for time in ("E8", "e 8.0", "8", ["E8"], np.array(["E8"]), pd.Series(["E8"], dtype="category"))
        ),
        *((DATED, time) for time in ("2024-02-29 12:00", NOON, np.array([NOON], "M8[ns]"), pd.Series([NOON]))),
        *((DATED, time) for time in ("36h", pd.Timedelta("36h"), pd.Timestamp("2024-02-29 13:00+01:00"), 1.5)),
    ],
)
def test_a_label_or_a_date_stands_for_its_time_since_the_start(bridge, clock, time):
    assert replace(bridge, clock=clock).log_phi(time, PLACES).equal(bridge.log_phi(1.5, PLACES))


def test_a_clock_converts_both_ways_and_is_saved(bridge, tmp_path):
    assert [STAGES.name(t) for t in (2, 1.25)] == ["E8.5", "7.75"] and DATED.name(2) == "2024-03-01"
    for clock in STAGES, DATED, nsb.Clock():
        assert clock.elapsed(clock.name(1.25)) == clock.elapsed(clock.own(1.25)) == 1.25
        replace(bridge, clock=clock).save(tmp_path)
        assert nsb.load(tmp_path).clock == clock


@pytest.mark.parametrize(
    ("clock", "time", "message"),
    [
        (STAGES, "P2", r"a time such as those of the snapshots \(E6.5, E8.5\), but got 'P2'"),
        (STAGES, 8.5, "between 0 and the horizon 2, counted from E6.5, but got 8.5"),
        (nsb.Clock(), NOON, "t must be a number, but got datetime"),
        (nsb.Clock(), datetime.timedelta(1), "the data's times have no unit"),
    ],
)
def test_a_time_that_is_not_on_the_clock_is_refused(bridge, clock, time, message):
    with pytest.raises(nsb.InputError, match=message):
        replace(bridge, clock=clock).control(time, PLACES)


def test_a_problem_is_posed_and_refused_on_its_clock():
    given = {
        "prior": nsb.Prior(1.0, 0.5),
        "starts": [0.0],
        "horizon": "E8.5",
        "snapshots": {"E7": [1.0]},
        "clock": STAGES,
    }
    problem = nsb.Problem(**given, alive={"E7": 0.9, 2: 0.5})
    assert problem.alive == {0.5: 0.9} and [leg.clock.name(leg.end) for leg in legs_of(problem)] == ["7", "E8.5"]
    with pytest.raises(nsb.InputError, match="alive={7: share, E8.5: share}"):
        nsb.Problem(**given)
