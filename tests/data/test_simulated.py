"""Files that Parcels and OpenDrift wrote. simulated/make.py says what happens in them."""

import shutil
from pathlib import Path

import pytest

import nsb
from nsb._data import read_tracks_problem

HERE = Path(__file__).with_name("simulated")
BY_STATUS = {"event": "status", "death_values": "outside"}


def unpacked(name, folder):
    if not name.endswith(".zarr"):
        return HERE / name
    shutil.unpack_archive(HERE / f"{name}.zip", folder / name)
    return folder / name


@pytest.mark.parametrize(
    ("name", "keys", "hours"),
    [
        ("parcels3.zarr", {"event": "last_time"}, [15, 27, 8, 28]),
        ("parcels3_backward.zarr", {"event": "last_time", "backward": True}, [15, 27, 8, 28]),
        ("parcels4.parquet", {"event": "last_time"}, [12, 24, 6, 24]),
        ("opendrift.nc", BY_STATUS, [18, 30, 12, 30]),
        ("opendrift_backward.nc", BY_STATUS | {"backward": True}, [18, 30, 12, 30]),
    ],
)
def test_four_of_ten_die_although_the_releases_are_staggered(tmp_path, name, keys, hours):
    data = read_tracks_problem(unpacked(name, tmp_path), time_unit="hours", **keys)
    assert (data.horizon, data.killed_mass, len(data.columns)) == (48, pytest.approx(0.4), 2)
    assert sorted(data.death_times) == sorted(hours) and sorted(data.censored) == [36, 36, 48, 48, 48, 48]
    assert ((data.tracks.ends > data.starts)[:, 0] != keys.get("backward", False)).all()  # the current runs east


@pytest.mark.parametrize("name", ["parcels3_backward.zarr", "opendrift_backward.nc"])
def test_a_backward_run_is_never_sorted(tmp_path, name):
    with pytest.raises(nsb.InputError, match="runs backward in every track; set problem.backward=true"):
        read_tracks_problem(unpacked(name, tmp_path), event="last_time")


def test_a_status_that_is_not_used_is_pointed_out_by_its_meanings():
    said = " ".join(read_tracks_problem(HERE / "opendrift.nc").summary)
    assert (
        "column 'status' (active, outside) looks like an event flag" in said
        and "6 of 10 tracks end at the last" in said
    )
