"""Time courses from tables and .h5ad files, with every time on the file's own clock."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nsb
from nsb._data.auto_prior import auto_killing
from nsb._data.files.frames import as_file
from nsb._data.snapshots.course import course_sigma
from nsb._data.snapshots.read import read_snapshots_problem
from tests.data.cells import write_cells

PLACES = np.random.default_rng(0).normal(size=(12, 3)).round(3)


@pytest.fixture
def read(tmp_path):
    """Four rows at each time, dealt in turn."""

    def read(times=("day 2", "day 3", "day 7"), deaths=None, **keys):
        pd.DataFrame({"t": list(times) * 4, "u": PLACES[:, 0], "v": PLACES[:, 1]}).to_csv(
            tmp_path / "a.csv", index=False
        )
        if deaths is not None:
            (tmp_path / "b.csv").write_text(deaths)
        return read_snapshots_problem(tmp_path / "a.csv", deaths=deaths and tmp_path / "b.csv", **keys)

    return read


@pytest.mark.parametrize(
    ("times", "keys", "elapsed", "middle"),
    [
        ((2, 3, 10), {}, [1, 8], "3.0"),
        ((0.1, 0.3, 0.7), {}, [0.2, 0.6], 0.1 + 0.2),
        (("D2", "day 3", "Day_10"), {}, [1, 8], "72h"),
        (("E6.5", "E8.5", "E10"), {}, [2, 3.5], 8.5),
        (("E8.5", "E9.5", "E10.5"), {}, [1, 2], "e9.5"),
        (("0 min", "720 min", "1,440 min"), {}, [720, 1440], "12h"),
        (("0h", "0,5h", "1p5h"), {}, [0.5, 1.5], "30 min"),
        (("0", "day-3", "day-7"), {"labels": {"day-3": 3, "day-7": 7}}, [3, 7], 3),
        (("0", "6h", "24 h"), {}, [6, 24], "6 hours"),
        (("12hpf", "24hpf", "2dpf"), {}, [0.5, 1.5], 1),
        (("day-1", "day-3", "day-4"), {}, [2, 3], "day-3"),
        (("D-1", "D0", "D4"), {}, [1, 5], 0),
        (("2024-02-27", "2024-03-01", "2024-03-05"), {}, [3, 7], "1 March 2024"),
        ((20240227, 20240301, 20240305), {"time_unit": "hours"}, [72, 168], 20240301),
        (("01:00:00", "01:30:00", "03:00:00"), {"time_unit": "minutes"}, [30, 120], 90),
        (("control", "6h", "24h"), {"labels": {"Control": -2}}, [8, 26], 6),
    ],
)
def test_times_as_people_write_them(read, times, keys, elapsed, middle):
    course = read(times, **keys)
    assert list(course.snapshots) == elapsed and course.horizon == elapsed[-1]
    for first, rows in enumerate(course.seen.values()):
        assert np.array_equal(rows, PLACES[first::3, :2])
    assert read(times, holdout_time=middle, **keys).withheld.time == elapsed[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"times": ("E18", "P0", "P4")}, "'E18' and 'P4' may not be on one clock"),
        ({"times": ("3", "12h", "2d")}, "may not be on one clock"),
        ({"times": ("0", "1", "iPSC")}, r"row 4.*'iPSC' is not a number.*problem.missing=\[iPSC\]"),
        ({"times": ("1", "2", "#DIV/0!")}, "'#DIV/0!' is not a number"),
        ({"times": ("16", "18", "P2")}, "may not be on one clock"),
        ({"times": ("0", "day-3", "day-7")}, "'day-3' may have a hyphen or a minus sign.*problem.labels"),
        ({"times": ("day0_1", "day3_1", "day3_2")}, "'day0_1' is not .* replicate.*problem.labels"),
        ({"times": ("1h", "1h30", "2h")}, "'1h30' is not a number.*problem.labels"),
        ({"deaths": "t,e\n3,1\n4,0\n5,0\n5,0\n", "event": "e"}, "after 5.*horizon is day 7.*at most 5"),
        ({"times": ("D1", "day 1", "1")}, "only the time 1"),
        ({"holdout_time": 2}, "first snapshot.*in between: day 3"),
        ({"holdout_time": "D7"}, "last snapshot"),
        ({"holdout_time": 1}, "not the time of a snapshot; they are at day 2, day 3, day 7"),
        ({"holdout_time": "E3"}, "must be a time such as"),
        ({"times": (1, 2, 2), "holdout_time": 2}, "at least three snapshots"),
        ({"alive": {3: 0.5}}, "undetermined.*alive={day 7: share}"),
        ({"alive": {1: 0.5, 5: 0.4}}, "time 1 before the first snapshot"),
        ({"alive": {4: 0.5, 7: 0.4}}, "has the time 4, which is neither a snapshot's"),
        ({"deaths": "u,v\n0.5,1\n"}, "problem.death_time=none"),
        ({"deaths": "u,v\n0.5,1\n", "death_time": "none"}, "undetermined.*alive={day 3: share}"),
        ({"deaths": "t,u,v\n1,0.5,1\n"}, "row 2.*before the first snapshot, at day 2"),
        ({"event": "status"}, "problem.deaths is not given"),
        ({"obsm": "X_pca"}, "needs an .h5ad file"),
    ],
)
def test_a_mistake_names_its_cause(read, keys, message):
    with pytest.raises(nsb.InputError, match=message):
        read(**keys)


@pytest.mark.parametrize(
    ("keys", "alive", "mass", "observed"),
    [
        ({"alive": {"D3": 0.8, 7: 0.5}}, 0.8, 0.5, (False, False)),
        ({"alive": [200, 160, 100]}, 0.8, 0.5, (False, False)),
        ({"deaths": "t,v,u\n2.5,0.5,1\n6,1.5,2\n9,1,1\n"}, 0.75, 0.5, (True, True)),
        ({"deaths": "t,v,u\nD2.5,0.5,1\nD6,1.5,2\nD9,1,1\n", "alive": {7: 0.4}}, 0.7, 0.6, (True, True)),
        ({"deaths": "when\n2.5\n6.5\n", "death_time": "when"}, 0.75, 0.5, (True, False)),
        ({"deaths": "u,v\n0.5,1\n", "death_time": "none", "alive": {3: 0.9}}, 0.9, 0.25, (False, True)),
        # Kaplan–Meier: 3/4 outlive the first death, and 1/2 of those in view outlive the second.
        ({"deaths": "t,u,v,e\n2.5,1,1,1\n4,,,0\n6,1.5,2,1\n7,,,0\n", "event": "e"}, 0.75, 0.625, (True, True)),
    ],
)
def test_shares_and_deaths_combine_with_snapshots(read, keys, alive, mass, observed):
    course = read(**keys)
    problem = course.problem(nsb.Prior(1.0, auto_killing(course)[0]))
    assert problem.alive == {1: pytest.approx(alive)} and problem.killed_mass == pytest.approx(mass)
    assert tuple(problem.observed) == observed and len(problem.survivors.rows) == 4
    if all(observed):
        assert problem.deaths.rows[:, 0].tolist() == [0.5, 4]


def test_contradictions_are_told_on_the_file_s_clock(read):
    with pytest.raises(nsb.InputError, match="the prior kills, but nothing says how many die"):
        read().problem(nsb.Prior(1.0, 0.5))
    with pytest.raises(nsb.InputError, match="contradict each other: at time day 3"):
        read(deaths="t\n" + "6.5\n" * 400, alive={3: 0.6, 7: 0.5})


@pytest.mark.parametrize(
    ("columns", "doubted"),
    [(["PC1", "PC2", "n_genes", "depth"], "n_genes"), (["CD4", "batch"], "batch"), (["CD4", "CD8", "FOXP3"], None)],
)
def test_metadata_among_the_coordinates_is_named(columns, doubted):
    frame = pd.DataFrame(np.tile(PLACES, 2)[:, : len(columns)], columns=columns).assign(t=[0, 1] * 6)
    said = [line for line in read_snapshots_problem(as_file(frame)).summary if line.startswith("Warning")]
    assert [line.split(": ")[2].partition(" may be metadata")[0] for line in said] == [doubted] * bool(doubted)


def test_auto_finds_the_noise_and_never_sees_the_held_out_rows():
    rng, times = np.random.default_rng(0), np.repeat([10, 11, 12, 16], 4000)
    x = rng.normal(size=(len(times), 2)) * np.sqrt(times - 9.9)[:, None] * [0.5, 3] + 20 * times[:, None]
    x[times == 12] *= 100
    sheet = as_file({"t": times, "u": x[:, 0], "v": x[:, 1]})
    course = read_snapshots_problem(sheet, holdout_time=12)
    assert course_sigma(course)[0] == pytest.approx([0.5, 3], rel=0.04)  # three standard errors
    assert auto_killing(course)[0] == 0 and list(course.snapshots) == [1, 6]


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    obs = {
        "day": pd.Categorical(["D10", "D2", "D3", None] * 3),
        "from R": np.int32([10, 2, 3, -(2**31)] * 3),
        "hours": pd.Categorical(np.float32([0.7, 0.1, 0.3, np.nan] * 3)),
    }
    frame = pd.DataFrame({"a": PLACES[:, 0], "b": PLACES[:, 1], "kind": list("abc") * 4}).astype({"kind": object})
    obsm = {"X_pca": PLACES, "frame": frame, "csc": sparse.csc_matrix(PLACES)}
    wide = sparse.hstack([sparse.csr_matrix(PLACES), sparse.csr_matrix((12, 5000))], format="csr")
    return write_cells(tmp_path_factory.mktemp("cells") / "cells.h5ad", obs, obsm, wide)


@pytest.mark.parametrize(
    ("keys", "names", "columns"),
    [
        ({"obsm": "pca", "components": 2}, ("pca_1", "pca_2"), [0, 1]),
        ({"obsm": "frame", "columns": ["b", "a"]}, ("b", "a"), [1, 0]),
        ({"obsm": "csc", "columns": ["csc_3", "csc_1"]}, ("csc_3", "csc_1"), [2, 0]),
        ({"columns": ["gene2", "gene0"]}, ("gene2", "gene0"), [2, 0]),
    ],
)
def test_the_coordinates_of_an_h5ad_file(cells, keys, names, columns):
    course = read_snapshots_problem(cells, "day", **keys)
    assert course.columns == names and list(course.snapshots) == [1, 8]
    for first, rows in zip((1, 2, 0), course.seen.values(), strict=True):
        assert np.array_equal(rows, PLACES[first::4, columns])
    assert "rows with no time are skipped (row 3 and 2 more)" in " ".join(course.summary)


@pytest.mark.filterwarnings("ignore")  # anndata's, about its own defaults
@pytest.mark.parametrize(("form", "time"), [("zarr", "day"), ("memory", "day"), ("bytes", "day"), ("h5", "from R")])
def test_anndata_in_any_form_gives_the_same_course(cells, tmp_path, form, time):
    import anndata

    with pd.option_context("future.infer_string", False):
        data, path = anndata.read_h5ad(cells), tmp_path / f"cells.{form}"
        if form == "bytes":
            data.obs["day"] = np.array([b"day 10", b"day 2", b"day 3", b""] * 3)
        elif form != "memory":
            (data.write_zarr if form == "zarr" else data.write_h5ad)(path)
    for keys in ({"obsm": "pca"}, {"components": 3}):
        problem = nsb.Problem.from_snapshots(path if path.exists() else data, time, **keys)
        assert (problem.clock.origin, list(problem.snapshots), problem.horizon) == (2, [1], 8)
        assert np.array_equal(problem.starts.rows, PLACES[1::4])


def test_an_h5ad_file_s_x_is_not_read_for_an_embedding(cells, tmp_path):
    import h5py

    (damaged := tmp_path / "cells.h5ad").write_bytes(cells.read_bytes())
    with h5py.File(damaged, "r+") as store:
        del store["X/data"]
    assert list(read_snapshots_problem(damaged, "hours", "X_pca").snapshots) == [0.2, 0.6]
    with pytest.raises(nsb.InputError, match="cells.h5ad.* cannot be read"):
        read_snapshots_problem(damaged, "hours", components=2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time": "stage"}, "no column 'stage' in obs .problem.time.; it has day, from R, hours"),
        ({"time": "day"}, "X is too large.*problem.obsm .there are: X_pca, csc, frame"),
        ({"time": "day", "obsm": "umap"}, "no 'umap' in obsm"),
        ({"time": "day", "obsm": "frame"}, r"not numbers \(kind\)"),
    ],
)
def test_a_mistake_about_an_h5ad_file(cells, keys, message):
    with pytest.raises(nsb.InputError, match=message):
        read_snapshots_problem(cells, **keys)


def test_without_anndata_the_extra_is_named(cells, monkeypatch):
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(nsb.InputError, match=r"pip install '\.\[anndata\]'"):
        read_snapshots_problem(cells, "day")
