"""Rows beside walls, and starts with times and sources."""

import numpy as np
import pytest

import nsb
from nsb._problem.legs import legs_of, ways_to_die
from nsb._problem.resampling import Resampled

BED = nsb.Wall.plane(1, 0, tolerance=0.05)
TIMES, PLACES = [0.2, 0.4, 0.6, 0.8], [-0.1, 0.04, 0.06, 0.9]


def posed(places=PLACES, killing=0.5, starts=(1.0,) * 8, wall=BED, times=TIMES, on_wall=None, **more):
    return nsb.Problem(
        nsb.Prior(1.0, killing, walls=[wall]), starts, nsb.Deaths(times, places, on_wall=on_wall), **more
    )


def test_the_tolerance_decides_and_those_on_a_wall_are_put_on_it():
    problem = posed()
    inside, absorbed = ways_to_die(problem)
    assert absorbed.deaths.rows.tolist() == [[0.2, 0], [0.4, 0]] and inside.deaths.rows[:, 1].tolist() == [0.06, 0.9]
    assert (inside.mass, absorbed.mass) == (0.25, 0.25)
    assert "2 rows of deaths are on a wall and 2 inside, by a tolerance of 0.05." in problem.notes


def test_on_wall_overrides_it_and_late_deaths_keep_no_flag():
    inside, absorbed = ways_to_die(posed(on_wall=[False, False, True, True], horizon=0.7))
    assert absorbed.deaths.rows.tolist() == [[0.6, 0]] and absorbed.mass == 1 / 8
    assert (inside.deaths.rows[:, 1] > 0).all()


def test_where_nothing_else_kills_a_near_death_is_on_the_wall():
    assert ways_to_die(posed([-0.1, 0.04, 0.06, 0.15], killing=0))[1].mass == 0.5


def test_without_places_the_bridge_decides_unless_the_way_is_known():
    assert ways_to_die(posed(None))[1].pooled
    assert [each.mass for each in ways_to_die(posed(None, killing=0))] == [0, 0.5]
    assert [each.mass for each in ways_to_die(posed(None, on_wall=[1, 0, 0, 0]))] == [3 / 8, 1 / 8]


def test_each_leg_has_its_own_deaths_of_each_way():
    legs = legs_of(posed(on_wall=[1, 0, 1, 1], snapshots={0.5: [0.5, 1.0]}))
    assert [(leg.killed.mass, leg.absorbed.mass) for leg in legs] == [(1 / 8, 1 / 8), (0, pytest.approx(2 / 6))]


def test_resampling_keeps_what_is_known_of_each_row():
    problem = posed(start_times=np.arange(8) / 100, sources=list("abababab"))
    drawn = Resampled(problem, np.random.default_rng(0))
    assert drawn.deaths.on_wall.equal(problem.deaths.on_wall) and drawn.starts.times.equal(problem.starts.times)
    assert drawn.starts.labels == ["a", "b"] and not drawn.starts.shares.equal(problem.starts.shares)


def test_rows_of_no_weight_take_their_times_and_sources_with_them():
    starts = posed(start_times=np.arange(8) / 100, sources=[3, 3, 7, 7, 7, 7, 3, 3], start_weights=[0, 2] * 4).starts
    assert starts.times.tolist() == [0.01, 0.03, 0.05, 0.07] and starts.sources.tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"starts": [1, 1, 1, 1, 1, -0.01]}, r"1 of the starts are not inside the walls. The first is row 5"),
        ({"places": [0, 0, -0.5, -3]}, r"2 of the deaths lie far beyond a wall. The first is row 2.*-0.5"),
        ({"killing": 0}, "1 of the deaths lie far from every absorbing wall.*row 3"),
        ({"killing": 0, "on_wall": False}, "nothing can die off the walls"),
        ({"survivors": [1, -0.2]}, "1 of the survivors lie beyond a wall"),
        ({"wall": nsb.Wall.plane([1, 0])}, "a wall has dimension 2"),
        ({"wall": nsb.Wall.plane(1, -1, absorbing=False), "on_wall": True}, "no wall that absorbs"),
        ({"wall": nsb.Wall(lambda t, x: x[:, 5])}, r"distance\(t, x\) raised IndexError"),
        ({"wall": nsb.Wall(lambda t, x: 1.0 * (x[:, 0] > -1))}, "must be a distance, and no flag"),
        ({"wall": nsb.Wall(lambda t, x: x[:, 0] + t), "times": None}, "beside a wall that moves"),
        ({"on_wall": [1, 0]}, r"on_wall must be True, False or have shape \(4,\)"),
        ({"start_times": [0.3] * 8}, "comes before the first start.*no ages"),
        ({"start_times": [0] * 7 + [1.5]}, r"between 0 and the horizon 1, but got 1.5 at index \[7\]"),
        ({"start_times": [0.1] * 8, "snapshots": {0.5: [1.0]}}, "do not go with snapshots"),
        ({"sources": ["a"] * 7 + [None]}, r"got None at index \[7\]"),
        ({"fit_sources": True}, "fit_sources needs sources"),
    ],
)
def test_a_mistake_is_refused_with_its_row(arguments, message):
    with pytest.raises(nsb.InputError, match=message):
        posed(**arguments)


def test_ages_are_not_taken_for_the_calendar():
    rng = np.random.default_rng(0)
    deaths = nsb.Deaths(rng.uniform(0.01, 0.2, 900), rng.normal(size=900))
    with pytest.raises(nsb.InputError, match="have died, but only .* have started"):
        nsb.Problem(nsb.Prior(1.0, 1.0), np.zeros(1000), deaths, start_times=np.linspace(0, 0.8, 1000))
