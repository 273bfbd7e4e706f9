"""A table that was converted to Parquet or npz keeps the habits of the text that it came from."""

import numpy as np
import pandas as pd
import pytest

import nsb
from nsb._data import read_tracks_problem

TRACKS = {"id": ["é", "é", "b", "b"], "t": [0.0, 2.0, 0.0, 3.0], "x": [-1.5, 2.0, 1250.0, 4.0]}


@pytest.fixture(params=["parquet", "parquet of bytes", "npz", "npz of bytes"])
def read(request, tmp_path):
    def read(columns, **options):
        arrays = {name: np.array(column) for name, column in columns.items()}
        if "bytes" in request.param:
            arrays = {name: np.char.encode(each) if each.dtype.kind == "U" else each for name, each in arrays.items()}
        with (tmp_path / "tracks").open("wb") as file:
            if "npz" in request.param:
                np.savez(file, **arrays)
            else:
                pd.DataFrame({name: each.tolist() for name, each in arrays.items()}).to_parquet(file)
        return read_tracks_problem(tmp_path / "tracks", **options)

    return read


def test_a_row_of_totals_is_no_track(read):
    data = read({"id": [*TRACKS["id"], "Total"], "t": [*TRACKS["t"], 5.0], "x": [*TRACKS["x"], 1254.5]})
    assert sorted(data.starts[:, 0]) == [-1.5, 1250] and "of totals" in " ".join(data.summary)


def test_numbers_may_be_text(read):
    assert sorted(read(TRACKS | {"x": ["−1.5", "2", "1,250.0", "4"]}).starts[:, 0]) == [-1.5, 1250]


def test_the_decimal_key_settles_a_doubt(read):
    doubtful = TRACKS | {"x": ["1", "2", "1,250", "4"]}
    with pytest.raises(nsb.InputError, match="row 3, column 'x': '1,250'.*problem.decimal"):
        read(doubtful)
    assert [read(doubtful, decimal=mark).starts.max() for mark in ",."] == [1.25, 1250]
