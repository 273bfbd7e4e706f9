"""Bridges with walls, releases and sources."""

import numpy as np
import pytest
import torch

import nsb
from tests.cases import CASES

TINY = {"rounds": 3, "paths": 64, "batch": 64, "steps": 8, "updates": 2, "source_updates": 2, "width": 8}
BRIEF = {"paths": 384, "steps": 16, "width": 32}
BED = nsb.Prior(1.0, 0.5, walls=[nsb.Wall.plane(1)])


@pytest.fixture(scope="module")
def bounded():
    case = CASES["two_bounds"]()
    return case, nsb.fit(case.problem(12_000), rounds=24, **BRIEF)


def test_both_the_times_and_the_sides_of_the_deaths_are_met(bounded):
    case, bridge = bounded
    assert case.reference().score(bridge).path_error < 0.04  # twice the usual error
    assert bridge.report.solved and bridge.report.absorbed_mass == pytest.approx(0.8, abs=0.02)
    assert bridge.report.kl == pytest.approx(case.reference().kl, rel=0.15)


def test_the_density_is_the_grids_and_is_0_beyond_the_walls(bounded):
    case, bridge = bounded
    bridge._legs[0].effort = 0.2
    exact = case.solution.living[100] / case.grid.widths[0]
    assert np.abs(bridge.log_density(0.5, case.grid.points).exp().numpy() - exact).sum() < 0.08 * exact.sum()
    assert not bridge.log_density(0.5, [-0.9, 1.2]).exp().any()
    with pytest.raises(nsb.InputError, match=r"starts must be inside the walls.*index \[1\]"):
        bridge.sample(1, starts=[0.0, 1.2])


def test_late_starts_are_steered_from_their_own_times():
    case = CASES["outfall"]()
    bridge = nsb.fit(case.problem(12_000), rounds=27, **BRIEF)
    assert case.reference().score(bridge).path_error < 0.04 and bridge.report.solved  # twice the usual error


def test_the_strengths_of_sources_are_found_from_where_their_particles_die():
    """The deaths are the prior's own: from the height 0.5, they come after (0.5 / Z)² and have spread by its root."""
    rng, n, shares = np.random.default_rng(0), 3000, {"east": 0.75, "west": 0.25}
    times, source = (0.5 / rng.normal(size=n)) ** 2, rng.choice([0.6, -0.6], n, p=list(shares.values()))
    along, dead = source + np.sqrt(times) * rng.normal(size=n), times < 1
    deaths = nsb.Deaths(None, np.c_[along, np.zeros(n)][dead], mass=dead.mean())
    prior = nsb.Prior(1.0, walls=[nsb.Wall.plane([0, 1])])
    problem = nsb.Problem(prior, [[0.6, 0.5], [-0.6, 0.5]], deaths, sources=list(shares), fit_sources=True)
    bridge = nsb.fit(problem, rounds=36, **BRIEF | {"steps": 8, "updates": 8, "source_updates": 8})
    assert bridge.sources == pytest.approx(shares, abs=0.05)

    regions = {"right": lambda x: x[:, 0] > 0, "left": lambda x: x[:, 0] <= 0, "nowhere": lambda x: x[:, 1] > 1}
    true = [[(dead & side)[source == each].mean() for side in (along > 0, along <= 0)] for each in (0.6, -0.6)]
    assert bridge.connectivity(regions, 4000)[["right", "left"]].to_numpy() == pytest.approx(np.array(true), abs=0.05)
    found = bridge.attribution(regions, 4000)
    assert found.loc["left", "east"] == pytest.approx((source > 0)[dead & (along <= 0)].mean(), abs=0.07)
    assert found.loc["nowhere"].isna().all()

    origins = bridge.origins(None, [[1.0, 0.0], [-1.0, 0.0]], 500)
    true = [(source > 0)[dead & (abs(along - place) < 0.15)].mean() for place in (1, -1)]
    assert (origins[..., 0] > 0).double().mean(1) == pytest.approx(true, abs=0.12)


def kinds():
    rng = np.random.default_rng(0)
    x, t, on_wall = rng.uniform(0.3, 1, 80), rng.uniform(0.2, 1, 48), rng.random(48) < 0.5
    z = np.where(on_wall, 0, rng.uniform(0.3, 1, 48))
    mirror = nsb.Prior(1.0, 0.5, walls=[nsb.Wall(lambda t, x: x.numpy()[:, 0] + 0.1, absorbing=False)])
    return {
        "only places": nsb.Problem(BED, x, nsb.Deaths(None, z)),
        "only times, of either way": nsb.Problem(BED, x, nsb.Deaths(t, None)),
        "only times, of known ways": nsb.Problem(BED, x, nsb.Deaths(t, None, on_wall=on_wall)),
        "survivors": nsb.Problem(BED, x, survivors=x[:32]),
        "snapshots": nsb.Problem(BED, x, nsb.Deaths(t, z), snapshots={0.5: x[:30]}),
        "counts": nsb.Problem(
            BED, x, nsb.Deaths.from_counts([0.2, 0.6, 1], [-0.2, 0.2, 0.6, 1], [[12, 0, 8], [9, 9, 10]])
        ),
        "censored": nsb.Problem(BED, x, nsb.Deaths(t, z, censored=np.ones(32))),
        "nobody on the wall": nsb.Problem(BED, x, nsb.Deaths(t, z + 0.2)),
        "a mirror in NumPy": nsb.Problem(mirror, x, nsb.Deaths(t, z)),
    }


@pytest.mark.parametrize("name", kinds())
def test_every_kind_of_data_goes_with_walls_and_is_saved(name, tmp_path):
    problem = kinds()[name]
    bridge = nsb.fit(problem, **TINY | {"rounds": 8}, out=tmp_path)
    paths = nsb.load(tmp_path, problem.prior).sample(2000)
    assert paths.positions.equal(bridge.sample(2000).positions)
    assert float(paths.death_time.isfinite().double().mean()) == pytest.approx(0.6, abs=0.08)  # eight rounds are rough
    assert (problem.prior.walls[0].distance(0, paths.positions[paths.alive]) > 0).all()
    if (wanted := bridge.report.target_absorbed_mass) is not None:
        assert float(paths.on_wall.double().mean()) == pytest.approx(wanted, abs=0.08 * bool(wanted))


def test_replicates_give_intervals_and_another_wall_is_refused(tmp_path):
    rng = np.random.default_rng(0)
    deaths = nsb.Deaths(rng.uniform(0.4, 1, 48), np.where(rng.random(48) < 0.5, 0, 0.7))
    more = {"start_times": rng.uniform(0, 0.3, 80), "sources": rng.choice(["a", "b"], 80), "fit_sources": True}
    problem = nsb.Problem(BED, rng.uniform(0.3, 1, 80), deaths, **more)
    bridge = nsb.fit(problem, **TINY, replicates=2, out=tmp_path)
    loaded = nsb.load(tmp_path)
    assert loaded.sources == bridge.sources != loaded.replicates[0].sources
    low, high = loaded.interval(lambda each: each.connectivity({"bed": lambda x: x[:, 0] < 1e-6}, 200))
    assert low.shape == (2, 1) and (low < high).all()
    assert {"on_wall", "start_time", "source"} < set(loaded.sample(3).to_frame())
    for walls in ([], [nsb.Wall.plane(1, 0.01)], [nsb.Wall.plane(1, absorbing=False)]):
        with pytest.raises(nsb.InputError, match="prior.walls"):
            nsb.load(tmp_path, nsb.Prior(1.0, 0.5, walls=walls))
    with pytest.raises(nsb.InputError, match="the starts have changed"):
        later = nsb.Problem(BED, problem.starts.rows, deaths, **more | {"start_times": more["start_times"] / 2})
        nsb.fit(later, **TINY, out=tmp_path, resume=True)
    assert torch.isfinite(bridge.origins([0.6, 0.9], [0.0, 0.7], 5)).all()
