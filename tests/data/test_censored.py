"""Lives that leave view are no deaths, in tables and tracks. lifelines gives the curves to match."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

import nsb
from benchmarks.censored import kaplan_meier, liver_problem
from nsb._data import STORMS, TYPHOONS, auto_killing, auto_sigma, read_table_problem, read_tracks_problem
from nsb._data.files.frames import as_file
from nsb._verdict import midlife

PRIOR = nsb.Prior(1.0, 1.0)
LIVER = Path(os.environ.get("NSB_LIVER", "liver.csv"))

STARTS = pd.DataFrame({"x": [0.0, 0.5, 1.5, 2.5]})
# By Kaplan–Meier 3/4 live past time 1, and 3/8 past time 3.
ROWS = pd.DataFrame({"t": [1.0, 2.0, 3.0, 4.0], "x": [0.5, None, 1.5, None], "fate": ["dead", "lost", "dead", "alive"]})
TRACKS = pd.DataFrame(
    {
        "id": list("aabbccdd"),
        "t": [5.0, 6.0, 0.0, 2.0, 1.0, 4.0, 2.0, 6.0],
        "x": [0.0, 0.5, 0.5, 2.5, 1.5, 4.5, 2.5, 6.5],
        "fate": ROWS.fate.repeat(2).tolist(),
    }
)
DEAD = {"event": "fate", "death_values": "dead"}


def table(deaths=ROWS, starts=STARTS, **keys):
    return read_table_problem(as_file(starts), as_file(deaths), **keys)


def tracks(frame=TRACKS, **keys):
    return read_tracks_problem(as_file(frame), **keys)


def warnings_of(dataset):
    return " ".join(line for line in dataset.summary if line.startswith("Warning"))


def survival(problem, times):
    deaths = problem.deaths
    weights = np.ones(len(deaths.rows)) if deaths.weights is None else deaths.weights.numpy()
    return 1 - problem.killed_mass * (deaths.rows[:, 0].numpy() <= np.c_[times]) @ weights / weights.sum()


def cohort(n=2000):
    """Lives of rate 1/2, lost at rate 1/2, with many ties. Each moves at a speed of 1."""
    death, lost = np.ceil(np.random.default_rng(0).exponential(2, (2, n)) * 64) / 64
    return pd.DataFrame({"t": np.minimum(death, lost), "x": np.minimum(death, lost), "dead": death <= lost})


def as_tracks(lives):
    ends = lives.assign(id=lives.index)
    return pd.concat([ends.assign(t=0.0, x=0.0), ends.assign(t=ends.t / 2, x=ends.x / 2), ends])


@pytest.mark.skipif(not LIVER.is_file(), reason="NSB_LIVER must name the file that benchmarks/censored.py describes")
@pytest.mark.filterwarnings("ignore:only .* lives are in view")
@pytest.mark.parametrize("horizon", [None, 10])
def test_the_liver_patients_survive_as_by_lifelines(horizon):
    problem = liver_problem(LIVER, horizon=horizon)
    times = np.linspace(0, problem.horizon, 1000)
    assert survival(problem, times) == pytest.approx(kaplan_meier(LIVER).predict(times).to_numpy(), abs=1e-6)


@pytest.mark.parametrize("form", ["table", "weighted table", "tracks", "event times", "holdout"])
def test_a_cohort_survives_as_by_lifelines(form):
    lives, keys = cohort(), {"event": "dead", "horizon": 3}
    if form == "table":
        data = table(lives, lives[["x"]] * 0, **keys)
    elif form == "weighted table":
        data = table(lives.value_counts().reset_index(), lives[["x"]] * 0, weight="count", **keys)
    elif form == "event times":
        rows = as_tracks(lives.assign(until=lives.t + 7))[: 2 * len(lives)]
        data = tracks(rows.assign(t=rows.t + 7), event_time="until", **keys)
    else:
        data = tracks(as_tracks(lives), holdout=0.5 * (form == "holdout"), **keys)
    problem, times = data.problem(PRIOR), np.linspace(0, 3, 100)
    lives = lives.drop(list(map(int, problem.held_out)))
    wanted = KaplanMeierFitter().fit(lives.t, lives.dead).predict(times).to_numpy()
    assert survival(problem, times) == pytest.approx(wanted, abs=1e-6)
    assert data.killed_mass == pytest.approx(1 - wanted[-1]) and data.columns == ("x",)
    assert auto_killing(data)[0] == pytest.approx((lives.dead & (lives.t <= 3)).sum() / lives.t.clip(upper=3).sum())


def test_the_default_horizon_is_where_a_tenth_of_the_living_are_still_in_view():
    lives = cohort()
    for data in table(lives, lives[["x"]], event="dead"), tracks(as_tracks(lives), event="dead"):
        assert data.horizon == pytest.approx(2 * np.log(10), abs=0.6)  # 20 lives are left by then
        assert data.horizon < lives.t[lives.dead].max() - 1


def test_the_automatic_noise_weighs_late_deaths_up():
    lives, keys = cohort(20_000), {"horizon": 3}
    whole = pd.DataFrame({"t": np.random.default_rng(1).exponential(2, 20_000)}).assign(x=lambda f: f.t)
    found, wanted = table(lives, lives[["x"]] * 0, event="dead", **keys), table(whole, whole[["x"]] * 0, **keys)
    assert auto_sigma(found)[0] == pytest.approx(auto_sigma(wanted)[0], rel=0.03)  # unweighted, it is 9% too low


def test_the_mid_life_score_compares_with_the_tracks_in_view(monkeypatch):
    data = tracks(as_tracks(cohort(300)), event="dead", horizon=4, holdout=0.3)
    monkeypatch.setattr(midlife, "sample_size", lambda dim: 50)
    monkeypatch.setattr(midlife, "bridge_living", lambda _, times, n: [np.full((n, 1), t) for t in times])
    score = midlife.midlife_score(type("Exact", (), {"dim": 1, "prior": PRIOR, "steps": 8}), data)
    assert [score["energy_distance"], score["held_out_energy_distance"]] == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("fates", "values"),
    [
        ([1, 0, 1, 0], None),
        ([True, False, True, False], None),
        (["TRUE", "false", "1.0", "0"], True),
        ([2, 1, 2, 1], 2),
        ([" Dead", "fled", "eaten", "lost"], ["dead", "eaten"]),
        (["eaten", None, "eaten", None], "eaten"),
        ([1, -1, 1, -1], 1),
    ],
)
def test_events_may_be_spelled_in_many_ways(fates, values):
    keys = {"event": "FATE", "death_values": values, "horizon": 4}
    for data in table(ROWS.assign(fate=fates), **keys), tracks(TRACKS.assign(fate=np.repeat(fates, 2)), **keys):
        assert data.problem(PRIOR).killed_mass == pytest.approx(5 / 8)
        assert data.censored.tolist() == [2, 4] and data.columns == ("x",) and not warnings_of(data)


@pytest.mark.parametrize("read", [table, tracks])
@pytest.mark.parametrize("label", ["died", "dead (found)", "deceased", "unknown", "-999", None, "-2147483648"])
def test_a_doubtful_value_is_censored_only_once_it_is_listed(read, label):
    fates = ["dead", label, "dead", "not dead"]
    frame = ROWS.assign(fate=fates) if read is table else TRACKS.assign(fate=np.repeat(fates, 2))
    with pytest.raises(nsb.InputError, match="column 'fate'.*problem.censored_values"):
        read(frame, **DEAD)
    assert read(frame, **DEAD, censored_values=[label or "NA", "not dead"], horizon=4).killed_mass == 5 / 8


def entering(n=400):
    """A third are in view from the start. The others enter later, if they still live. Times tie."""
    rng = np.random.default_rng(0)
    death, stay, entry = np.ceil(rng.exponential([[2], [3], [1]], (3, n)) * 4) / 4
    entry *= rng.random(n) > 1 / 3
    lives = {"t": np.minimum(death, entry + stay), "x": death, "dead": death <= entry + stay, "entry": entry}
    return pd.DataFrame(lives).assign(w=rng.integers(1, 4, n)).query("entry < t")


@pytest.mark.parametrize("form", ["arrays", "table", "dates", "no events", "snapshots"])
def test_lives_that_enter_late_survive_as_by_lifelines(form):
    lives, keys = entering(), {"event": "dead", "entry": "entry", "weight": "w", "horizon": 3}
    starts = pd.DataFrame({"x": np.linspace(0, 1, 2000)})
    if form == "arrays":
        died, lost = lives[lives.dead], lives[~lives.dead]
        more = {"censored": lost.t, "censored_weights": lost.w, "entry": died.entry, "censored_entry": lost.entry}
        problem = nsb.Problem(PRIOR, starts, nsb.Deaths(died.t, died.x, weights=died.w, **more), 3)
    elif form == "snapshots":
        cells, later = (
            {"t": [10, 10, 13, 13], "x": [0.1, 0.5, 0.3, 0.9]},
            {"t": lives.t + 10, "entry": lives.entry + 10},
        )
        problem = nsb.Problem.from_snapshots(cells, deaths=lives.assign(**later), **keys | {"horizon": 13})
    elif form == "dates":
        dated = {name: pd.Timestamp("2024-03-01") + pd.to_timedelta(lives[name], "D") for name in ("t", "entry")}
        keys |= {"origin": "2024-03-01", "horizon": "2024-03-04"}
        problem = nsb.Problem.from_tables(starts, lives.assign(**dated), **keys)
    else:
        lives, keys = (lives, keys) if form == "table" else (lives.assign(dead=True), keys | {"event": "none"})
        problem = table(lives, starts, **keys).problem(PRIOR)
    times = np.arange(13) / 4
    wanted = KaplanMeierFitter().fit(lives.t, lives.dead, entry=lives.entry, weights=lives.w).predict(times)
    assert survival(problem, times) == pytest.approx(wanted.to_numpy(), abs=1e-9)


def test_what_late_entries_leave_unknown_is_said():
    assert "set problem.entry=entry" in warnings_of(table(entering(), event="dead"))
    late = table(ROWS.assign(entry=0.5), entry="entry", horizon=4, **DEAD)
    assert late.killed_mass == pytest.approx(5 / 8) and "nobody is in view for a time before 0.5" in warnings_of(late)
    with pytest.raises(nsb.InputError, match="every life in view has died by 1, yet others enter later"):
        table(ROWS.assign(entry=[0, 1.5, 1.5, 1.5]), entry="entry", **DEAD)
    with pytest.raises(nsb.InputError, match="row 2, column 'entry': '3.0' is not before the end of its life"):
        table(ROWS.assign(entry=[0, 0, 3.0, 0]), entry="entry", **DEAD)
    with pytest.raises(nsb.InputError, match="entry and censored_entry go together"):
        nsb.Deaths([1.0], [0.0], censored=[2.0], entry=[0.5])


def test_a_killed_mass_that_hangs_on_a_handful_comes_with_its_error_and_a_safe_horizon():
    lives = cohort(300)
    said = warnings_of(table(lives, lives[["x"]], event="dead", horizon=4))
    error, safe = map(
        float, re.search(r"± ([\d.]+), hangs on a handful; a safe problem.horizon is (.*)\.", said).groups()
    )
    assert 0.02 < error < 0.1 and (lives.t > safe).sum() < 20 <= (lives.t >= safe).sum()
    assert not warnings_of(table(lives, lives[["x"]], event="dead", horizon=safe))


def test_the_killed_mass_never_jumps_silently_past_the_last_life_in_view():
    starts = pd.concat([STARTS] * 10)
    with pytest.raises(nsb.InputError, match="set problem.horizon to 4, where the killed mass is 0.625 ± 0.29"):
        table(ROWS, starts, horizon=4.001, **DEAD)
    assert "where the killed mass is 0.625" in warnings_of(table(ROWS, starts, horizon=6, **DEAD))


def test_a_track_whose_state_turns_to_dead_dies_at_that_row():
    states = TRACKS.assign(fate=["alive", "dead", "alive", "alive", "alive", "dead", "alive", "alive"])
    data = tracks(pd.concat([states, states[1:2].assign(t=7.0, x=9.0)]), **DEAD)
    assert (data.death_times.tolist(), data.death_places.tolist()) == ([1, 3], [[0.5], [4.5]])


def test_an_event_may_be_dated_after_the_last_row():
    day = pd.Timestamp("2024-03-01") + pd.to_timedelta(TRACKS.t, unit="D")
    until = [None, "2024-03-08", None, None, "2024-03-05", "2024-03-05", None, "2024-03-09"]
    data = tracks(TRACKS.assign(t=day, until=until), event_time="until", survivors=True, horizon=5, **DEAD)
    assert (data.death_times.tolist(), data.censored.tolist(), data.survivors.tolist()) == ([2, 3], [2, 5], [[6.5]])


def test_only_the_tracks_in_view_at_the_horizon_are_survivors():
    data = tracks(horizon=2.5, survivors=True, **DEAD)
    assert data.survivors.tolist() == [[4], [5]] and data.problem(PRIOR).killed_mass == pytest.approx(1 / 4)


@pytest.mark.parametrize("read", [table, tracks])
def test_lives_may_all_be_censored_or_none(read):
    assert read(horizon=0.5, **DEAD).problem(PRIOR).killed_mass == 0
    frame = ROWS.fillna(1.0) if read is table else TRACKS
    assert read(frame.assign(fate=1), event="fate").problem(PRIOR).killed_mass == 1


def test_starts_without_a_row_survive_unless_the_table_lists_survivors():
    starts = pd.concat([STARTS, STARTS])
    assert table(ROWS[:3], starts, horizon=4, **DEAD).problem(PRIOR).killed_mass == pytest.approx(1 - 7 / 8 * 5 / 6)
    listed = table(ROWS, starts, horizon=4, **DEAD)
    assert listed.problem(PRIOR).killed_mass == pytest.approx(5 / 8) and "8 starts but 4" in warnings_of(listed)


def test_tracks_that_run_to_the_last_time_are_probably_censored():
    film = TRACKS.drop(columns="fate")
    assert "2 of 4 tracks end at the last time in the file and are probably censored" in warnings_of(tracks(film))
    assert "set problem.event=last_time" in warnings_of(tracks(film))
    assert tracks(film, event="last_time").censored.tolist() == [1, 4]
    assert not warnings_of(tracks(film, event="last_time")) + warnings_of(tracks(film, event="none"))


@pytest.mark.parametrize("file", [STORMS, TYPHOONS], ids=["storms", "typhoons"])
def test_the_shipped_tracks_raise_no_alarm(file):
    assert not warnings_of(read_tracks_problem(file, "storm", "day", ["lon", "lat"]))


@pytest.mark.parametrize(
    ("name", "values"),
    [("status", [2, 1, 2, 1]), ("isDead", [True, False] * 2), ("E", [1, 0, 1, 0]), ("remark", ["dead", "lost"] * 2)],
)
def test_a_column_that_looks_like_an_event_is_never_passed_over_without_a_word(name, values):
    rows, film = ROWS.fillna(1.0).drop(columns="fate"), TRACKS.drop(columns="fate")
    rows, film = rows.assign(**{name: values}), film.assign(**{name: np.repeat(values, 2)})
    for data in table(rows), tracks(film), tracks(film, columns=["x"], event="last_time"):
        use = "is used as a coordinate" if name in data.columns else "is not used"
        assert re.search(rf"column '{name}' \(.*\) looks like an event flag, but {use}", warnings_of(data))
    assert not warnings_of(table(rows, event="none"))


def test_a_column_that_looks_like_the_time_of_an_event_is_pointed_out():
    lives = cohort(20)
    rows = as_tracks(lives.assign(age=lives.t + 50, until=lives.t + 0.25))
    assert "set problem.event_time=until" in warnings_of(tracks(rows, event="dead"))
    assert "event_time" not in warnings_of(tracks(rows.drop(columns="until"), event="dead"))


@pytest.mark.parametrize(
    ("read", "frame", "keys", "message"),
    [
        (table, ROWS, {"event": "fate"}, "holds alive, dead, lost; set problem.death_values"),
        (table, ROWS, {"death_values": "dead"}, "needs problem.event"),
        (table, ROWS, DEAD | {"event": "state"}, r"no column 'state' \(problem.event\)"),
        (table, ROWS, DEAD | {"killed_mass": 0.5}, "leave out problem.killed_mass"),
        (table, ROWS, DEAD | {"time": "none"}, "needs problem.deaths with their times"),
        (table, ROWS, DEAD | {"horizon": 9}, "nobody is in view after 4.* problem.horizon to at most 4"),
        (table, ROWS, DEAD | {"death_values": ["dead", "lost"], "missing": []}, "1 deaths have no place"),
        (table, ROWS.assign(fate=[1, None, 1, 0]), {"event": "fate"}, "column 'fate': the value is missing"),
        (table, ROWS.assign(censored=[0, 1, 0, 1]), {"event": "censored"}, "1 may mean alive"),
        (tracks, TRACKS, DEAD | {"death_values": "died"}, r"but problem.death_values is \['died'\]"),
        (tracks, TRACKS, {"event": "last_time", "killed_mass": 0.5}, "leave out problem.killed_mass"),
        (tracks, TRACKS, {"event_time": "t"}, "needs problem.event"),
        (tracks, TRACKS.assign(fate=["dead", "alive"] * 4), DEAD, r"\(track a\): the track lives on"),
        (tracks, TRACKS.assign(until=5.5), DEAD | {"event_time": "until"}, "is before the last row of its track"),
        (tracks, TRACKS.assign(fate=[0, 1] * 4, x=[0, None, *range(6)]), {"event": "fate"}, "a row that is skipped"),
    ],
)
def test_mistakes_are_refused_with_their_cause(read, frame, keys, message):
    with pytest.raises(nsb.InputError, match=message):
        read(frame, **keys)
