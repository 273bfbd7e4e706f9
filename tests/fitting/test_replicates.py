"""Replicates, and the intervals, columns and bands that they give. benchmarks/intervals.py measures the coverage."""

import numpy as np
import pandas as pd
import pytest
import torch
from joblib import parallel_config
from scipy.stats import t as student

import nsb
from nsb._bridge.intervals import around
from nsb._command import sample
from nsb._plots import survival
from nsb._plots.scene import Scene

RNG = np.random.default_rng(0)
STARTS, DEATHS = RNG.normal(size=120), nsb.Deaths(RNG.uniform(size=60), RNG.normal(1, 1, 60))
QUICK = {"rounds": 2, "paths": 32, "batch": 64, "steps": 4, "width": 8}


def posed(drift=None):
    return nsb.Problem(nsb.Prior(1.0, 0.5, drift), STARTS, DEATHS)


def drifts(bridge):
    return torch.stack([each.drift(0.5, [0.0, 1.0]) for each in bridge.replicates])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    out = tmp_path_factory.mktemp("replicated")
    return out, nsb.fit(posed(), replicates=3, out=out, **QUICK)


def test_replicates_meet_their_own_data_and_are_saved(saved):
    out, bridge = saved
    masses = [each.report.target_killed_mass for each in bridge.replicates]
    assert len(set(masses)) == 3 and len(drifts(bridge).unique()) == 6
    for each, mass in zip(bridge.replicates, masses, strict=True):
        assert 1 - each.survival(1, n=4000, steps=16).item() == pytest.approx(mass, abs=0.035)  # four standard errors
    loaded = nsb.load(out)
    assert drifts(loaded).equal(drifts(bridge))
    assert loaded.replicates[2].sample(5).positions.equal(bridge.replicates[2].sample(5).positions)


def test_an_interval_is_student_s(saved):
    bridge = saved[1]
    masses = np.array([each.report.target_killed_mass for each in bridge.replicates])
    margin = student.ppf(0.9, 3) * np.sqrt(np.mean((masses - 0.5) ** 2))
    low, high = bridge.interval(lambda each: each.report.target_killed_mass, level=0.8)
    assert (low.item(), high.item()) == pytest.approx((0.5 - margin, 0.5 + margin))


def test_twenty_replicates_hold_the_level_and_chances_stay_chances():
    generator = torch.Generator().manual_seed(0)
    own = torch.randn(20_000, generator=generator)
    low, high = around(own, list(own + torch.randn(20, 20_000, generator=generator)))
    assert ((low < 0) & (high > 0)).double().mean() == pytest.approx(0.9, abs=0.009)  # four standard errors
    low, high = around(torch.tensor([0.01, 0.99, 0.5]), [torch.tensor([0.2, 0.8, torch.nan])] * 2)
    assert (low[0], high[1]) == (0, 1) and low[2].isnan()


def test_mistakes_are_named(saved):
    bridge = saved[1]
    for call, message in (
        (lambda: nsb.fit(posed(), replicates=-1), "replicates must be a whole number from 0, but got -1"),
        (lambda: bridge.interval(lambda each: 1, level=90), "level must lie between 0 and 1, but got 90"),
        (lambda: bridge.interval(0.5), "function must be callable"),
        (lambda: bridge.interval(lambda each: each.report.kl), "a replicate has no verdict"),
        (lambda: bridge.interval(lambda each: torch.zeros(len(each.replicates))), r"one shape, but gave \(3,\)"),
        (lambda: bridge.replicates[0].interval(lambda each: 1), "fit it with replicates=20"),
    ):
        with pytest.raises(nsb.InputError, match=message):
            call()


def test_workers_and_resuming_give_the_same_replicates_of_a_python_prior(tmp_path):
    problem = posed(lambda t, x: -x.sin())
    nsb.fit(problem, replicates=1, out=tmp_path, **QUICK)
    with parallel_config(n_jobs=2):  # only one replicate is left, so only one worker imports torch
        resumed = nsb.fit(problem, replicates=2, out=tmp_path, resume=True, **QUICK)
    unbroken = drifts(nsb.fit(problem, replicates=2, **QUICK))
    assert torch.allclose(unbroken, drifts(resumed), atol=1e-4) and unbroken.std(0).min() > 1e-3


def test_forecasts_get_columns_and_bands(saved, tmp_path, capsys):
    out, bridge = saved
    (tmp_path / "now.csv").write_text("x\n0.3\n")
    arguments = [out, "--starts", tmp_path / "now.csv", "--times", "0.5", "-n", "200", "-o", tmp_path]
    assert sample.main([*map(str, arguments)]) == 0 and "leave out a wrong prior" in capsys.readouterr().out
    (row,) = pd.read_csv(tmp_path / "forecast.csv").to_dict("records")
    low, high = bridge.interval(lambda each: each.sample(200, [], starts=[0.3]).death_time.isfinite().double().mean())
    assert (row["death_chance_low"], row["death_chance_high"]) == pytest.approx((low.item(), high.item()))
    assert row["survival_0.5_low"] < row["survival_0.5"] < row["survival_0.5_high"]
    (band,) = nsb.forecast_figure(bridge, [0.3]).axes[1].collections
    assert band.get_paths()[0].contains_point((0.9, bridge.survival(0.9, [0.3]).item()))
    (band,) = survival.draw(Scene.of(bridge, None), bridge.replicates).axes[0].collections
    assert band.get_paths()[0].contains_point((0.99, 0.5))


def test_cells_get_low_and_high_entries(saved):
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(STARTS[:4, None], obs={"t": [0.0, 0.0, 1.0, 1.0], "kind": list("abab")})
    cells.var_names = list(saved[1].columns)
    nsb.annotate(cells, saved[1], fates="kind", n=20)
    assert (cells.obs.nsb_death_chance_low <= cells.obs.nsb_death_chance_high).all()
    assert (cells.obsm["nsb_fates_low"].dead.iloc[:2] < cells.obsm["nsb_fates"].dead.iloc[:2]).all()
