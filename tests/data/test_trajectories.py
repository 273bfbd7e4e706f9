"""NetCDF and Zarr tracks, in the layouts of OceanParcels and OpenDrift."""

import json
import math
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nsb
from nsb._data import read_table_problem, read_tracks_problem
from nsb._data.files import limits
from nsb._data.files.frames import as_file

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

LON = np.array([[1.0, 1.5, 2.5, 3.0], [4.0, 4.5, np.nan, np.nan], [7.0, 7.5, 8.5, np.nan]])
HOURS = np.where(np.isnan(LON), np.nan, [0, 6, 12, 18])


def parcels(units="seconds since 2020-01-01", **clock):
    dims = "trajectory", "obs"
    variables = {"lon": (dims, LON), "lat": (dims, LON + 40), "z": (dims, LON * 0), "age": (dims, HOURS)}
    return xr.Dataset(variables | {"time": (dims, 3600 * HOURS, {"units": units} | clock)}, {"trajectory": [7, 8, 9]})


def opendrift():
    status = np.where(np.isnan(LON), np.nan, [[0, 0, 0, 0], [0, 1, 1, 1], [0, 0, 2, 2]])
    flags = {"flag_values": [0, 1, 2], "flag_meanings": "active stranded outside"}
    dims, time = ("trajectory", "time"), ("time", 1.6e9 + 3600 * HOURS[0], {"units": "seconds since 1970-01-01"})
    return xr.Dataset({"lon": (dims, LON), "lat": (dims, LON + 40), "status": (dims, status, flags)}, {"time": time})


def ragged(indexed=False):
    known = np.isfinite(LON)
    rows = {"lon": LON[known], "lat": LON[known] + 40, "time": HOURS[known]}
    data = xr.Dataset({name: ("obs", values) for name, values in rows.items()})
    data.time.attrs["units"] = "hours since 2020-01-01"
    data["name"] = "traj", ["a", "b", "c"], {"cf_role": "trajectory_id"}
    if not indexed:
        return data.assign(count=("traj", known.sum(1), {"sample_dimension": "obs"}))
    return data.assign(owner=("obs", known.nonzero()[0], {"instance_dimension": "traj"})).sortby("time")


def saved(data, path, **settings):
    (data.to_zarr if path.suffix == ".zarr" else data.to_netcdf)(path, **settings)
    return path


def filled(value, **encoding):
    return {"encoding": {name: {"_FillValue": value} | encoding for name in ("lon", "lat")}}


@pytest.mark.parametrize(
    ("data", "suffix", "settings"),
    [
        (parcels(), "zarr", {"zarr_format": 2}),
        (parcels("seconds"), "zarr", {}),
        (parcels(calendar="360_day"), "nc", {}),
        (parcels().transpose(), "nc", filled(-999.0) | {"format": "NETCDF3_CLASSIC"}),
        (parcels(), "nc", filled(-32767, dtype="int16", scale_factor=0.5)),
        (parcels().fillna(9.969209968386869e36), "nc", filled(None)),
        (parcels().rename(trajectory="traj").assign(trajectory=(("traj", "obs"), LON * 0 + [[7], [8], [9]])), "nc", {}),
        (opendrift(), "nc", {}),
        (ragged(), "nc", {"format": "NETCDF3_CLASSIC"}),
        (ragged(indexed=True), "nc", {}),
        (parcels().assign({name: (("trajectory", "ctd"), np.ones((3, 7))) for name in "abcdefg"}), "nc", {}),
        (parcels().assign(time=parcels().time.fillna(-(2**31)).astype("int32")).fillna(1.0), "nc", {}),
    ],
    ids=[
        *("zarr 2", "durations", "calendar", "transposed", "packed", "undeclared fill", "Parcels 2", "OpenDrift"),
        *("contiguous", "indexed", "second sensor", "R's NA"),
    ],
)
def test_each_layout_gives_the_same_tracks(tmp_path, data, suffix, settings):
    found = read_tracks_problem(saved(data, tmp_path / f"run.{suffix}", **settings), time_unit="hours")
    assert found.columns == ("lon", "lat") and found.starts.tolist() == [[1, 41], [4, 44], [7, 47]]
    assert found.death_times.tolist() == [18, 6, 12] and found.death_places[:, 0].tolist() == [3, 4.5, 8.5]


@pytest.mark.parametrize(
    ("units", "calendar", "days"),
    [
        ("hr since 2021-03-01 00:00:00", "standard", 1 / 24),
        ("Hours since 1-1-1 00:00:0.0", "gregorian", 1 / 24),
        ("min after 2021-03-01T00:00:00Z", "standard", 1 / 1440),
        ("ms since 1970-01-01 00:00 +02:00", "standard", 1 / 86_400_000),
        ("weeks since 2021-02-30", "360_day", 7),
        ("months since 2021-01-01", "360_day", 30),
        ("common_years since 0001-01-01", "noleap", 365),
        ("days since release", "none", 1),
    ],
)
def test_cf_s_units_of_time(units, calendar, days):
    data = parcels().assign(time=(("trajectory", "obs"), HOURS, {"units": units, "calendar": calendar}))
    assert read_tracks_problem(data).death_times == pytest.approx(np.array([18, 6, 12]) * days)


def test_one_trajectory_alone_and_one_in_a_model_s_calendar():
    assert read_tracks_problem(parcels().isel(trajectory=0)).death_times.tolist() == [0.75]
    whole = xr.decode_cf(parcels("seconds since 2020-02-29 12:00", calendar="360_day").isel(trajectory=[0]))
    assert read_tracks_problem(whole).death_times.tolist() == [0.75]


def ending(*ends):
    """Tracks that are written every 6 hours from 0, and once more at their ends."""
    times = [[*range(0, math.ceil(end), 6), end] for end in ends]
    rows = [(i, t, i + t / 7) for i, own in enumerate(times) for t in own]
    return as_file(pd.DataFrame(rows, columns=["id", "t", "x"]))


@pytest.mark.parametrize(
    ("ends", "keys", "deaths"),
    [
        ((15, 48, 48, 48, 50.5, 50.5), {}, [15]),
        ((15, 45, 45, 48), {}, [15, 45, 45]),
        ((15, 48, *[51] * 5), {}, [15, 48]),
        ((15, 48, 51, 51), {"end": 48}, [15]),
        ((15, 48, 51, 51), {"end": 51}, [15, 48]),
    ],
)
def test_the_recording_ends_at_one_time_whatever_is_written_after_it(ends, keys, deaths):
    assert read_tracks_problem(ending(*ends), event="last_time", horizon=48, **keys).death_times.tolist() == deaths


def test_an_end_of_the_recording_that_is_in_doubt_is_asked_for():
    with pytest.raises(nsb.InputError, match="1 tracks end at the regular output of 48 and 2 just after.*problem.end"):
        read_tracks_problem(ending(15, 48, 51, 51), event="last_time")


@pytest.mark.parametrize("values", ["stranded", 1])
def test_a_status_is_read_by_its_flags_meanings_or_values(tmp_path, values):
    path = saved(opendrift(), tmp_path / "run.nc", encoding={"status": {"dtype": "int32", "_FillValue": -1}})
    data = read_tracks_problem(path, event="status", death_values=values)
    assert (data.death_times.tolist(), data.censored.tolist()) == ([0.25], [0.75, 0.5])


def test_an_open_dataset_is_read_with_its_depth_if_that_varies():
    data = xr.decode_cf(parcels()).assign(z=lambda each: each.lon * 2)
    problem = nsb.Problem.from_tracks(data, nsb.Prior(1.0, 1.0), horizon=0.6)
    assert problem.columns == ("lon", "lat", "z") and problem.killed_mass == pytest.approx(2 / 3)
    assert nsb.Problem.from_tracks(data, nsb.Prior(1.0, 1.0), columns=["age"]).columns == ("age",)


@pytest.mark.parametrize(("suffix", "module"), [("nc", "xarray"), ("nc", "netCDF4"), ("zarr", "zarr")])
def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch, suffix, module):
    path = saved(parcels(), tmp_path / f"run.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(nsb.InputError, match=rf"needs {module}.*pip install '\.\[xarray\]'"):
        read_tracks_problem(path)


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (ragged().assign(count=("traj", [4, 2, 9], {"sample_dimension": "obs"})), {}, "ragged array of 9.*sums to 15"),
        (parcels("moons since 2020-01-01"), {}, "the units 'moons since 2020-01-01', which are no CF units"),
        (parcels(), {"event": "last_time", "end": "2021-01-01"}, "problem.end must be a time of the dataset"),
        (opendrift().fillna(7), {"event": "status", "death_values": 1}, "'7' may mean neither"),
        (parcels().rename(lon="a", lat="b"), {}, "set problem.columns"),
        (parcels(), {"columns": ["lon", "salt"]}, "no column 'salt'"),
        (parcels() * np.nan, {}, "only fill values"),
    ],
)
def test_other_contents_are_refused_with_their_cause(data, keys, message):
    with pytest.raises(nsb.InputError, match=message):
        read_tracks_problem(data, **keys)


def test_damaged_misplaced_large_and_pickled_files_are_refused(tmp_path, monkeypatch):
    path, store = saved(parcels(), tmp_path / "run.nc"), saved(parcels(), tmp_path / "run.zarr", zarr_format=2)
    with pytest.raises(nsb.InputError, match="problem=tracks"):
        read_table_problem(path, killed_mass=0.5, horizon=1)
    (cut := tmp_path / "cut.nc").write_bytes(path.read_bytes()[:500])
    with pytest.raises(nsb.InputError, match="cut.nc.* cannot be read"):
        read_tracks_problem(cut)
    metadata = store / "lon" / ".zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(nsb.InputError, match="is pickled"):
        read_tracks_problem(store)
    monkeypatch.setattr(limits, "ROWS", 11)
    with pytest.raises(nsb.InputError, match="rows"):
        read_tracks_problem(path)
