"""The files of one problem are read alike, and looked at before training."""

import numpy as np
import pytest

from nsb import InputError
from nsb._data import read_table_problem


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(starts, deaths, **settings):
        (tmp_path / "starts.csv").write_text(starts)
        (tmp_path / "deaths.csv").write_text(deaths)
        return read_table_problem("starts.csv", "deaths.csv", **settings)

    return read


@pytest.mark.parametrize(
    ("starts", "deaths", "first", "died"),
    [
        ("id,x\na,0\n#c,900\nd,.5\n", "id,t,x\na,1,2\n# b,2,700\n", [[0], [0.5]], [[2]]),
        ("x\n#900\n1\n", "t,x\n#2,700\n1,2\n", [[1]], [[2]]),
        ("x;y\n1.234;5.678\n", "t;x;y\n1,5;1.300;5.700\n", [[1234, 5678]], [[1300, 5700]]),
        ("x\n1.234\n", "t;x\n1,5;1.300\n", [[1234]], [[1300]]),
        ("x;y\n1,234;5,678\n", "t;x;y\n1.5;1,300;5,700\n", [[1234, 5678]], [[1300, 5700]]),
        ("x,y\n1.234,5.678\n", "t;x;y\n1,5;1,300;5,700\n", [[1.234, 5.678]], [[1.3, 5.7]]),
        ("400,500\n1,2\n", "t,400,500\n1,3,4\n", [[1, 2]], [[3, 4]]),
        ("0,1\n5,6\n", "0,1,2\n0.5,3,4\n", [[5, 6]], [[3, 4]]),
        ("0,1\n5,6\n", "1,3,4\n", [[0, 1], [5, 6]], [[3, 4]]),
        ("x\nkm\n1\n", "t,x\nh,km\n1,2\n", [[1]], [[2]]),
        ("lon\n-60\n-50\n", "t,lon\n1,305\n", [[-60], [-50]], [[-55]]),
        ("lon\n190\n200\n", "t,lon\n1,-30\n", [[190], [200]], [[330]]),
        ("lon\n178\n179\n-179\n", "t,lon\n1,-170\n", [[178], [179], [181]], [[190]]),
        ("lon\n-100\n0\n", "t,lon\n1,100\n", [[-100], [0]], [[100]]),
        ("grain,x\n1,.5\n2,.5\n3,.5\n", "grain,t,x\n3,1,2\n", [[0.5]] * 3, [[2]]),
        ("east,x\n1,.5\n2,.5\n3,.5\n", "east,t,x\n3.5,1,2\n", [[1, 0.5], [2, 0.5], [3, 0.5]], [[3.5, 2]]),
    ],
)
def test_the_files_get_one_reading(read, starts, deaths, first, died):
    data = read(starts, deaths)
    assert (data.starts.tolist(), data.death_places.tolist()) == (first, died)


def test_one_file_shows_whether_the_day_or_the_month_comes_first(read):
    assert read("t,x\n01/02/2024,0\n", "t,x\n01/20/2024,1\n").death_times.tolist() == [18]
    assert read("x\n0\n", "t,x\n20/02/2024,1\n", origin="01/02/2024").death_times.tolist() == [19]


def test_a_decimal_comma_far_down_a_file_counts(read):
    assert read("x;y\n" + "1.234;1\n" * 300 + "1.234;1,5\n", "t;x;y\n1;2;3\n").starts[0, 0] == 1234


def test_the_header_key_settles_a_first_row_of_numbers(read):
    assert read("0,1\n.5,6\n", "1,3,4\n", header=False).starts.tolist() == [[0, 1], [0.5, 6]]
    assert read("7,8\n5,6\n", "0,7,8\n1,3,4\n", header=True, time="0").starts.tolist() == [[5, 6]]


@pytest.mark.parametrize(
    ("starts", "deaths", "settings", "message"),
    [
        ("site,x\n", "site,t,x\nAlder,1,2\n", {}, "^starts.csv has no starts"),
        ("x\n0\n", "t,x\n", {"killed_mass": 0.6, "horizon": 1}, "^deaths.csv has no deaths.*killed mass is 0.6"),
        ("x\n0\n", "t,x\n", {}, "horizon must be given, since deaths.csv has no death"),
        ("x\n0\n", "t,x,n\n1,1,0\n", {"killed_mass": 0.6, "weight": "n"}, "^deaths.csv has no deaths"),
        ("0,1\n.5,6\n", "1,3,4\n", {}, "starts.csv, row 1: 0,1 may be data.*problem.header"),
        ("x\ty\n1.234\t1\n", "t;x;y\n1,5;2;3\n", {}, "starts.csv, row 2, column 'x'.*problem.decimal"),
        ("x\n1\n2\n", "t,x\n1,-9999\n", {}, "deaths.csv, row 2, column 'x': '-9999' looks like a fill"),
        ("x\n1\n2\n", "t,x\n1,9.96921e36\n", {}, "deaths.csv, row 2, column 'x': '9.96921e36' is a fill"),
        ("x\n1\n2\n", "t,x\n1,1\n999,1\n", {}, "deaths.csv, row 3, column 't': '999' looks like a fill"),
        ("x,y\n1,2.5 km\n", "t,x,y\n1,1,3.5 km\n", {}, "starts.csv, row 2, column 'y'.*looks like a number"),
        ("t,x\n22:00:00,1\n", "t,x\n01:00:00,1\n", {}, "before the start, at 22:00:00; if the clock passed midnight"),
    ],
)
def test_a_fault_is_named(read, starts, deaths, settings, message):
    with pytest.raises(InputError, match=message):
        read(starts, deaths, **settings)


def test_rows_with_a_stated_code_are_skipped(read):
    data = read("x\n1\n-999\n2\nNA\n", "t,x\n1,3\n-999,4\n", missing=[-999])
    assert (data.starts.tolist(), data.death_places.tolist(), data.killed_mass) == ([[1], [2]], [[3]], 0.5)


def test_a_stray_value_is_named_and_a_long_tail_is_not(read):
    rng = np.random.default_rng(0)
    starts = "x\n" + "".join(f"{x}\n" for x in rng.lognormal(size=1000))
    deaths = "t,x\n" + "".join(f"{t},{x}\n" for t, x in rng.exponential(size=(100, 2)))
    assert "Warning" not in "".join(read(starts, deaths).summary)
    said = "".join(read(starts + "-700\n", deaths + "500,1\n").summary)
    assert "starts.csv, row 1002, column 'x': -700 is far" in said
    assert "deaths.csv, row 102, column 't': 500 is far" in said


def test_rows_of_unequal_length_keep_their_order_and_numbers(read):
    starts = 'x,y,note\n1,2,a\n3,4\n\n5,6,"b\nc"\n7,8,d,,\n'
    assert read(starts, "t,x,y\n1,1,1\n").starts.tolist() == [[1, 2], [3, 4], [5, 6], [7, 8]]
    with pytest.raises(InputError, match="row 7, column 'y': the value is missing"):
        read(starts + "9\n", "t,x,y\n1,1,1\n")


def test_deaths_with_only_a_header_get_a_warning_unless_none_are_expected(read):
    said = "".join(read("x\n0\n", "t,x\n", horizon=1).summary)
    assert "Warning: deaths.csv has no deaths" in said and "set problem.killed_mass=0" in said
    assert "Warning" not in "".join(read("x\n0\n", "t,x\n", horizon=1, killed_mass=0).summary)


def test_rows_that_a_table_disowns_are_skipped(read):
    data = read("x,valid\n1,1\n2,1\n9,0\n", "t,x,outlier\n1,3,false\n2,8,true\n")
    assert (data.starts.tolist(), data.death_places.tolist(), data.killed_mass) == ([[1], [2]], [[3]], 0.5)


def test_spaces_part_whole_numbers_unless_they_stand_between_thousands(read):
    assert read("100 200\n150 210\n", "1 120 230\n").starts.tolist() == [[100, 200], [150, 210]]
    assert read("1 050\n1 200\n", "t,x\n1,1300\n").starts.tolist() == [[1050], [1200]]
    assert read("x\n1 150\n1 200\n", "t,x\n1,1300\n").starts.tolist() == [[1150], [1200]]
