"""NetCDF and Zarr tracks, in the layouts of OceanParcels and OpenDrift."""

import json
import sys

import numpy as np
import pytest
import xarray as xr

import nsb
from nsb._data import read_table_problem, read_tracks_problem
from nsb._data.files import limits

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
    ],
    ids=["zarr 2", "durations", "calendar", "transposed", "packed", "undeclared fill", "Parcels 2", "OpenDrift"],
)
def test_each_layout_gives_the_same_tracks(tmp_path, data, suffix, settings):
    found = read_tracks_problem(saved(data, tmp_path / f"run.{suffix}", **settings), time_unit="hours")
    assert found.columns == ("lon", "lat") and found.starts.tolist() == [[1, 41], [4, 44], [7, 47]]
    assert found.death_times.tolist() == [18, 6, 12] and found.death_places[:, 0].tolist() == [3, 4.5, 8.5]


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
    with pytest.raises(nsb.InputError, match=rf"needs {module}.*nsb\[xarray\]"):
        read_tracks_problem(path)


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (parcels().isel(trajectory=0), {}, "no variable has two dimensions"),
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
