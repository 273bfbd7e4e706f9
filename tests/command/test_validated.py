"""prior.sigma=validated, and the transport's part in the held-out score."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.stats import wasserstein_distance

import nsb
from nsb._util.transport import midpoints, wasserstein
from tests.commands import MIXTURE, TINY, refusal, train

RNG = np.random.default_rng(0)


def test_sigma_is_the_one_that_predicts_the_snapshot_between(tmp_path):
    """From N(0, 1) to itself, the bridge's variance halfway is (1 + √(1 + σ⁴T²/4)) / 2."""
    sigma = 2.5
    spreads = np.repeat([1, np.sqrt((1 + np.sqrt(1 + sigma**4)) / 2), 1], 600)
    pd.DataFrame({"t": np.repeat([0, 1, 2], 600), "x": RNG.normal(0, spreads)}).to_csv(tmp_path / "a.csv", index=False)
    course = ["problem=snapshots", f"problem.file={tmp_path / 'a.csv'}", *TINY, "rounds=2", "logger=none"]
    result = train(*course, "prior.sigma=validated", f"out={tmp_path}")
    chosen = yaml.safe_load((tmp_path / "config.yaml").read_text())["chosen"]["prior"]["sigma"]
    assert chosen == pytest.approx([sigma], rel=0.2)  # the candidates are a factor of √2 apart, and auto's is 1.6
    assert "at 1 times the first guess\n" in result.out and "times the first guess, chosen" in result.out
    assert "needs three or more snapshots" in refusal(*course, "prior.sigma=validated", "problem.holdout_time=1")
    assert "needs data from files" in refusal("prior.sigma=validated", "logger=none")
    assert "has its own prior" in refusal(*MIXTURE, "prior.sigma=validated")


@pytest.mark.parametrize("times", [2, 3])
def test_auto_mentions_it_where_it_would_work(times):
    frame = {"id": np.tile(np.arange(20), times), "t": np.arange(times).repeat(20), "x": RNG.normal(size=20 * times)}
    for problem in (
        nsb.Problem.from_snapshots(frame, columns=["x"]),
        nsb.Problem.from_tracks(frame, horizon=times - 1.5),
    ):
        assert any("validated" in note for note in problem.notes) == (times == 3)


def test_transport_on_a_line_pairs_the_quantiles():
    before, after = RNG.normal(size=(60, 1)) + 1e7, RNG.exponential(size=(60, 1)) + 1e7
    wanted = 0.75 * np.sort(before[:, 0]) + 0.25 * np.sort(after[:, 0])
    assert np.allclose(np.sort(midpoints(before, after, 0.25, RNG)[:, 0]), wanted, rtol=0, atol=1e-6)
    assert wasserstein(before, after[:40]) == pytest.approx(wasserstein_distance(before[:, 0], after[:40, 0]))
