"""Files as people save them give the values of a clean one, or a message that says where the fault is."""

import gzip
import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from nsb import InputError, Prior
from nsb._data import read_table_problem, write_table
from nsb._data.files import limits

STARTS = pd.DataFrame({"höhe": [0.5, -1.25, 3.0, 4.5], "y": [1100.25, 1210.5, 900.75, 1000.0]})
DEATHS = pd.DataFrame({"t": [0.0, 1.25, 2.0], "höhe": [1.5, -2.25, 3.5], "y": [1200.25, 1210.5, 980.75]})


def csv(frame, **settings):
    return frame.to_csv(**{"index": False, **settings})


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


def workbook(**tabs):
    book = openpyxl.Workbook()
    for title, rows in tabs.items():
        tab = book.create_sheet(title)
        for row in rows:
            tab.append(row)
    return saved(book.save)


def cells(frame):
    return [list(frame), *frame.to_numpy().tolist()]


def below_header(frame, line):
    return csv(frame).replace("\n", f"\n{line}\n", 1)


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read starts and deaths from their contents, by relative paths in a folder with a space and an accent."""
    (tmp_path / "mes données").mkdir()
    monkeypatch.chdir(tmp_path)

    def read(starts=STARTS, deaths=DEATHS, survivors=None, **settings):
        for name, content in {"starts": starts, "deaths": deaths, "survivors": survivors}.items():
            if content is not None:
                content = csv(content) if isinstance(content, pd.DataFrame) else content
                settings[name] = f"mes données/{name}.csv"
                (tmp_path / settings[name]).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table_problem(**settings)

    return read


NAMED = {
    "clean": csv,
    **{code: lambda f, code=code: csv(f).encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "decomposed accents": lambda f: csv(f).replace("ö", "o\u0308"),
    "crlf": lambda f: csv(f, lineterminator="\r\n"),
    "cr": lambda f: csv(f, lineterminator="\r"),
    "excel unicode text": lambda f: csv(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "thousands commas": lambda f: csv(f.map("{:,}".format)),
    "thousands points": lambda f: csv(f.map("{:,}".format), sep=";").translate(str.maketrans(",.", ".,")),
    "thousands spaces": lambda f: csv(f.map("{:,}".format), sep=";").translate(str.maketrans(",.", "\xa0,")),
    "typography": lambda f: csv(f).replace("-", "−").replace("5", "５"),
    "quotes after spaces": lambda f: csv(f, quoting=1).replace(",", ", "),
    "aligned": lambda f: f.to_string(index=False),
    "numpy comment": lambda f: "# " + csv(f, sep=" "),
    "sep line": lambda f: "sep=;\n" + csv(f, sep=";"),
    "title": lambda f: "Survey of 2024, first run\n\nExported,2024-05-01\nRows,4\n" + csv(f),
    "groups above": lambda f: ",".join(["place"] * f.shape[1]) + "\n" + csv(f),
    "units below": lambda f: below_header(f, ",".join(["km"] * f.shape[1])),
    "empty rows": lambda f: "\n" + below_header(f, "\n  \n,\n# checked") + ",,\n\n",
    "trailing separator": lambda f: csv(f).replace("\n", ",\n"),
    "totals": lambda f: csv(pd.concat([f.assign(site="a"), f.sum().to_frame().T.assign(site="Total")])),
    "pandas index": lambda f: csv(f, index=True),
    "pandas index twice": lambda f: csv(f.reset_index(names="Unnamed: 0"), index=True),
    "r write.table": lambda f: csv(f, index=True, index_label=False, sep=" ", quoting=2),
    "ids and remarks": lambda f: csv(f.assign(id=range(len(f)), note='a, "b"\nc')),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "xlsx": lambda f: workbook(about=[["Read me"]], data=[["Title"], [], *cells(f)]),
    "parquet": lambda f: f.set_index(np.arange(len(f)) ** 2).astype("float32").to_parquet(),
    "npz": lambda f: saved(lambda out: np.savez_compressed(out, **f)),
    "npy records": lambda f: saved(lambda out: np.save(out, f.to_records(index=False))),
}
UNNAMED = {
    "no header": lambda f: csv(f, header=False),
    "savetxt": lambda f: saved(lambda out: np.savetxt(out, f)),
    "pandas of an array": lambda f: pd.DataFrame(f.to_numpy()).to_csv(),
    "npy": lambda f: saved(lambda out: np.save(out, f.to_numpy().astype(">f8"))),
    "npz of one array": lambda f: saved(lambda out: np.savez(out, f.to_numpy())),
}


@pytest.mark.parametrize("form", NAMED | UNNAMED)
def test_a_file_as_people_save_it_gives_the_clean_values(read, form):
    save = (NAMED | UNNAMED)[form]
    data = read(save(STARTS), save(DEATHS))
    assert data.columns == (("höhe", "y") if form in NAMED else ("x1", "x2"))
    assert data.starts.tolist() == STARTS.to_numpy().tolist()
    assert np.column_stack([data.death_times, data.death_places]).tolist() == DEATHS.to_numpy().tolist()
    assert (data.killed_mass, data.horizon) == (0.75, 2)


def test_columns_are_matched_in_any_order_and_case(read):
    data = read(deaths=DEATHS.iloc[:, ::-1].rename(columns=lambda name: f" {name.upper()} "))
    assert data.death_places.tolist() == DEATHS[["höhe", "y"]].to_numpy().tolist()


def test_a_coordinate_may_differ_from_the_time_by_case_alone(read):
    data = read("T\n280\n290\n", "t,T\n1,300\n")
    assert (data.columns, data.death_times.tolist(), data.death_places.tolist()) == (("T",), [1], [[300]])


@pytest.mark.parametrize("starts", ["x\n1,5\n\n2,25\n", 'All depths\n""\nx\n1.5\n2.25', "1.5\n2.25\n"])
def test_one_column(read, starts):
    assert read(starts, "t,x\n1,2\n").starts.tolist() == [[1.5], [2.25]]


def test_the_summary_says_what_was_read_and_guessed(read):
    data = read(csv(STARTS).encode("cp1252"), DEATHS.assign(depth=1), horizon=1.5)
    said = "\n".join(data.summary)
    for fact in ("4 rows of starts", "cp1252", "not used: depth", "3 deaths over 4 starts", "33.3% of the deaths"):
        assert fact in said
    assert data.summary[-1] == "The horizon is 1.5 and the killed mass is 0.5."


def test_the_problem_has_the_files_weights_and_survivors(read):
    data = read(
        STARTS.assign(w=[4, 0, 2, 2]), DEATHS.assign(w=[1, 3, 2]), STARTS[:2].assign(w=[1, 3]), weight="w", horizon=1.5
    )
    made = data.problem(Prior(1, 1))
    assert (made.columns, made.horizon, made.killed_mass) == (("höhe", "y"), 1.5, 0.5)
    weights = [each.weights.tolist() for each in (made.starts, made.deaths, made.survivors)]
    assert weights == [[0.5, 0.25, 0.25], [0.25, 0.75], [0.25, 0.75]]


def test_the_killed_mass_without_deaths(read):
    assert read(deaths=DEATHS[:0], horizon=1).problem(Prior(1)).killed_mass == 0
    assert read(deaths=None, killed_mass=0.3, horizon=1).problem(Prior(1, 1)).killed_mass == 0.3
    lost = read(deaths=None, survivors=STARTS[:3], horizon=1)
    assert (lost.problem(Prior(1, 1)).killed_mass, lost.problem(Prior(1)).killed_mass) == (0.25, 0)


def test_counts_on_a_grid_become_cells(read):
    counts = "t,x,n\n0.5,1,4\n0.5,3,0\n1.5,7,8\n"
    made = read("x\n0\n", counts, count="n", killed_mass=0.6, horizon=1.5).problem(Prior(1, 1))
    assert (made.deaths.rows.tolist(), made.deaths.cell.tolist()) == ([[0.5, 1], [1.25, 7]], [[1, 2], [0.5, 2]])
    assert (made.deaths.count, made.killed_mass) == (8, pytest.approx(0.4))
    stated = read("x\n0\n", counts, count="n", killed_mass=0.6, cell=[0.5, 1])
    assert (stated.horizon, stated.death_cell.tolist()) == (1.75, [[0.5, 1]] * 2)


def test_dates_count_from_the_origin_or_from_the_starts_date(read):
    deaths = "t,x\n2024-03-02 12:00,1\n"
    by_origin = read("x\n0\n", deaths, origin="2024-03-01")
    assert (by_origin.death_times.tolist(), by_origin.clock.unit, by_origin.clock.name(0)) == (
        [1.5],
        "days",
        "2024-03-01",
    )
    assert read("t,x\n2024-03-02,0\n", deaths, time_unit="hours").death_times.tolist() == [12]
    assert read("t,x\n10,0\n", "t,x\n12,0\n").death_times.tolist() == [2]


def test_one_workbook_may_hold_both_tables(tmp_path):
    book = tmp_path / "both.xlsx"
    book.write_bytes(workbook(a=cells(STARTS), b=cells(DEATHS)))
    assert read_table_problem(f"{book}:a", f"{book}:b").killed_mass == 0.75
    with pytest.raises(InputError, match="has no sheet 'c'"):
        read_table_problem(f"{book}:c", f"{book}:b")


def test_a_setting_settles_what_the_file_leaves_open(read):
    assert read("x\n0\n", "t;x\n1;1,234\n", decimal=",").death_places.tolist() == [[1.234]]
    assert read("x\n0\n", "t;x\n1;1,234\n", decimal=".").death_places.tolist() == [[1234]]
    assert read("x\n0\n", "t;x\n0,5;1.234\n").death_places.tolist() == [[1234]]
    assert read("ш\n0\n".encode("cp1251"), "t,ш\n1,1\n".encode("cp1251"), encoding="cp1251").columns == ("ш",)


FAULTS = {
    "deaths.csv, row 4, column 'y': the value is missing": {"deaths": "t,höhe,y\n1,2,3\n\n1,2\n"},
    "starts.csv, row 3, column 'x': the value is missing": {"starts": 'x\n1\n""\n2\n', "deaths": "t,x\n1,1\n"},
    "row 2, column 'höhe': the value is missing .'NA'": {"starts": "höhe,y\nNA,1\nNA,2\n"},
    "row 3, column 'y': '#DIV/0!' is not a finite number": {"starts": "höhe,y\n1,1\n2,#DIV/0!\n"},
    "row 2, column 'y': 'inf' is not": {"starts": "höhe,y\n1,inf\n2,2\n"},
    "starts.csv, row 2, column 'y': the value": {"starts": STARTS.assign(y=[1, None, 1, 1]).to_parquet()},
    "data, row 3, column 'y': the value is missing": {"starts": workbook(data=[["höhe", "y"], [1, 2], [3]])},
    "row 2, column 'x': '1,234' may have a decimal or a thousands": {"starts": "x\n1\n", "deaths": "t;x\n1;1,234\n"},
    "row 3, column 3: the row has 3 values but the table has 2": {"starts": "höhe,y\n1,2\n1,5,2\n"},
    "row 2, column 3: the row has 3 values": {"starts": "höhe,y\n1,5,2\n2,5,3\n"},
    "row 2, column 3: a quote is never closed": {"starts": 'höhe,y,note\n1,2,"a\n3,4,b\n5,6,c\n'},
    "deaths.csv has no column 'y' .problem.columns": {"deaths": DEATHS.rename(columns={"y": "z"})},
    "no column 'day' .problem.time.; its columns are 't', 'höhe', 'y'": {"time": "day"},
    "no column 'w' .problem.weight": {"weight": "w"},
    "has 2 columns named 'y'": {"starts": "höhe,y,y\n1,2,3\n"},
    "row 2, column 't': '-1' is before the start": {"deaths": "t,höhe,y\n-1,2,3\n"},
    "row 2, column 'w': '-1' is negative": {"starts": "höhe,y,w\n1,2,-1\n", "weight": "w"},
    "holds dates, so problem.origin must": {"deaths": "t,höhe,y\n2024-01-01,2,3\n"},
    "row 3, column 't'.*use problem=tracks": {"starts": "t,höhe,y\n0,1,1\n1,1,1\n"},
    "3 deaths over 1 starts is more than 1; set problem.killed_mass": {"starts": STARTS[:1]},
    "column 't'.*cannot be the centre of a cell": {"deaths": "t,höhe,y,n\n0,1,1,1\n1,1,1,1\n", "count": "n"},
    "column 't'.*not evenly spaced": {"deaths": DEATHS.assign(n=1), "count": "n"},
    r"problem.killed_mass must be between 0 and 1, but got 1\.5": {"killed_mass": 1.5},
    "problem.horizon must be a number, but got 'ten'": {"horizon": "ten"},
    "problem.encoding must name": {"encoding": "runes"},
    "problem.date_format must be like": {"date_format": "%Q"},
    "starts.csv is empty": {"starts": ""},
    "starts.csv has no starts": {"starts": STARTS[:0]},
    "is not a table that nsb reads": {"starts": pickle.dumps(STARTS)},
    "cannot be read.*Python objects": {"starts": saved(lambda out: np.save(out, np.array([{}])))},
    "cannot be read.*allow_pickle": {"starts": saved(lambda out: np.savez(out, x=np.array([{}])))},
    r"starts.csv \(problem.starts\) cannot be read": {"starts": STARTS.to_parquet()[:-20]},
    r"shape \(n,\) or \(n, d\) with the same n": {"starts": saved(lambda out: np.savez(out, x=[1, 2], y=[1]))},
    "must have 2 coordinate columns": {"starts": "1,2,3\n4,5,6\n"},
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(read, message):
    with pytest.raises(InputError, match=message):
        read(**FAULTS[message])


def test_a_missing_file_names_its_key(tmp_path):
    with pytest.raises(InputError, match=r"nowhere.csv \(problem.starts\) does not exist"):
        read_table_problem(tmp_path / "nowhere.csv", killed_mass=0.5, horizon=1)


def test_row_numbers_hold_beyond_the_first_batch(read):
    with pytest.raises(InputError, match="row 20003, column 'y'"):
        read("höhe,y\n\n" + "1,2\n" * 20_000 + "1,?\n")


LONG = pd.DataFrame({"höhe": np.zeros(2000), "y": 0.0})


@pytest.mark.parametrize("form", ["clean", "gzip", "xlsx", "parquet", "npz", "npy records"])
def test_each_format_is_held_to_the_limits(read, monkeypatch, form):
    content = NAMED[form](LONG)
    assert len(read(content).starts) == 2000
    cases = [
        ({"ROWS": 1000}, "rows"),
        ({"COLUMNS": 1}, "columns"),
        ({"VALUES": 3000}, "values"),
        ({"BYTES": 9}, "bytes"),
    ]
    if form not in ("clean", "npy records"):
        cases.append(({"FREE_BYTES": 10_000, "RATIO": 1}, "bytes once expanded"))
    for lowered, unit in cases:
        with monkeypatch.context() as patch, pytest.raises(InputError, match=f"starts.csv.* too large.* {unit}, and"):
            for name, value in lowered.items():
                patch.setattr(limits, name, value)
            read(content, None, killed_mass=0.5, horizon=1)


def test_an_endless_line_is_refused(read):
    with pytest.raises(InputError, match="bytes in one line"):
        read("," * 2 * limits.LINE_BYTES)


AWKWARD = ["$x_1$", "${a}", "=cost", "'=b", "a,b;c", "höhe"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet", ".NPZ"])
def test_a_written_table_is_read_back_exactly(tmp_path, suffix):
    frame = pd.DataFrame(np.random.default_rng(0).random((10, 7)), columns=["t", *AWKWARD])
    path = tmp_path / "new folder" / f"out{suffix}"
    assert write_table(iter([frame[:4], frame[4:4], dict(frame[4:].items())]), path) == 10
    assert list(path.parent.iterdir()) == [path]
    data = read_table_problem(path, path, origin=0)
    assert data.columns == tuple(AWKWARD)
    assert np.column_stack([data.death_times, data.death_places]).tolist() == frame.to_numpy().tolist()


def test_other_programs_read_what_is_written(tmp_path):
    chunk = {"=cost": np.float32([1.5, np.inf]), "n": np.array([1, 2]), "dead": np.array([True, False])}
    for name in ("out.csv", "out.npz"):
        write_table([chunk], tmp_path / name)
    assert pd.read_csv(tmp_path / "out.csv").to_dict("list") == {
        "'=cost": [1.5, np.inf],
        "n": [1, 2],
        "dead": [True, False],
    }
    assert zipfile.ZipFile(tmp_path / "out.npz").testzip() is None
    for name, array in np.load(tmp_path / "out.npz").items():
        np.testing.assert_array_equal(array, chunk[name], strict=True)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".npz"])
def test_a_failed_write_leaves_the_old_file(tmp_path, suffix):
    def chunks():
        yield STARTS
        raise OSError(28, "No space left on device")

    path = tmp_path / f"out{suffix}"
    path.write_text("old")
    with pytest.raises(InputError, match="cannot write .*No space left"):
        write_table(chunks(), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_an_unknown_output_format_is_refused(tmp_path):
    with pytest.raises(InputError, match="must end in one of .*out.xls"):
        write_table([STARTS], tmp_path / "out.xls")


def test_reading_does_not_import_torch():
    code = (
        "import sys; from nsb._data import STORMS, auto_sigma, read_tracks_problem; "
        "auto_sigma(read_tracks_problem(STORMS, 'storm', 'day', ['lon', 'lat'])); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0
