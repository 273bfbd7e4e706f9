"""The tracks reader, and the prior that is chosen from data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nsb import InputError, LinearDrift, Prior
from nsb._data import STORMS, auto_killing, auto_sigma, read_tracks_problem

TRACKS = pd.DataFrame(
    {"id": ["A", "A", "A", "b", "b", "c"], "t": [10, 12, 14, 0, 20, 5], "x": [0.0, 4.0, 2.0, 10.0, 30.0, 7.0]}
)
DATES = pd.Timestamp("2024-03-01") + pd.to_timedelta(TRACKS.t, unit="D")


@pytest.fixture
def read(tmp_path):
    def read(frame=TRACKS, suffix="csv", **settings):
        path = tmp_path / f"tracks.{suffix}"
        {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[suffix](path)
        return read_tracks_problem(path, **settings)

    return read


@pytest.mark.parametrize(
    ("times", "suffix"),
    [
        (TRACKS.t, "csv"),
        (TRACKS.t + 1e8, "parquet"),
        *((DATES, suffix) for suffix in ("csv", "xlsx", "parquet")),
        *((DATES - DATES.min(), suffix) for suffix in ("csv", "xlsx", "parquet")),
        (DATES.dt.date, "parquet"),
        (DATES.astype(str), "parquet"),
        (DATES.dt.tz_localize("UTC").dt.tz_convert("America/New_York"), "csv"),  # across a change of clocks
        *(
            (DATES.dt.strftime(form), "csv")
            for form in (
                "%d/%m/%Y",
                "%m/%d/%y %I:%M %p",
                "%d.%m.%Y %H:%M",
                "%d %b %Y",
                "%B %d, %Y",
                "%d-%b-%y",
                "%Y%m%d",
            )
        ),
    ],
)
def test_unsorted_tracks_give_their_endpoints_whatever_the_form_of_time(read, times, suffix):
    data = read(TRACKS.assign(t=times).iloc[[4, 2, 5, 0, 3, 1]], suffix, horizon=5, survivors=True)
    assert data.starts.tolist() == [[0], [10], [7]]
    assert (data.death_times.tolist(), data.death_places.tolist()) == ([4, 0], [[2], [7]])
    assert (data.survivors.tolist(), data.killed_mass) == ([[15]], 2 / 3)


def test_the_living_are_interpolated(read):
    data = read()
    assert (data.horizon, data.killed_mass) == (20, 1)
    assert [data.living(t)[:, 0].tolist() for t in (0, 1, 3, 4, 20)] == [[0, 10], [2, 11], [3, 13], [14], []]


def test_tied_times_are_averaged_in_any_order(read):
    tied = pd.DataFrame({"id": 1, "t": [0, 0, 1], "x": [1, 3, 5]})
    assert read(tied).starts.tolist() == read(tied[::-1]).starts.tolist() == [[2]]


def test_a_life_that_rounds_past_the_horizon_still_ends(read):
    assert read(pd.DataFrame({"id": 1, "t": [0.1, 0.4], "x": 0}), horizon=0.3).death_times.tolist() == [0.3]


def test_columns_without_a_header_go_by_number(tmp_path):
    (tmp_path / "bare.csv").write_text("a,1,2\na,3,4\n")
    data = read_tracks_problem(tmp_path / "bare.csv", id=1, time=2, columns=[3])
    assert (data.columns, data.starts.tolist(), data.death_times.tolist()) == (("x",), [[2]], [2])


def test_a_date_that_reads_two_ways_needs_a_format(read):
    frame = pd.DataFrame({"id": 1, "t": ["01/02/2024", "01/03/2024"], "x": 0})
    with pytest.raises(InputError, match="row 2, column 't': '01/02/2024' may have the day or the month first"):
        read(frame)
    assert [read(frame, date_format=form).horizon for form in ("%d/%m/%Y", "%m/%d/%Y")] == [29, 1]


@pytest.mark.parametrize(
    ("frame", "settings", "message"),
    [
        (TRACKS.assign(id=["a", None, *"abbc"]), {}, "row 3, column 'id': the value is missing"),
        (TRACKS.assign(id=["a", None, *"abbc"]), {"suffix": "parquet"}, "row 2, column 'id': the value is missing"),
        (TRACKS.assign(t=[*DATES[:5].astype(str), "today"]), {}, "row 7, column 't': 'today' is not a number or a"),
        (TRACKS.assign(t=["13/01/2024"] * 5 + ["01/13/2024"]), {}, "row 7, column 't'"),
        (TRACKS, {"id": "storm"}, "no column 'storm' .problem.id"),
        (TRACKS, {"columns": ["t"]}, "is used twice"),
        (TRACKS, {"id": "x", "columns": "id"}, "column 'id'"),
        (TRACKS.assign(id=range(6)), {}, "no track has rows at two times"),
        (TRACKS, {"survivors": True}, "no track .* outlasts the horizon 20"),
        (TRACKS, {"holdout": 1}, "problem.holdout must be at least 0 and below 1, but got 1"),
    ],
)
def test_a_fault_is_named(read, frame, settings, message):
    with pytest.raises(InputError, match=message):
        read(frame, **settings)


def test_the_storms_agree_with_pandas():
    storms = pd.read_csv(STORMS).groupby("storm")
    data = read_tracks_problem(STORMS, "storm", "day", ["lon", "lat"], horizon=16)
    np.testing.assert_array_equal(data.starts, storms.first()[["lon", "lat"]])
    np.testing.assert_array_equal(data.death_places, storms.last().query("day <= 16")[["lon", "lat"]])
    expected = [np.interp(4.1, each.day, each.lat) for _, each in storms if each.day.max() > 4.1]
    assert data.living(4.1)[:, 1] == pytest.approx(expected)
    assert round(data.problem(Prior(3, 0.06)).killed_mass, 3) == 0.965


def brownian(sigma, pull=0.0, n=400, steps=20):
    """Tracks of dX = -pull X dt + sigma dW on [0, 2], from the origin."""
    rng, dt, x = np.random.default_rng(0), 2 / steps, [np.zeros((n, len(sigma)))]
    for _ in range(steps):
        x.append(
            x[-1] * np.exp(-pull * dt) + np.sqrt(dt) * np.exp(-pull * dt / 2) * rng.normal(size=x[0].shape) * sigma
        )
    frame = pd.DataFrame(np.concatenate(x), columns=list("xyz")[: len(sigma)])
    return frame.assign(id=np.tile(np.arange(n), steps + 1), t=np.repeat(np.arange(steps + 1) * dt, n))


def test_held_out_tracks_leave_the_problem_but_not_the_living(read):
    frame = brownian([1.0], n=50, steps=2)
    first, again, other = (read(frame, holdout=0.2, seed=seed) for seed in (0, 0, 1))
    assert (len(first.starts), len(first.living(1)), len(first.living(1, held_out=True))) == (40, 50, 10)
    assert first.death_places.tolist() == first.tracks.ends[~first.held_out].tolist()
    assert first.held_out.tolist() == again.held_out.tolist() != other.held_out.tolist()


def test_auto_sigma_recovers_the_noise(read):
    # One bridge's mean square has a relative deviation of 0.89, so 400 give σ to 2.2%. The endpoints give 3.5%.
    data = read(brownian([0.5, 3.0]), "parquet")
    assert auto_sigma(data)[0] == pytest.approx([0.5, 3.0], rel=0.07)
    assert auto_sigma(replace(data, tracks=None))[0] == pytest.approx([0.5, 3.0], rel=0.11)
    pulled = read(brownian([2.0], pull=3.0), "parquet")
    assert auto_sigma(pulled, LinearDrift([[-3.0]]))[0] == pytest.approx([2.0], rel=0.07)
    assert auto_sigma(pulled)[0][0] < 1.8


@pytest.mark.parametrize("steps", [1, 5])  # with 1 there are only endpoints
def test_the_automatic_prior_follows_the_units_and_survives_a_constant_column(read, steps):
    frame = brownian([1.0, 2.0, 0.0], n=30, steps=steps)
    moved = frame.assign(t=frame.t * 365, **{name: frame[name] * 1000 + 1e8 for name in "xyz"})
    small, large = read(frame, "parquet"), read(moved, "parquet")
    sigma, why = auto_sigma(small)
    assert sigma[2] == pytest.approx(np.sqrt(sigma[0] * sigma[1])) and "never varies" in why
    assert auto_sigma(large)[0] == pytest.approx(np.array(sigma) * 1000 / np.sqrt(365))
    assert auto_killing(large)[0] == pytest.approx(auto_killing(small)[0] / 365)


def test_auto_killing_is_deaths_over_time_lived(read):
    data = read(horizon=5)
    assert auto_killing(data)[0] == pytest.approx(2 / (4 + 5 + 0))
    assert auto_killing(replace(data, death_times=np.empty(0)))[0] == pytest.approx(np.log(3) / 5)
    assert auto_killing(replace(data, killed_mass=0))[0] == 0
