"""Snapshots that have only some coordinates, at which the legs no longer separate."""

import numpy as np
import pandas as pd
import pytest
import torch

import nsb
from nsb._fitting.solver import Solver
from nsb._samples.arrivals import joined
from nsb._verdict.seams import seam_gaps
from tests.commands import TINY as TINY_KEYS
from tests.commands import train, trained

TINY = {"rounds": 2, "paths": 64, "batch": 64, "steps": 6, "updates": 2, "source_updates": 2, "width": 8}


def crossed(n, prior=None, **more):
    """x is seen at ½ and y at 1. With g = exp x and φ(T) = exp y, the control is (1, 1) until ½, and then (0, 1)."""
    rng = np.random.default_rng(0)
    snapshots = {0.5: rng.normal(0.5, 0.75**0.5, n), 1: rng.normal(1, 1.25**0.5, n)}
    starts = pd.DataFrame(rng.normal(0, 0.5, (n, 2)), columns=["x", "y"])
    options = {"snapshots": snapshots, "snapshot_coordinates": {0.5: ["x"], 1: [1]}} | more
    return nsb.Problem(prior or nsb.Prior(1.0), starts, **options)


def test_a_coordinate_that_is_free_at_a_snapshot_is_steered_through_it_towards_the_later_data(tmp_path):
    trained(crossed(8000), rounds=23, paths=384, steps=6, width=16, updates=8, source_updates=8).save(tmp_path)
    bridge = nsb.load(tmp_path)
    paths = bridge.sample(4000, [0.25, 0.75])
    for t, x, exact in zip((0.25, 0.75), paths.positions, ([1, 1], [0, 1]), strict=True):
        assert (bridge.control(t, x) - torch.tensor(exact)).square().mean(0).sqrt().max() < 0.2


def test_the_verdict_counts_legs_that_do_not_fit_together():
    """If the later leg's log φ(0, ·) is y, of which the earlier one knows nothing, the gap is ½ Var y = ⅜."""
    solver = Solver(crossed(200), **TINY)
    earlier, later = legs = solver.state.legs
    later.log_phi = lambda t, x: later.dynamics.units.outward(x)[:, 1].float()
    (gaps,) = seam_gaps(joined(solver.scaled, legs, 6, 4000), legs)
    assert earlier.seam is not None and float(gaps.mean()) == pytest.approx(0.375, rel=0.2)


def test_seams_go_with_births_and_walls():
    prior = nsb.Prior(1.0, 0.2, walls=[nsb.Wall.plane([1, 0], -5)], births=0.5)
    bridge = trained(crossed(80, prior, alive={0.5: 1.2, 1: 1.5}), **TINY)
    assert bridge.population([0.5, 1], n=1000).tolist() == pytest.approx([1.2, 1.5], rel=0.25)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"snapshot_coordinates": {0.7: [0]}}, "time 0.7, at which there is no snapshot"),
        ({"snapshot_coordinates": ["z"]}, "must be one of"),
        ({"snapshot_coordinates": {0.5: [0]}}, "survivors have dimension 1"),
        ({"snapshots": None, "killed_mass": 0}, "there are no snapshots"),
    ],
)
def test_faults_are_named(options, cause):
    with pytest.raises(nsb.InputError, match=cause):
        crossed(20, **options)


def course():
    rows = np.random.default_rng(0).normal(size=(180, 2))
    frame = pd.DataFrame({"t": np.repeat([0, 1, 2], 60), "x": rows[:, 0], "y": rows[:, 1]})
    frame.loc[frame.t == 1, "y"] = np.nan
    return frame


def test_a_table_leaves_free_only_what_a_whole_snapshot_lacks():
    frame = course()
    problem = nsb.Problem.from_snapshots(frame, free=True)
    np.testing.assert_array_equal(problem.snapshots[1].rows, frame[frame.t == 1][["x", "y"]])
    assert "The snapshot at 1 lacks y, which the bridge leaves free there." in problem.notes
    for table, options, cause in (
        (frame, {}, "row 60.* is missing"),
        (frame.assign(x=frame.x.mask(frame.index == 70)), {"free": True}, "row 70.* is missing"),
        (frame.assign(x=frame.x.mask(frame.t == 0)), {"free": True}, "first snapshot lacks x"),
        (frame.assign(x=frame.x.mask(frame.t == 1)), {"free": True}, "at least one"),
        (frame, {"free": True, "prior": "validated"}, "whole"),
    ):
        with pytest.raises(nsb.InputError, match=cause):
            nsb.Problem.from_snapshots(table, **options)


def test_the_command_trains_draws_and_resumes_with_replicates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    course().to_csv("course.csv", index=False)
    keys = "problem=snapshots", "problem.file=course.csv", "problem.free=true", *TINY_KEYS, "rounds=2", "logger=none"
    result = train(*keys, "out=run", "figures=true")
    assert result.status == 0 and "could not" not in result.err, result.err
    assert train(*keys, "out=run", "resume=true", "replicates=1").status == 0
    assert len(nsb.load("run").replicates) == 1
