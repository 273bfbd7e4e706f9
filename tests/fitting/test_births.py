"""Bridges whose particles split."""

import numpy as np
import pytest
import torch

import nsb
from tests.truth.branching import cultures, shedding

TINY = {"rounds": 3, "paths": 64, "batch": 64, "steps": 8, "updates": 2, "source_updates": 2, "width": 8}
BRIEF = {"rounds": 24, "paths": 384, "steps": 16, "width": 32}
RNG = np.random.default_rng(0)
STARTS, ENDS = RNG.normal(size=(60, 1)), RNG.normal(0.5, 1, (120, 1))
PRIOR = nsb.Prior(1.0, 0.2, births=0.7)


@pytest.fixture(scope="module")
def grown():
    case = cultures()
    return case, nsb.fit(case.problem(8000), **BRIEF)


def test_one_culture_grows_while_the_other_shrinks(grown):
    case, bridge = grown
    assert case.path_error(bridge) < 0.02 and bridge.report.solved  # three times the usual error
    assert (bridge.report.target_population, bridge.report.target_killed_mass) == (1.5, None)
    exact = case.solution.living[[0, 50, 100]].sum(1)
    assert bridge.population([0, 0.5, 1], n=20_000).numpy() == pytest.approx(exact, rel=0.03)
    left, right = bridge.population(1, starts=[-1.2, 1.2])[0]
    assert left > 2 and right < 0.8


def test_a_path_s_weight_is_its_family_and_the_weighted_paths_are_the_living(grown):
    case, bridge = grown
    paths = bridge.sample(10_000, [0, 1])
    assert (paths.weights[0] == 1).all() and ((paths.weights > 0) == paths.alive).all()
    left = float(paths.weights[1] @ (paths.positions[1, :, 0] < 0.5).double()) / 10_000
    assert left == pytest.approx(case.solution.living[-1, case.grid.axes[0] < 0.5].sum(), rel=0.05)
    assert paths.to_frame().weight.tolist() == paths.weights.T.flatten().tolist()
    at = 0.5, [-1.0, 1.0]
    assert torch.allclose(bridge.birth_rate(*at), 0.6 * bridge.log_phi(*at).exp())
    assert torch.allclose(bridge.growth_rate(*at), bridge.birth_rate(*at) - bridge.killing_rate(*at))


def test_seen_deaths_are_met_where_the_living_are_free():
    case = shedding()
    bridge = nsb.fit(case.problem(8000), **BRIEF)
    assert case.path_error(bridge) < 0.02  # three times the usual error
    assert bridge.report.killed_mass == pytest.approx(0.7, abs=0.03)


def test_on_a_long_way_the_births_come_at_the_end_and_uneven_families_are_blamed():
    """Along such paths φ climbs by twelve nats, and the farthest places are filled by rare and huge families."""
    rng = np.random.default_rng(0)
    problem = nsb.Problem(nsb.Prior(0.3, births=0.5), rng.normal(0, 0.2, 400), survivors=rng.normal(1.5, 0.2, 800))
    bridge = nsb.fit(problem, **BRIEF | {"rounds": 12})
    paths = bridge.sample(4000, [0.5, 1])
    assert paths.weights.mean(1).tolist() == pytest.approx([1, 2], abs=0.1)
    assert not bridge.report.solved and "A few large families" in bridge.report.reasons[0]


def test_without_births_the_weights_are_the_living():
    bridge = nsb.fit(nsb.Problem(nsb.Prior(1.0, 0.5), STARTS, killed_mass=0.4), **TINY)
    paths = bridge.sample(50)
    assert paths.weights.equal(paths.alive.double()) and not bridge.birth_rate(0.5, STARTS).any()


def _splitting(t, x):
    return 0.5 + 0.3 * x[:, 0].tanh()


@pytest.mark.parametrize(
    "problem",
    [
        nsb.Problem(nsb.Prior(1.0, births=_splitting), STARTS, snapshots={0.5: ENDS[:80], 1: ENDS}, alive="counts"),
        nsb.Problem(PRIOR, STARTS, nsb.Deaths(RNG.random(90), ENDS[:90]), survivors=ENDS),
        nsb.Problem(PRIOR, STARTS, alive={1: 2.5}),
        nsb.Problem(nsb.Prior(1.0, births=0.7, walls=[nsb.Wall.plane(1, -4)]), STARTS, survivors=ENDS),
    ],
    ids=["snapshots", "more deaths than starts", "a number alone", "a wall"],
)
def test_each_kind_is_saved_and_drawn_and_has_replicates(problem, tmp_path, rough_density):
    bridge = nsb.fit(problem, replicates=2, **TINY)
    bridge.save(tmp_path)
    loaded = nsb.load(tmp_path, problem.prior)
    assert loaded.sample(20).weights.equal(bridge.sample(20).weights)
    low, high = loaded.interval(lambda each: each.population(1, n=500))
    assert low < high and high > 1
    assert "population" in nsb.figures(loaded, problem)


@pytest.mark.parametrize(
    ("pose", "cause"),
    [
        (lambda: nsb.Prior(1.0, births=-1), "births is a rate and must not be negative"),
        (lambda: nsb.Problem(nsb.Prior(1.0), STARTS, survivors=ENDS, alive="counts"), "needs a prior with births"),
        (lambda: nsb.Problem(PRIOR, STARTS, snapshots={0.5: ENDS, 1: ENDS}), "nothing says how many live"),
        (lambda: nsb.Problem(nsb.Prior(1.0, births=1), ENDS, survivors=STARTS), "the prior does not kill"),
        (lambda: nsb.Problem(PRIOR, STARTS, nsb.Deaths([0.5], [0.0], censored=[0.7])), "censored lives"),
    ],
)
def test_contradictions_are_named(pose, cause):
    with pytest.raises(nsb.InputError, match=cause):
        pose()
