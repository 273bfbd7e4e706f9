"""Small and degenerate problems train, and give a process with the mass that was asked for."""

import numpy as np
import pytest
import torch

import nsb
from nsb._fitting.schedule import Schedule
from nsb._verdict.estimate import Estimate

pytestmark = pytest.mark.usefixtures("rough_density")
TINY = {"rounds": 10, "paths": 128, "batch": 256, "steps": 8, "updates": 3, "source_updates": 3, "width": 16}
PRIOR = nsb.Prior(1.0, 0.5)


def problems():
    rng = np.random.default_rng(0)
    x, t, z = rng.normal(size=(40, 2)), rng.random(30), rng.normal(size=(30, 2))
    flat = [1, 0]

    def jumpy(t, x):
        return torch.from_numpy(np.where(x[:, 0].detach().numpy() > -3, 0.5, 0.0))

    counts = nsb.Deaths.from_counts([0, 0.5, 1], [-1, 0, 1, 2], [[1, 0, 4], [2, 5, 3]])
    return {
        "five starts": nsb.Problem(PRIOR, x[:5], nsb.Deaths(rng.random(960), rng.normal(size=(960, 2)), 0.4)),
        "seven integer rows": nsb.Problem(PRIOR, np.arange(7), nsb.Deaths([0, 1, 3, 3], [1, 2, 2, 5]), horizon=3),
        "one row": nsb.Problem(PRIOR, [0.0], nsb.Deaths([0.5], [0.3], 0.5)),
        "a constant column": nsb.Problem(PRIOR, x * flat, nsb.Deaths(t, z * flat)),
        "no killing": nsb.Problem(PRIOR, x, nsb.Deaths(t, z, 0.0)),
        "rare killing": nsb.Problem(PRIOR, x, nsb.Deaths(t, z, 0.001)),
        "all killed": nsb.Problem(PRIOR, x, nsb.Deaths(t, z, 1.0)),
        "only the mass": nsb.Problem(PRIOR, x, killed_mass=0.7),
        "counts and weights": nsb.Problem(PRIOR, x[:, 0], counts, start_weights=rng.random(40)),
        "a NumPy prior": nsb.Problem(nsb.Prior(np.array([[1, 0.5], [0, 1]]), jumpy), x, nsb.Deaths(t, z)),
    }


@pytest.mark.parametrize("name", problems())
def test_an_awkward_problem_trains(name):
    problem = problems()[name]
    bridge = nsb.fit(problem, **TINY)
    # Each seed has another of these coarse grids, and times to record would refine them.
    died = torch.cat([bridge.sample(1000, [], seed).death_time for seed in range(4)]).isfinite()
    killed, wanted = float(died.double().mean()), problem.killed_mass
    assert killed == pytest.approx(wanted, abs=0.005 + 0.3 * wanted * (1 - wanted))  # ten rounds get it only roughly
    assert killed == pytest.approx(bridge.report.killed_mass, abs=0.04)
    x, t = bridge.sample(50).positions[10], problem.horizon / 2
    assert all(field(t, x).isfinite().all() for field in (bridge.drift, bridge.killing_rate, bridge.log_density))
    assert bridge.origins(t, x[0], 20).isfinite().all()


def test_a_default_of_double_precision_is_no_obstacle():
    torch.set_default_dtype(torch.float64)
    try:
        rng = np.random.default_rng(1)
        deaths = nsb.Deaths(rng.random(80), rng.normal(size=80))
        bridge = nsb.fit(nsb.Problem(PRIOR, rng.normal(size=200), deaths, survivors=rng.normal(size=120)), **TINY)
        assert float(bridge.sample(2000).death_time.isfinite().double().mean()) == pytest.approx(0.4, abs=0.08)
        assert bridge.origins(0.5, 0.0, 20).isfinite().all()
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"rounds": 0}, "rounds .* 0"), ({"learning_rate": -1}, "learning_rate .* -1"), ({"epochs": 3}, "'epochs'")],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(nsb.InputError, match=message):
        nsb.fit(problems()["one row"], **settings)


def rounds_taken(gains, noise=0.01, unsolved=True):
    schedule, done, gains = Schedule.between(5, (18, 60), 100, 0.005), 0, iter(gains)
    while done < schedule.rounds:
        if schedule.is_check(done := done + 1):
            schedule.review(done, Estimate(next(gains, 0), noise), 1.0, unsolved=unsolved)
    return done


@pytest.mark.parametrize(("gains", "rounds"), [([1], 18), ([1, 0.1], 27), ([1, 0.1, 0.1, 0.1], 61), ([-1], 18)])
def test_the_schedule_goes_on_while_the_last_checks_brought_a_gain(gains, rounds):
    assert rounds_taken(gains) == rounds


def test_a_noisy_dual_stops_only_a_model_that_is_known_to_be_solved():
    assert rounds_taken([], noise=0.1) == 100 and rounds_taken([], noise=0.1, unsolved=False) == 18
