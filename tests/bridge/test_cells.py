"""What single-cell tools get of a bridge: velocities, growth, fates and couplings."""

import anndata
import matplotlib
import numpy as np
import pandas as pd
import pytest

import nsb

SIZES = {0: 200, 1: 300, 2: 500}  # of which 100 rest


@pytest.fixture(scope="module")
def fitted():
    """One kind rests. The other moves by 1 a day along the first component, and doubles."""
    rng, day = np.random.default_rng(0), np.repeat(list(SIZES), list(SIZES.values()))
    moves = np.concatenate([np.arange(size) >= 100 for size in SIZES.values()])
    pca = rng.normal(np.column_stack([moves * day, 4 * moves, 0 * day]), 0.25)
    loadings = np.linalg.qr(rng.normal(size=(6, 3)))[0]
    obs = pd.DataFrame({"day": pd.Categorical(day), "kind": np.where(moves, "moving", "resting")}).rename(index=str)
    obsm = {"X_pca": pca, "X_umap": pca[:, [1, 0]] * [1, -2]}
    cells = anndata.AnnData(pca @ loadings.T, obs, obsm=obsm, varm={"PCs": loadings})
    problem = nsb.Problem.from_snapshots(cells, "day", obsm="pca", components=2, alive="counts")
    bridge = nsb.fit(problem, rounds=8, paths=256, steps=12, width=16)
    return nsb.annotate(cells, bridge, fates="kind", n=8, copy=True), bridge


def means(cells, values):
    return pd.DataFrame(values).groupby([cells.obs.kind.to_numpy(), cells.obs.day.to_numpy()]).mean()


def test_every_day_s_velocity_is_the_true_one_in_each_basis(fitted):
    cells, _ = fitted
    velocity = cells.obsm["velocity_pca"]
    assert means(cells, velocity).to_numpy() == pytest.approx(np.repeat([[1, 0, 0], [0, 0, 0]], 3, 0), abs=0.15)
    assert np.linalg.norm(velocity, axis=1).max() < 1.8
    assert means(cells, cells.obsm["velocity_umap"]).loc["moving"].to_numpy() == pytest.approx(
        np.tile([0, -2], (3, 1)), abs=0.35
    )
    assert cells.layers["velocity"] == pytest.approx(velocity @ cells.varm["PCs"].T, abs=1e-5)


def test_growth_and_fates_count_descendants(fitted):
    cells, _ = fitted
    growth = means(cells, cells.obs.nsb_growth.to_numpy())[0]
    assert growth.to_numpy() == pytest.approx(np.repeat([np.log(2), 0], 3), abs=0.2)
    first = means(cells, cells.obs.nsb_descendants_2.to_numpy())[0].xs(0, level=1)
    assert first.to_numpy() == pytest.approx([4, 1], rel=0.15)
    assert (cells.obs.nsb_fate.astype(str) == cells.obs.kind).mean() > 0.99
    assert cells.obsm["nsb_fates"].sum(axis=1).to_numpy() == pytest.approx(1)


def test_a_velocity_that_nsb_did_not_write_is_kept(fitted):
    cells, bridge = fitted
    few = cells[::50].copy()
    nsb.annotate(few, bridge, n=1)
    assert few.uns["nsb"]["vkey"] == "velocity"
    del few.uns["nsb"]
    few.layers["velocity"][:] = 7
    with pytest.warns(UserWarning, match="vkey='nsb_velocity'"):
        nsb.annotate(few, bridge, n=1)
    assert (few.layers["velocity"] == 7).all() and "nsb_velocity_pca" in few.obsm


def test_couplings_keep_the_kinds_apart_and_reach_every_cell(fitted):
    cells, bridge = fitted
    found = nsb.couplings(cells, bridge, n=8)
    assert {key: each.shape for key, each in found.items()} == {(0, 1): (200, 300), (1, 2): (300, 500)}
    matrix = found[1, 2].toarray()
    assert matrix[:100, 100:].sum() + matrix[100:, :100].sum() < 0.01 * matrix.sum()
    assert [matrix[:100].sum(), matrix[100:].sum()] == pytest.approx([100, 400], rel=0.1)
    assert matrix.sum(0).min() > 0
    with pytest.raises(nsb.InputError, match="couplings need cells at 2 to 200 times"):
        nsb.couplings(cells[:200], bridge)


@pytest.mark.filterwarnings("ignore")
def test_cellrank_takes_the_couplings_as_they_are(fitted):
    kernels = pytest.importorskip("cellrank.kernels")
    cells, bridge = fitted
    kernel = kernels.RealTimeKernel(cells.copy(), "day", couplings=nsb.couplings(cells, bridge, n=8))
    matrix = kernel.compute_transition_matrix(self_transitions="uniform").transition_matrix
    resting = (cells.obs.kind == "resting").to_numpy()
    assert np.asarray(matrix.sum(1)).ravel() == pytest.approx(1)
    assert (matrix @ resting)[:500][resting[:500]].mean() > 0.98


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("basis", ["pca", "umap"])
@pytest.mark.parametrize("genes", [True, False])
def test_scvelo_draws_the_arrows_at_once(fitted, basis, genes):
    plots = pytest.importorskip("scvelo").pl
    matplotlib.use("Agg")
    cells = fitted[0].copy()
    if not genes:
        del cells.varm["PCs"], cells.layers["velocity"]
        nsb.annotate(cells, fitted[1], n=1)
    arrows = plots.velocity_embedding(cells, basis=basis, show=False).collections[0]
    assert np.sort(arrows.U) == pytest.approx(np.sort(cells.obsm[f"velocity_{basis}"][:, 0]))
    assert plots.velocity_embedding_stream(cells, basis=basis, show=False).patches
