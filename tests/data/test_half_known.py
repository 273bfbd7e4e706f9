"""Tables of deaths that have only places, or only times."""

import numpy as np
import pandas as pd
import pytest

import nsb
from nsb._data import auto_killing, auto_sigma, read_table_problem
from nsb._data.files.frames import as_file

STARTS = pd.DataFrame({"x": np.linspace(0, 1, 10), "y": np.linspace(5, 3, 10) ** 2})
PLACES = pd.DataFrame({"y": [1.5, 2.5, 1.5], "x": [0.25, 0.25, 0.75]})
TIMES = pd.DataFrame({"t": [0.5, 1.5, 2.5]})
UNDATED = {"time": "none", "horizon": 2}


def read(deaths, **keys):
    return read_table_problem(as_file(STARTS), as_file(deaths), **keys)


def posed(data):
    return data.problem(nsb.Prior(auto_sigma(data)[0], auto_killing(data)[0]))


def test_places_alone():
    problem = posed(read(PLACES, **UNDATED))
    assert tuple(problem.observed) == (False, True) and problem.killed_mass == pytest.approx(0.3)
    assert problem.deaths.rows[:, 1:].tolist() == PLACES[["x", "y"]].to_numpy().tolist()
    assert problem.prior.killing == pytest.approx(-np.log(0.7) / 2)


@pytest.mark.parametrize("deaths", [TIMES, TIMES.assign(id=[4, 2, 9], cause="eaten")], ids=["bare", "labelled"])
def test_times_alone(deaths):
    problem = posed(read(deaths, horizon=2))
    assert tuple(problem.observed) == (True, False) and problem.killed_mass == pytest.approx(0.2)
    assert problem.deaths.rows[:, 0].tolist() == [0.5, 1.5]
    assert problem.prior.killing == pytest.approx(2 / (0.5 + 1.5 + 8 * 2))


@pytest.mark.parametrize("key", ["weight", "count"])
@pytest.mark.parametrize(("deaths", "keys", "cell"), [(PLACES, UNDATED, [0, 0.5, 1]), (TIMES, {}, [1, 0, 0])])
def test_either_takes_weights_or_counts_and_survivors(deaths, keys, cell, key):
    keys = {"horizon": 3, key: "n", "survivors": as_file(STARTS[:4] + 1)} | keys
    problem = posed(data := read(deaths.assign(n=[1, 2, 3]), **keys))
    assert problem.killed_mass == pytest.approx(0.6) and len(problem.survivors.rows) == 4
    assert (problem.deaths.weights / problem.deaths.weights[0]).tolist() == pytest.approx([1, 2, 3])
    assert data.death_cell is None if key == "weight" else data.death_cell[0].tolist() == cell


def test_a_gap_among_bare_times_does_not_pass_unseen(tmp_path):
    (file := tmp_path / "deaths.csv").write_text("t\n0.5\n\n1.5\n\n")
    assert "they are not counted (row 3 is one)" in " ".join(read(file).summary)
    for gap in ("n/a", '""'):
        file.write_text(f"t\n{gap}\n0.5\n1.5\n")
        with pytest.raises(nsb.InputError, match="row 2, column 't': the value is missing"):
            read(file)


def test_a_life_table_has_counts_of_the_dead_and_the_lost():
    rows = pd.DataFrame({"t": [0.5, 0.5, 1.5, 1.5], "died": [1, 0, 1, 0], "n": [2, 4, 1, 3]})
    problem = posed(read(rows, event="died", count="n", horizon=1.5))
    assert not problem.observed.places and problem.killed_mass == pytest.approx(1 - 8 / 10 * 7 / 8)
    assert posed(read(rows, event="died", count="n")).killed_mass == pytest.approx(1 - 8 / 10 * 3 / 4)


@pytest.mark.parametrize(
    ("deaths", "keys", "message"),
    [
        (PLACES, {"horizon": 2}, "set problem.time=none"),
        (PLACES, {"time": "none"}, "horizon must be given, since the times of death are not known"),
        (TIMES, UNDATED, "no column 'x'"),
        (TIMES.assign(x=0.5), {}, "no column 'y'"),
        (TIMES.assign(lon=0.5, lat=0.25), {}, "no column 'x'.* if only the times are known"),
        (PLACES.assign(n=1), UNDATED | {"count": "n", "cell": [1, 1, 1]}, r"a width for each of \['x', 'y'\]"),
    ],
)
def test_mistakes_are_refused_with_their_cause(deaths, keys, message):
    with pytest.raises(nsb.InputError, match=message):
        read(deaths, **keys)
