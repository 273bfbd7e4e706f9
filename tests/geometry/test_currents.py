"""Velocities from xarray, in a problem's own units."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray

import nsb

LON, LAT = np.linspace(10, 14, 5), np.linspace(62, 58, 5)
X = torch.tensor([[11.3, 60.0], [12.9, 59.0]]).double()
PER_DAY = 86_400 / 111_195 / torch.stack([X[:, 1].deg2rad().cos(), torch.ones(2)], 1)  # degrees, at 1 m/s


def currents(units="m s-1", **more):
    u = xarray.DataArray(np.tile(LON, (5, 1)), {"lat": LAT, "lon": LON}, attrs={"units": units} if units else {})
    return xarray.Dataset({"u": u, "v": u.copy(data=np.full((5, 5), 2.0))}).expand_dims(more)


def drift(data, t=0.0, clock=None, horizon=1, columns=("lon", "lat"), **options):
    prior = nsb.Prior(1.0, 1.0, nsb.GridDrift(data, **options))
    problem = nsb.Problem(prior, X, horizon=horizon, killed_mass=0.5, clock=clock, columns=columns)
    return problem.prior.drift_at(torch.full((2,), t), X if columns[0] == "lon" else X.flip(1))


WANTED = torch.column_stack([X[:, 0], torch.full((2,), 2.0)])


@pytest.mark.parametrize(
    ("units", "factor"),
    [
        ("m s-1", PER_DAY),
        ("m/s", PER_DAY),
        ("meter second-1", PER_DAY),
        ("m s**-1", PER_DAY),
        ("cm/s", PER_DAY / 100),
        ("knots", PER_DAY * 1852 / 3600),
        ("degrees/day", 1),
        (None, 1),
    ],
)
def test_velocities_become_degrees_a_day(units, factor):
    assert drift(currents(units)) == pytest.approx(WANTED * factor, rel=1e-5)


def test_the_unit_of_time_and_the_order_of_the_columns_are_the_problems(tmp_path):
    currents(depth=[0.5]).to_netcdf(tmp_path / "sea.nc")
    hourly = WANTED * PER_DAY / 24
    assert drift(tmp_path / "sea.nc", clock=nsb.Clock(unit="hours")) == pytest.approx(hourly, rel=1e-5)
    assert drift(currents(), time_unit="h", columns=("lat", "lon")) == pytest.approx(hourly.flip(1), rel=1e-5)


def test_a_projected_grid_keeps_its_own_unit_of_length():
    data = currents().rename(lon="x", lat="y")
    data.x.attrs["units"] = data.y.attrs["units"] = "km"
    assert nsb.GridDrift(data)(torch.zeros(2), X) == pytest.approx(WANTED * 86.4, rel=1e-5)


def test_time_counts_from_the_clocks_date_or_from_the_stated_start():
    days = pd.date_range("2024-03-01", periods=4)
    data = currents(None, time=days) * xarray.DataArray([1, 2, 3, 4], {"time": days})
    assert drift(data, 0.5) == pytest.approx(1.5 * WANTED)
    assert drift(data, 12.0, nsb.Clock(unit="hours", date="2024-03-02"), 24) == pytest.approx(2.5 * WANTED)
    assert drift(data, 0.25, start="2024-03-03") == pytest.approx(3.25 * WANTED)
    with pytest.raises(nsb.InputError, match="cover the times from -2 to 1, but the problem runs from 0 to 5"):
        drift(data, horizon=5, start="2024-03-03")


def test_missing_values_are_the_land_and_do_not_slow_the_water():
    sea = nsb.GridDrift(currents(None).where(lambda data: data.lon < 13))
    x = torch.tensor([[12.4, 60.0]], dtype=torch.float64)
    assert float(sea.coast().distance(0, x)) == pytest.approx(0.1)
    assert sea(torch.zeros(1), x).tolist() == [pytest.approx([12, 2])]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: drift(currents("furlongs")), "'furlongs', which are no speed"),
        (lambda: drift(currents(depth=[0, 5])), r"also varies along depth; .*isel\(depth=0\)"),
        (lambda: drift(currents().rename(u="east")), "state u"),
        (lambda: drift(currents().rename(lon="x", lat="y")), "'x' has no units of length"),
        (lambda: drift(currents(), clock=nsb.Clock(unit="hours"), time_unit="days"), "times are in hours"),
        (lambda: drift(currents().drop_vars("lon")), "needs coordinates"),
        (lambda: nsb.GridDrift(currents()).coast(), "no coast"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(nsb.InputError, match=message):
        make()
