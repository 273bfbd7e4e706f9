"""Tracks that are not what they seem give the lives of a clean file, or a message with the row and the key."""

import numpy as np
import pandas as pd
import pytest

from nsb import InputError
from nsb._data import STORMS, read_tracks_problem
from nsb._spelling import dates

CLEAN = "id,t,lon,lat\nA,0,-50.5,15.5\nA,1,-52.25,16.5\nB,0,-40.5,-12.5\nB,3,-48.5,-11.25\n"
ENDS = [[-50.5, 15.5], [-40.5, -12.5]], [1, 3], [[-52.25, 16.5], [-48.5, -11.25]]


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, **settings):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "f.csv").write_text(text, encoding="utf-8")
        return read_tracks_problem("f.csv", **settings)

    return read


def ends(data):
    return data.starts.tolist(), data.death_times.tolist(), data.death_places.tolist()


def said(data):
    return "\n".join(data.summary)


def under_header(*rows):
    return CLEAN.replace("\n", "\n" + "\n".join(rows) + "\n", 1)


def with_column(name, *cells):
    return "".join(f"{cell},{line}\n" for cell, line in zip([name, *cells], CLEAN.splitlines(), strict=True))


def walks(n=20):
    """Random walks of unequal lives, in steps of 1. Track i has 10 + i rows, and track 0 has the rows 2 to 11."""
    rng = np.random.default_rng(0)
    tracks = [{"id": i, "t": np.arange(10.0 + i), "x": rng.normal(size=10 + i).cumsum()} for i in range(n)]
    return pd.concat(map(pd.DataFrame, tracks), ignore_index=True)


SAME = {
    "a commented row": CLEAN + "#B,4,0.5,0.5\n# B,5,0.5,0.5\n",
    "a remark with commas and a quote": under_header('# one, two, three, four,"five'),
    "two files joined": CLEAN.replace("B,0", "id,t,lon,lat\nB,0"),
    "ids that begin with #": CLEAN.replace("A", "#1").replace("B", "#2"),
    "padding": CLEAN + "A,,,\nA\nB,4,NaN,NaN\nC,0,--,--\n",
    "a failed fix first": under_header("A,-1,,"),
    "a failed fix at 0, 0": under_header("A,2,0,0"),
    "netCDF's fill": CLEAN + "A,2,9.969209968386869e+36,9.97e36\n",
    "hemispheres": "id,t,lon,lat\nA,0,50.5W,15.5N\nA,1,52.25 W,N16.5\nB,0,40.5°W,12.5S\nB,3,48°30'W,11°15′00″S\n",
    "ledger signs": "id,t,lon,lat\nA,0,(50.5),15.5\nA,1,(52.25),16.5\nB,0,(40.5),12.5-\nB,3,(48.5),11.25-\n",
    "units": under_header(" ,days,degrees_east,degrees_north"),
    "units of pure numbers": under_header(" , ,degrees_east,1"),
    "dashes for units": under_header(",-,-,-"),
    "one unit": under_header(",h,-,-"),
    "a header of four rows": under_header("Track ID,T,Mean ch1,Y", "Track,T,X,Y", ",(sec),(micron),(micron)"),
    "a header split over two rows": CLEAN.replace("id,t,lon,lat", "id,t,,\n,,lon,lat"),
    **{name: with_column(name, 7, 3, 9, 4) for name in ("event-id", "particle", "spotID", "obs", "Frame")},
    "R's row names": with_column("X", 2, 5, 6, 9),
    "remarks that begin with a number": with_column("note", *["16.5 °C calm and clear"] * 4),
    "trackpy's frame, as index and as column": with_column("t", 0, 1, 0, 3),
    "a counter": with_column("fix", 1, 2, 3, 4),
}


@pytest.mark.parametrize("form", SAME)
def test_an_untidy_file_gives_the_clean_lives(read, form):
    data = read(SAME[form])
    assert (data.columns, ends(data)) == (("lon", "lat"), ENDS)


def test_skipped_rows_are_counted(read):
    assert "rows with no position are skipped (row 6 and 3 more)" in said(read(SAME["padding"]))


def test_repeated_names_are_told_apart_by_the_row_above(read):
    data = read(",,nose,nose,tail,tail\nid,t,x,y,x,y\na,0,1,2,3,4\na,1,5,6,7,8\n", columns=["tail x", "nose y"])
    assert data.starts.tolist() == [[3, 2]]


def test_a_counter_within_each_track_is_left_out_but_a_coordinate_is_not(read):
    frame = walks(3)
    assert read(frame.assign(step=frame.t + 5, y=frame.t, lipid=frame.x)).columns == ("x", "y", "lipid")


@pytest.mark.parametrize(
    ("row", "message", "code"),
    [
        ("A,2,-999,-999", "row 6, column 'lon': '-999' looks like a fill value", -999),
        ("A,2,-53,999.9", "row 6, column 'lat': '999.9' looks like a fill value", 999.9),
        ("A,2,1e20,17", "row 6, column 'lon': '1e20' looks like a fill value", 1e20),
        ("A,2,-53,-999.900024", "row 6, column 'lat': '-999.900024' looks like a fill value", -999.9),
        ("A,9999,-53,17", "row 6, column 't': '9999' looks like a fill value", 9999),
        ("NA,2,-53,17", "row 6, column 'id': the value is missing", "NA"),
        ("None,2,-53,17", "row 6, column 'id': the value is missing", "None"),
        ("-1,2,-53,17", "row 6, column 'id': '-1' looks like a code", -1),
        ("A,2,-53,", "row 6, column 'lat': the value is missing", ""),
    ],
)
def test_a_code_for_missing_is_refused_until_it_is_named(read, row, message, code):
    with pytest.raises(InputError, match=f"{message}.*problem.missing"):
        read(f"{CLEAN}{row}\n")
    assert ends(read(f"{CLEAN}{row}\n", missing=[code])) == ENDS


def test_what_looks_like_a_code_may_be_real(read):
    assert read(CLEAN.replace("B", "NA"), missing=[]).tracks.labels.tolist() == ["A", "NA"]
    assert read("id,t,x\na,0,1\na,1,999\n", missing=[]).death_places.tolist() == [[999]]
    assert read("id,t,hPa\na,0,990\na,1,999\n").death_places.tolist() == [[999]]


@pytest.mark.parametrize("cell", ["1.5 km", "<0.5", "12%", "94.8W", "$3"])
def test_a_column_that_is_nearly_numbers_is_not_dropped(read, cell):
    with pytest.raises(InputError, match="row 2, column 'depth'.* looks like a number.*problem.columns"):
        read(with_column("depth", *[cell] * 4))
    assert ends(read(with_column("depth", *[cell] * 4), columns=["lon", "lat"])) == ENDS


@pytest.mark.parametrize(
    ("written", "continuous"),
    [([177, 179, -179, -177], [177, 179, 181, 183]), ([3, 1, 359, 357], [3, 1, -1, -3]), ([9, 3, -1, -7],) * 2],
)
def test_a_track_takes_the_short_way_round(read, written, continuous):
    frame = pd.DataFrame({"id": 1, "t": range(4), "Longitude": written})
    assert read(frame).tracks.positions[:, 0].tolist() == continuous
    assert read(frame, longitude=False).tracks.positions[:, 0].tolist() == written


def test_tracks_that_start_on_both_sides_of_the_date_line_stay_neighbours(read):
    data = read("id,t,lon\na,0,178\na,1,179\nb,0,177\nb,1,178\nc,0,-179\nc,2,-178\n")
    assert data.starts[:, 0].tolist() == [178, 177, 181]


def test_a_longitude_by_another_name_is_a_jump_until_it_is_named(read):
    frame = pd.DataFrame({"id": 1, "t": range(5), "x": [175, 177, 179, -179, -177]})
    assert "row 5, column 'x' (track 1): the jump from 179 to -179" in said(read(frame))
    assert read(frame, longitude="x").death_places.tolist() == [[183]]


def test_the_stranded_die_at_their_last_move(read):
    frame = pd.DataFrame({"id": [0] * 4 + [1] * 4, "t": [0, 1, 2, 3] * 2, "x": [0, 1.2, 1.2, 1.2, 0, 0.7, 1.9, 1.9]})
    assert read(frame).death_times.tolist() == [1, 2]
    assert read(frame, stranded=False).death_times.tolist() == [3, 3]


def test_a_walk_on_a_lattice_is_not_stranded(read):
    steps = np.random.default_rng(0).integers(-1, 2, (50, 10))
    frame = pd.DataFrame({"id": np.arange(500) // 10, "t": np.arange(500) % 10, "x": steps.cumsum(1).ravel()})
    assert set(read(frame).death_times) == {9}
    assert read(frame, stranded=True).death_times.min() < 9


def test_one_id_over_a_long_gap_needs_a_decision(read):
    frame = walks(4)
    reused = frame.assign(id=frame.id % 3, t=frame.t + 365 * (frame.id == 3), year=np.where(frame.id == 3, "b", "a"))
    with pytest.raises(InputError, match="row 35, column 't' .track 0.: a gap of 356.*problem.max_gap"):
        read(reused)
    for settings in ({"max_gap": 5}, {"id": ["id", "year"]}):
        assert read(reused, **settings).death_times.tolist() == [9, 12, 10, 11]
    assert read(reused, max_gap=400).death_times.tolist() == [377, 10, 11]


def test_one_id_whose_clock_starts_again_needs_a_decision(read):
    reused = walks(3).replace({"id": {2: 0}})
    with pytest.raises(InputError, match="row 23, column 't' .track 0.: the time starts again.*problem.ties=split"):
        read(reused)
    assert read(reused, ties="split").death_times.tolist() == [9, 11, 10]
    assert read(reused, ties="average").death_times.tolist() == [11, 10]


def test_two_particles_under_one_id_are_not_averaged(read):
    frame = walks(2)
    with pytest.raises(InputError, match="in two places at once.*problem.id="):
        read(frame.assign(id=0, x=frame.x + 50 * frame.id).sort_values("t"))


def timed(*times):
    return pd.DataFrame({"id": "a", "t": times, "x": np.arange(len(times)) / 2})


@pytest.mark.parametrize(
    ("times", "form", "hours"),
    [
        (("2001083118", "2001090100"), None, 6),
        (("200108311830", "200109010000"), None, 5.5),
        (("20010831183000", "20010901000000"), None, 5.5),
        (("22:00:00", "23:30:00", "01:00:00"), None, 3),
        (("01:00:00", "23:30:00", "22:00:00"), None, 3),
        (("11:00 PM", "12:30 AM"), None, 1.5),
        (("2300", "0100"), "%H%M", 2),
        (("00:00:00", "13:00:00", "30:00:00"), None, 30),
        (("0:00", "90:00"), "%M:%S", 1.5),
        (("0:00", "90:00"), "%H:%M", 90),
        (("50:00.0", "05:00.0"), "%M:%S", 0.25),
        (("01/31/2020 11:00:00 PM", "2/1/2020 12:30:00 AM"), None, 1.5),
        (("31 Jan 2020 23:00 -0130", "1 Feb 2020 01:00 UTC"), None, 0.5),
    ],
)
def test_a_life_in_hours(read, times, form, hours):
    assert read(timed(*times), date_format=form, time_unit="hours").horizon == hours


def test_unix_seconds_stay_numbers(read):
    assert read(timed(1_800_000_000, 1_800_003_600)).horizon == 3600


def test_a_date_and_a_clock_may_have_a_column_each(read):
    assert read(timed("18:00", "06:00").assign(day=["2020-01-01", "2020-01-03"]), time=["day", "t"]).horizon == 1.5


def test_two_numbers_about_a_colon_need_a_format(read):
    with pytest.raises(InputError, match="row 2, column 't': '0:00' may be hours and minutes.*problem.date_format"):
        read(timed("0:00", "1:30"))


def test_the_lenient_parser_sees_each_day_once(read, monkeypatch):
    sizes, parse = [], dates._parse
    monkeypatch.setattr(dates, "_parse", lambda series, form: sizes.append(len(series)) or parse(series, form))
    times = pd.date_range("2020-01-30", periods=73, freq="h").strftime("%m/%d/%Y %I:%M:%S %p")
    assert (read(timed(*times)).horizon, max(sizes)) == (3, 4)


def spoilt(column, rows, change):
    frame = walks()
    frame.loc[rows, column] += change
    return frame


WARNINGS = {
    "row 6, column 'x': 5": spoilt("x", 4, 550),
    "row 7, column 'x' (track 0): the jump": spoilt("x", slice(5, 9), 30),
    "row 7, column 't' (track 0): a gap of 11": spoilt("t", slice(5, 9), 10),
    "row 7, column 't' (track 0): the time goes back": spoilt("t", slice(5, 9), -10),
    "mass, size may be metadata": walks().assign(mass=0.5, size=1.5),
    "the time runs backward in every track": walks()[::-1],
    "its digits fit %Y%m": timed(200111, 200112, 200201),
    "2 of 3 tracks end at the last time in the file": "id,t,x\na,0,0\na,9,1\nb,5,0\nb,9,2\nc,0,0\nc,3,1\n",
    "set problem.event=status": with_column("status", *["alive"] * 4),
}


@pytest.mark.parametrize("warning", WARNINGS)
def test_what_is_far_outside_the_rest_is_named(read, warning):
    assert any(line.startswith("Warning") and warning in line for line in read(WARNINGS[warning]).summary)


def test_sound_tracks_raise_no_alarm(read):
    for data in (read(walks()), read(walks().sample(frac=1, random_state=0)), read(CLEAN)):
        assert len(data.summary) == 3
    assert len(read_tracks_problem(STORMS, "storm", "day", ["lon", "lat"]).summary) == 3


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("visible", "true", "false"),
        ("Visible", 1, 0),
        ("manually-marked-outlier", "", "true"),
        ("algorithm.marked.outlier", "NA", "TRUE"),
        ("is_outlier", 0, 1),
        ("isValid", "yes", "no"),
        ("exclude", "", "x"),
        ("argos:lc", "3", "Z"),
        ("position_qc", "good", "bad"),
    ],
)
def test_rows_that_the_file_disowns_are_skipped(read, name, good, bad):
    data = read(with_column(name, *[good] * 4) + f"{bad},A,2,-53,17\n")
    assert (data.columns, ends(data)) == (("lon", "lat"), ENDS)
    assert f"rows where {name} is {bad} are skipped (row 6)" in said(data)


def test_a_row_that_was_marked_valid_by_hand_stays_and_so_do_those_of_a_named_column(read):
    frame = timed(0, 1, 2).assign(**{"algorithm-marked-outlier": [None, True, True]})
    assert read(frame.assign(**{"manually-marked-valid": [None, True, None]})).horizon == 1
    assert read(timed(0, 1, 2).assign(visible=[1, 1, 0]), event="visible", death_values=0).horizon == 2
    assert read(timed(0, 1, 2).assign(outlier=[0.1, 0.0, 1.0]), columns=["x"]).horizon == 2


def test_a_death_on_a_disowned_row_is_not_lost(read):
    with pytest.raises(InputError, match="row 4, column 'dead'.*marks a death on a row that is skipped"):
        read(timed(0, 1, 2).assign(visible=[1, 1, 0], dead=[0, 0, 1]), event="dead")


@pytest.mark.parametrize("form", ["{} {} {} {:.1f} -{:.1f}", "{} {} {} {:.0f} {:.0f}", "200{} {} {} {:.0f} {:.0f}"])
def test_whole_numbers_between_spaces_are_no_date(read, form):
    rows = [(1, 1, 1, 10, 20), (2, 1, 4, 11, 21), (1, 2, 1, 12, 22), (2, 2, 9, 13, 23)]
    data = read("".join(form.format(*row) + "\n" for row in rows), id="2", time="3", columns=["4", "5"])
    assert data.death_times.tolist() == [3, 8] and data.starts[:, 0].tolist() == [10, 12]


def test_three_whole_numbers_alone_are_three_columns(read):
    assert read("1 1 100\n1 5 200\n2 1 300\n2 3 400\n", id="1", time="2").death_times.tolist() == [4, 2]


@pytest.mark.parametrize(("sign", "stated"), [(":", ":"), ("~", "~"), (" \t", "space"), ("\t", "TAB"), ("\t", "\\t")])
def test_the_separator_may_be_stated(read, sign, stated):
    assert ends(read(CLEAN.replace(",", sign), separator=stated)) == ENDS


@pytest.mark.parametrize("keys", [{}, {"separator": "comma"}, {"separator": "::"}, {"separator": 1}])
def test_a_separator_that_is_not_found_is_asked_for(read, keys):
    with pytest.raises(InputError, match="problem.separator"):
        read(CLEAN.replace(",", "~"), **keys)


@pytest.mark.parametrize(
    "parts",
    [
        {"year": 2001, "month": [8, 9], "day": [31, 1], "hour": [6, 0]},
        {"Day": [31.0, 1.0], "MO": [8.0, 9.0], "YR": 2001.0, "hour (UTC)": [6.5, 0.5]},
        {"a": 2001, "b": [8, 9], "c": [31, 1], "d": [6, 0], "e": [5, 5]},
        {"year": 2001, "month": 8, "day": 31, "hour": [6, 24]},
        {"year": 2001, "month": ["Aug", "Sep"], "day": [31, 1], "hour": [6, 0]},
        {"year": 2001, "doy": [243, 244], "hour": [6, 0]},
        {"year": [2001, 2002], "doy": [365.5, 1.25]},
        {"date": [20010831, 20010901], "time": [600, 0]},
        {"date": ["2001-08-31", "2001-09-01"], "hour": [6, 0]},
        {"date": ["31/08/2001", "01/09/2001"], "hour": [6, 0], "min": [5, 5]},
        {"when": ["2001 8 31 6", "2001 9 1 0"]},
    ],
    ids=" ".join,
)
def test_a_time_may_be_given_in_parts(read, parts):
    frame = pd.DataFrame({"id": "a", "x": [0.5, 1.5]} | parts)
    assert read(frame, time=list(parts), time_unit="hours").horizon == 18


@pytest.mark.parametrize("wrong", [{"year": 1}, {"day": [31, 32]}, {"hour": [6, 25]}])
def test_parts_that_make_no_date_name_the_format(read, wrong):
    parts = {"year": 2001, "month": 8, "day": 31, "hour": [6, 7]} | wrong
    with pytest.raises(InputError, match="row [23], column .*problem.date_format"):
        read(pd.DataFrame({"id": "a", "x": [0.5, 1.5]} | parts), time=list(parts))


@pytest.mark.parametrize("names", [("vx", "vy"), ("Vx", "Vy"), ("v_x", "v_y"), ("u", "v"), ("xdot", "ydot")])
def test_velocities_are_no_metadata(read, names):
    frame = walks(3).assign(y=lambda each: -each.x)
    data = read(frame.assign(**dict.fromkeys(names, frame.x / 2)))
    assert data.columns == ("x", "y", *names) and "metadata" not in said(data)
