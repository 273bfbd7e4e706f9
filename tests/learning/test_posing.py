"""From a user's frame to a problem."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

import nsb
from tests.learning.known import HORIZON, known_tracks, values

FRAME = pd.DataFrame(
    {"tag": list("aabbbcc"), "day": [3, 4, 0, 1, 9, 2, 4], "x": [0.0, 1, 2, 3, 11, 4, 5], "y": [5.0, 4, 3, 2, 2, 1, 0]}
)
FORMS = {
    "frame": FRAME,
    "columns": FRAME.to_dict("list"),
    "arrow": pa.Table.from_pandas(FRAME),
    "shuffled": FRAME.sample(frac=1, random_state=0),
    "indexed": FRAME.set_index(["tag", "day"]),
    "dated": FRAME.assign(day=pd.Timestamp("2020-02-27", tz="Asia/Tokyo") + pd.to_timedelta(FRAME.day, "D")),
    "nullable": pd.concat([FRAME, pd.DataFrame({"tag": ["c"], "day": [5]})]).convert_dtypes(),
    "categorical": FRAME.astype({"tag": "category", "x": "float32", "y": object}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_in_any_form_gives_the_problem(form):
    problem = nsb.Problem.from_tracks(FORMS[form], id="tag", time="day", horizon=5, survivors=True)
    assert (problem.columns, problem.killed_mass) == (("x", "y"), pytest.approx(2 / 3))
    assert sorted(problem.starts.rows.tolist()) == [[0, 5], [2, 3], [4, 1]]
    assert sorted(problem.deaths.rows.tolist()) == [[1, 1, 4], [2, 5, 0]]
    assert problem.survivors.rows.tolist() == [[7, 2]]
    assert problem.prior.killing == pytest.approx(2 / 8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frame": np.zeros((4, 3))}, "frame must be a data frame.*ndarray"),
        ({"frame": FRAME[:0]}, r"shape \(0, 4\)"),
        ({"frame": {"tag": [1, 2], "day": [0]}}, "cannot be read as a table"),
        ({"frame": FRAME.assign(x=[0, 1, 2, "?x", 4, 5, 6]), "columns": ["x"]}, "the frame, row 3, column 'x'"),
        ({"prior": "learnt"}, "prior must be an nsb.Prior, 'auto' or 'learned'"),
        ({"hold_out": 0.2}, "no argument 'hold_out'; it takes .*holdout"),
        ({"holdout": 2}, "^holdout must be at least 0"),
        ({"id": "storm"}, "storm"),
    ],
)
def test_bad_input_is_refused_by_its_python_name(changes, message):
    with pytest.raises(nsb.InputError, match=message) as caught:
        nsb.Problem.from_tracks(**{"frame": FRAME, "id": "tag", "time": "day"} | changes)
    assert "problem." not in str(caught.value)


def test_a_readers_warning_is_raised_where_the_user_called():
    with pytest.warns(UserWarning, match="no track ends by the horizon") as caught:
        nsb.Problem.from_tracks(FRAME, id="tag", time="day", horizon=0.5, killed_mass=0.2)
    assert caught[0].filename == __file__


def test_held_out_tracks_are_never_seen(hasty):
    frame, options = known_tracks(2, 40), {"horizon": HORIZON, "holdout": 0.25, "seed": 3}
    problem = nsb.Problem.from_tracks(frame, "learned", **options)
    held = frame.id.astype(str).isin(problem.held_out)
    assert frame.id[held].nunique() == 10

    def is_the_same(changed):
        prior = nsb.Prior.from_tracks(frame.assign(x1=frame.x1.mask(changed, -frame.x1)), **options)
        return all(map(torch.equal, values(prior, frame), values(problem.prior, frame)))

    assert is_the_same(held) and not is_the_same(~held)


def test_a_prior_is_held_to_the_columns_and_the_region_of_its_tracks(hasty):
    frame = known_tracks(2, 30)
    prior = nsb.Prior.from_tracks(frame, columns=["x2", "x1"], horizon=HORIZON)
    problem = nsb.Problem.from_tracks(frame, prior, horizon=HORIZON)
    assert problem.columns == ("x2", "x1") and "far outside" not in str(problem.notes)
    for columns in (["x1", "x2"], ["x2"]):
        with pytest.raises(nsb.InputError, match=r"learned on the columns \['x2', 'x1'\]"):
            nsb.Problem.from_tracks(frame, prior, columns=columns, horizon=HORIZON)
    moved = nsb.Problem.from_tracks(frame.assign(x1=frame.x1 + 360), prior, horizon=HORIZON)
    assert "100% of the starts lie far outside the prior's tracks in 'x1'" in str(moved.notes)


def test_the_learned_rate_yields_to_what_the_problem_says_of_deaths(hasty):
    frame = known_tracks(1, 30)
    assert nsb.Problem.from_tracks(frame, "learned", killed_mass=0, horizon=HORIZON).prior.killing == 0
    lasting = frame[frame.groupby("id").t.transform("max") > 1]
    with pytest.warns(UserWarning, match="no track ends"):
        problem = nsb.Problem.from_tracks(lasting, "learned", horizon=1, killed_mass=0.5)
    assert problem.prior.killing == pytest.approx(np.log(2))


def test_tables_and_snapshots_are_posed_from_frames_under_python_s_names():
    starts, deaths = FRAME[["x", "y"]], FRAME[["day", "y", "x"]][:3]
    problem = nsb.Problem.from_tables(starts, deaths, time="day", horizon=3.5, survivors=starts[:4])
    assert problem.deaths.rows.tolist() == [[3, 0, 5], [0, 2, 3]] and problem.killed_mass == pytest.approx(2 / 7)
    with pytest.raises(nsb.InputError, match=r"the deaths has no column 't' \(time\).*set time=none"):
        nsb.Problem.from_tables(starts, deaths)
    with pytest.raises(nsb.InputError, match="nothing says how many die; give alive or deaths"):
        nsb.Problem.from_snapshots(starts.assign(t=[0, 0, 0, 1, 1, 1, 1]), prior=nsb.Prior(1.0, 1.0))
