"""The benchmarks' own arithmetic: a wrong yardstick would mislead in silence."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from benchmarks import verdict
from benchmarks.ablations import SWITCHES, TRIED, WHOLE
from benchmarks.distance import energy_distance, noise_floor
from benchmarks.lightsb import LightSB, Tuning
from benchmarks.pages import DOCS
from benchmarks.results import studies
from benchmarks.shifted import SHIFTS
from benchmarks.tasks import pose


def test_the_energy_distance_and_its_floor():
    rng = np.random.default_rng(0)
    x, same, shifted = (torch.from_numpy(rng.normal(mean, 1, (n, 1))) for mean, n in [(0, 600), (0, 400), (0.5, 400)])
    # scipy counts each row's distance from itself, which adds E|X - X'| / n for each side.
    bias = 2 / math.sqrt(math.pi) * (1 / 600 + 1 / 400)
    expected = stats.energy_distance(x[:, 0], shifted[:, 0]) ** 2 - bias
    assert energy_distance(x, shifted) == pytest.approx(expected, abs=0.1 * bias)
    assert energy_distance(x, same) < noise_floor(x, same) < energy_distance(x, shifted)


def test_lightsb_with_the_exact_potential_is_the_exact_bridge():
    task = pose("entropic16_10", samples=20_000)
    case, model = task.case, LightSB(task.problem, Tuning(5, 128, 0.01))
    s = case.mode_variance / (case.mode_variance + case.epsilon)
    with torch.no_grad():  # The means are equally far from 0, so the weights stay equal.
        model.r.copy_((1 - s) * case.means)
        model.log_s.fill_(math.log(s))
    figures = task.score(model)
    assert figures["path error"] < 1e-8  # single precision, squared
    assert abs(figures["excess"]) < 0.07  # three deviations of its sampling noise
    middle = model.sample(20_000, [0.3, 0.6]).positions[1]
    ratio = float(middle.var(0).sum() / case.living(0.6, 20_000).var(0).sum())
    assert ratio == pytest.approx(1, abs=0.015)  # four standard errors

    least = model.loss(model.starts, model.ends)
    for factor in (0.8, 1.25):
        model.log_s.data.fill_(math.log(factor * s))
        assert model.loss(model.starts, model.ends) > least


def test_held_out_cells_expose_a_model_that_repeats_its_data(tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "cells.npz", **{f"day{day}": rng.normal(day, 5, (200, 30)) for day in (2, 3, 4)})
    task = pose("cells_held_out", cells=tmp_path / "cells.npz")
    seen, (_, held_out) = task.problem.survivors.rows, task.targets["day 4, held out"]
    assert (len(seen), len(held_out)) == (160, 40) and torch.cdist(seen, held_out).min() > 1

    class Copy:
        def sample(self, n, times, seed):
            self.positions = [task.problem.starts.rows, seen]
            return self

    figures = task.score(Copy())
    assert figures["day 4"] < figures["day 4, held out"] < figures["day 3"]


@pytest.mark.parametrize(("name", "tracks"), [("typhoons", 661), ("atlantic", 829)])
def test_the_seed_chooses_the_cyclones(name, tracks):
    first, second, few = (pose(name, *options).problem for options in [(0,), (1,), (0, 100)])
    assert (first.dim, first.horizon) == (4, 16)
    assert (len(first.starts.rows), len(few.starts.rows)) == (round(0.8 * tracks), 100)
    assert not torch.equal(first.starts.rows, second.starts.rows)


def test_every_ablation_has_a_switch_that_still_fits_the_code():
    assert {name for names in TRIED.values() for name in names} == SWITCHES.keys() - {WHOLE}
    for switch in SWITCHES.values():
        with switch():  # patching a name that is gone raises
            pass


@pytest.mark.parametrize(("name", "storms"), [("season", 328), ("poleward", 205)])
def test_the_new_population_has_no_storm_of_the_priors(name, storms):
    file, populations = SHIFTS[name]
    table = pd.read_csv(file)
    old, new = (set(table.storm[rows]) for rows in populations(table))
    assert len(new) == storms and len(old) > 150 and not old & new


def test_every_table_has_a_place_in_the_docs_and_every_run_of_the_verdict_its_own_name():
    pages = "".join(each.read_text() for each in (DOCS.parent / "README.md", *DOCS.glob("*.md")))
    assert [name for name in studies() if f"<!-- /{name} -->" not in pages] == ["scaling"]  # which is a figure
    assert len(verdict.JOBS) == len(verdict.RUNS)
