"""NetCDF whose layout or attributes are not CF's plainest gives the same three tracks, or a question."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import nsb
from nsb._data import read_tracks_problem
from tests.data.test_censored import warnings_of
from tests.data.test_trajectories import HOURS, LON, opendrift, ragged, saved

UNITS = {"units": "hours since 2020-01-01"}
IN_TURN = HOURS + [[0], [100], [200]]  # the time rises from one track to the next too


def read(data, **keys):
    return read_tracks_problem(data, time_unit="hours", **keys)


def assert_the_three_tracks(data):
    assert data.starts == pytest.approx(np.array([[1, 41], [4, 44], [7, 47]]), abs=1e-5)
    assert data.death_times.tolist() == [18, 6, 12]
    assert data.death_places[:, 0] == pytest.approx([3, 4.5, 8.5], abs=1e-5)


def square(dims, hours=HOURS, lon=LON):
    return xr.Dataset({"time": (dims, hours, UNITS), "lon": (dims, lon), "lat": (dims, lon + 40)})


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "data",
    [
        square(("a", "b")),
        square(("a", "b"), HOURS + [[100], [0], [50]]),
        square(("a", "b"), IN_TURN),
        square(("Storm", "b"), IN_TURN),
        square(("buoy", "along_track")),
        square(("a", "b")).assign(time=("b", HOURS[0], UNITS)),
    ],
    ids=["one clock", "own clocks", "padding", "a name", "a misleading name", "one variable of time"],
)
def test_the_dimension_of_the_tracks_is_found_in_either_order(data, transposed):
    assert_the_three_tracks(read(data.transpose() if transposed else data))


@pytest.mark.parametrize("name", ["cell", "CELL"])
def test_a_dimension_in_doubt_is_asked_for_and_may_be_the_id(name):
    data = square(("k", "cell"), IN_TURN[:, :2].T, LON[:, :2].T)
    with pytest.raises(nsb.InputError, match="along 'k' or 'cell'; set problem.id"):
        read(data)
    assert read(data, id=name).death_times.tolist() == [6, 6, 6]


def flat(**variables):
    return ragged().drop_vars(["count", "name"]).assign(**variables)


OWNERS = np.isfinite(LON).nonzero()[0]


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        (flat(ID=("obs", OWNERS)), {}),
        (flat(Particle_ID=("obs", OWNERS)), {}),
        (flat(tag=("obs", OWNERS)), {"id": "TAG"}),
        (flat(tag=("obs", OWNERS, {"CF_role": "trajectory_id"})), {}),
        (flat(n=("animal", [4, 2, 3])), {}),
        (flat(n=("animal", [4, 2, 3], {"Sample_Dimension": "OBS"})), {"id": "Animal"}),
    ],
)
def test_an_id_is_found_in_any_letter_case(data, keys):
    found = read(data, **keys)
    assert_the_three_tracks(found)
    assert not warnings_of(found)


def by_output(counter="particle_count", label="id", **attributes):
    moments, owners = np.isfinite(LON.T).nonzero()
    rows = {"lon": ("data", LON[owners, moments]), "lat": ("data", LON[owners, moments] + 40), label: ("data", owners)}
    return xr.Dataset(rows | {counter: ("time", np.bincount(moments), attributes)}, {"time": ("time", HOURS[0], UNITS)})


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        (by_output(ragged_row_count="particles at each time"), {}),
        (by_output(label="pid").assign(release_time=("particle", [0, 0, 0], UNITS)), {"time": "time"}),
        (by_output("afloat", sample_dimension="data"), {}),
        (by_output("n", "number"), {"id": "number"}),
    ],
    ids=["PyGNOME", "LADiM", "declared", "other names"],
)
def test_rows_may_be_grouped_by_the_time_of_output(data, keys, tmp_path):
    assert_the_three_tracks(read(saved(data, tmp_path / "run.nc"), **keys))


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (by_output(label="number"), {}, r"grouped by 'time'.*set problem.id to one of .*'number'"),
        (by_output().drop_vars("particle_count"), {"time": "time"}, r"'time' along \['time'\].*counts the rows"),
        (square(("a", "b")), {"id": "storm"}, "no variable or dimension 'storm'.*'a', 'b'"),
    ],
)
def test_what_a_layout_leaves_open_is_named(data, keys, message):
    with pytest.raises(nsb.InputError, match=message):
        read(data, **keys)


def test_a_whole_file_is_not_one_track_without_a_word():
    data = flat(tag=("obs", OWNERS), time=("obs", IN_TURN[np.isfinite(LON)], UNITS))
    assert "read as one; if it holds several, set problem.id" in warnings_of(read(data, max_gap=500))


def packed(path, kind, padding=None, **attributes):
    """Positions under other names, whose padding is never written or is `padding` as stored."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("trajectory", 3)
        file.createDimension("obs", 4)
        time = file.createVariable("time", "f8", "obs")
        time.setncatts(UNITS)
        time[:] = HOURS[0]
        for name, units, values in (("p", "degree_east", LON), ("q", "degrees_N", LON + 40)):
            variable = file.createVariable(name, kind, ("trajectory", "obs"))
            variable.setncatts({"units": units} | attributes)
            for row, column in zip(*np.isfinite(LON).nonzero(), strict=True):
                variable[row, column] = values[row, column]
            variable.set_auto_maskandscale(False)
            for row, column in zip(*np.isnan(LON).nonzero(), strict=True) if padding is not None else ():
                variable[row, column] = padding
    return path


@pytest.mark.parametrize("opened", [None, {}, {"mask_and_scale": False}], ids=["file", "dataset", "raw dataset"])
@pytest.mark.parametrize(
    ("kind", "padding", "attributes"),
    [
        ("i2", None, {"scale_factor": 0.01}),
        ("i2", None, {"scale_factor": np.float32(0.01), "add_offset": np.float32(20)}),
        ("u2", None, {"scale_factor": 0.01}),
        ("i4", None, {"scale_factor": 1e-5, "missing_value": np.int32(-1)}),
        ("i2", 9100, {"scale_factor": 0.01, "valid_range": np.int16([-9000, 9000])}),
        ("i2", 9100, {"scale_factor": 0.01, "valid_range": [-90.0, 90.0]}),
        ("f4", -500, {"valid_min": np.float32(-180)}),
        ("f8", 500, {"valid_max": 360}),
    ],
)
def test_unwritten_and_invalid_cells_are_no_positions(kind, padding, attributes, opened, tmp_path):
    path = packed(tmp_path / "run.nc", kind, padding, **attributes)
    assert_the_three_tracks(read(path if opened is None else xr.load_dataset(path, **opened)))


def test_a_longitude_is_known_by_its_units():
    data = square(("traj", "obs"), lon=(LON + 358) % 360).rename(lon="p")
    data.p.attrs["units"] = "degree_E"
    assert np.ptp(read(data, columns=["p"]).tracks.positions) == 7.5


def flagged(values, meanings, name="status"):
    data = opendrift()
    data.status.attrs = {"flag_values": values, "flag_meanings": meanings}
    return data.rename(status=name)


@pytest.mark.parametrize(
    ("values", "meanings"),
    [
        ("2 0 1", "0: afloat, 1: ashore, 2: outside,"),
        ([], "0=afloat 1=ashore 2=outside"),
        ([0, 1, 2], "afloat, ashore, outside"),
        ("0b, 1b, 2b", "still afloat, ashore, off the map"),
        (np.int8([1, 2, 0]), ["ashore", "outside", "afloat"]),
        (np.float32([0, 1, 2]), b"afloat  ashore\noutside"),
    ],
)
def test_flag_meanings_may_be_spelled_in_many_ways(values, meanings):
    data = read(flagged(values, meanings), event="status", death_values="ashore")
    assert data.death_times.tolist() == [6] and data.reasons[0] == "status is ashore"


def test_meanings_that_do_not_fit_their_values_are_not_used():
    data = flagged([0, 1, 2], "afloat on land outside")
    with pytest.raises(nsb.InputError, match="holds 0, 1, 2, whose flag_meanings do not fit"):
        read(data, event="status", death_values="land")
    found = read(data, event="status", death_values=1)
    assert found.reasons[0] == "status is 1" and "only the numbers are read" in warnings_of(found)


def test_netcdf_s_enumerations_are_meanings(tmp_path):
    path = saved(opendrift().drop_vars("status"), tmp_path / "run.nc")
    with netCDF4.Dataset(path, "a") as file:
        kind = file.createEnumType(np.uint8, "fates", {"afloat": 0, "ashore": 1})
        file.createVariable("fate", kind, "trajectory")[:] = np.uint8([0, 1, 0])
    assert read(path, event="fate", death_values="ashore").death_times.tolist() == [6]


def test_a_flag_of_any_name_is_known_by_its_attributes():
    assert "'code' (afloat, ashore, outside) looks like an event flag" in warnings_of(
        read(flagged([0, 1, 2], "afloat ashore outside", "code"))
    )
    described = opendrift().rename(status="k")
    described.k.attrs = {"long_name": "particle status"}
    assert "'k' (0, 1, 2) looks like an event flag" in warnings_of(read(described))


@pytest.mark.parametrize(("name", "linked"), [("POSITION_QC", {}), ("grade", {"ancillary_variables": "grade"})])
def test_a_position_whose_quality_is_bad_is_skipped(name, linked):
    dims = "traj", "obs"
    data = square(dims, np.tile(HOURS[0], (3, 1)), np.nan_to_num(LON, nan=30))
    meanings = {"flag_values": [1, 2, 4], "flag_meanings": "good_data probably_good_data bad_data"}
    data[name] = dims, np.where(np.isnan(LON), 4, 1), meanings
    data["temperature_qc"] = dims, np.full(LON.shape, 4), meanings
    data.lon.attrs = linked
    assert_the_three_tracks(read(data))
