"""Prior, Deaths and Problem: what they accept, what they infer and what they refuse."""

import math
import random

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, Uniform

from nsb import Deaths, InputError, Law, LinearDrift, Prior, Problem

PRIOR = Prior(sigma=1.0, killing=0.5)
STARTS = [[0, 1], [2, 3], [4, 5], [6, 7]]
TIMES, PLACES = [0.25, 0.5], [[1, 2], [3, 4]]


def problem(prior=PRIOR, starts=STARTS, times=TIMES, places=PLACES, mass=None, weights=None, **more):
    return Problem(prior, starts, Deaths(times, places, mass, weights), **more)


def box(*high):
    return Uniform(torch.zeros(len(high)), torch.tensor(high))


@pytest.mark.parametrize(
    "form",
    [
        list,
        np.array,
        torch.tensor,
        pd.DataFrame,
        lambda rows: np.array(rows, dtype=">f4")[::-1].copy()[::-1],
        lambda rows: torch.tensor(rows, dtype=torch.bfloat16, requires_grad=True),
        lambda rows: [torch.tensor(row, dtype=torch.float32, requires_grad=True) for row in rows],
    ],
)
def test_every_kind_of_array_gives_the_same_float64_rows(form):
    made = problem(starts=form(STARTS), times=form(TIMES), places=form(PLACES))
    assert made.starts.rows.tolist() == STARTS
    assert made.deaths.rows.tolist() == [[0.25, 1, 2], [0.5, 3, 4]]
    assert (made.starts.rows.dtype, made.starts.rows.requires_grad) == (torch.float64, False)
    assert (made.killed_mass, made.columns, made.starts.count) == (0.5, ("x1", "x2"), 4)


def test_flat_arrays_and_series_are_one_dimensional():
    made = problem(starts=pd.Series([1, 2, 3], name="from"), times=pd.Series([0.5]), places=pd.Series([7], name="to"))
    assert (made.columns, made.starts.rows.tolist(), made.deaths.rows.tolist()) == (("x",), [[1], [2], [3]], [[0.5, 7]])


def test_data_frames_are_matched_by_name():
    made = problem(
        starts=pd.DataFrame(STARTS, columns=["lon", "lat"]),
        places=pd.DataFrame({"t": TIMES, "LAT ": [2, 4], "Lon": [1, 3]}),
        survivors=pd.DataFrame({"name": ["a"], "lat": [9], "lon": [8]}),
    )
    assert made.columns == ("lon", "lat")
    assert made.deaths.rows[:, 1:].tolist() == PLACES
    assert made.survivors.rows.tolist() == [[8, 9]]


def test_frames_that_share_no_name_go_by_position_and_say_so():
    made = problem(starts=pd.DataFrame(STARTS, columns=["x0", "y0"]), places=pd.DataFrame(PLACES, columns=["u", "v"]))
    assert made.deaths.rows[:, 1:].tolist() == PLACES
    assert "['u', 'v'] of the deaths are read as ['x0', 'y0']" in " ".join(made.notes)


def test_weights_count_as_particles_and_zeros_drop_out():
    made = problem(start_weights=[6, 0, 2, 2], times=[0.1, 0.2, 0.3], places=STARTS[:3], weights=[3, 0, 1])
    assert made.killed_mass == 0.4
    assert made.starts.weights.tolist() == [0.6, 0.2, 0.2]
    assert made.deaths.rows[:, 0].tolist() == [0.1, 0.3]
    assert made.deaths.count == 4


@pytest.mark.parametrize("mass", [0.001, 0.4, 1])
def test_few_starts_and_many_deaths_with_a_stated_mass(mass):
    times = np.linspace(0, 1, 960).round(1)  # ties, and both ends
    made = problem(starts=np.zeros((5, 2)), times=times, places=np.ones((960, 2)), mass=mass)
    (note,) = made.notes
    assert (made.killed_mass, made.deaths.count) == (mass, 960) and "times of death are tied" in note


def test_a_float32_death_at_the_horizon_is_not_late():
    made = problem(times=np.float32([0, 0.1]), horizon=0.1)
    assert (made.killed_mass, made.deaths.rows[:, 0].tolist()) == (0.5, [0, 0.1])


@pytest.mark.parametrize(("settings", "mass"), [({}, 0.25), ({"mass": 0.8}, 0.4), ({"weights": [3, 1]}, 0.75)])
def test_deaths_after_the_horizon_survive(settings, mass):
    made = problem(horizon=0.3, **settings)
    assert (made.killed_mass, made.deaths.rows.tolist()) == (mass, [[0.25, 1, 2]])
    assert "after the horizon 0.3" in made.notes[-1]


@pytest.mark.parametrize(
    ("settings", "mass"),
    [
        ({"deaths": Deaths([], [])}, 0),
        ({"deaths": Deaths(np.empty(0), np.empty((0, 2)), mass=0.3)}, 0.3),
        ({"deaths": Deaths(None, None, mass=0.3)}, 0.3),
        ({"deaths": Deaths(TIMES, PLACES, mass=0)}, 0),
        ({"deaths": Deaths(TIMES, PLACES, weights=[0, 0])}, 0),
        ({"deaths": Deaths(TIMES, PLACES), "horizon": 0.1}, 0),
        ({"killed_mass": 0.2}, 0.2),
        ({"survivors": STARTS[:3]}, 0.25),
        ({"survivors": STARTS * 2, "prior": Prior(1.0)}, 0),
    ],
)
def test_the_killed_mass_where_no_death_is_placed(settings, mass):
    made = Problem(**{"prior": PRIOR, "starts": STARTS, **settings})
    assert (made.deaths, made.killed_mass) == (None, mass)


def test_counts_become_cells_cut_at_the_horizon():
    deaths = Deaths.from_counts([0, 1, 3], [0, 2, 6], [[4, 0], [0, 8]])
    made = Problem(PRIOR, np.zeros(16), deaths, horizon=2)
    assert made.deaths.rows.tolist() == [[0.5, 1], [1.5, 4]]
    assert made.deaths.cell.tolist() == [[1, 2], [1, 4]]
    assert (made.deaths.weights.tolist(), made.deaths.count, made.killed_mass) == ([0.5, 0.5], 8, 0.5)


def test_counts_take_the_output_of_histogramdd():
    rows = np.random.default_rng(0).random((200, 3))
    counts, edges = np.histogramdd(rows, bins=(4, 3, 5), range=[(0, 1)] * 3)
    deaths = Problem(PRIOR, STARTS, Deaths.from_counts(edges[0], edges[1:], counts, 0.3)).deaths
    centres = (np.floor(rows * (4, 3, 5)) + 0.5) / (4, 3, 5)
    assert (deaths.weights @ deaths.rows).tolist() == pytest.approx(centres.mean(axis=0))


def test_torch_distributions_become_float64_laws():
    made = Problem(PRIOR, Normal(0.0, 2.0), Deaths.from_law(box(1.0, 4.0), mass=0.3))
    assert (made.starts.sample(3).shape, made.deaths.sample(3).dtype) == ((3, 1), torch.float64)
    at_zero = made.starts.log_prob(torch.zeros(1, 1, dtype=torch.float64))
    assert at_zero.item() == pytest.approx(-math.log(2 * math.sqrt(2 * math.pi)))
    inside_and_out = torch.tensor([[0.5, 1], [0.5, 5]], dtype=torch.float64)
    assert made.deaths.log_prob(inside_and_out).exp().tolist() == pytest.approx([0.25, 0])


def test_a_law_of_deaths_is_truncated_at_the_horizon():
    made = Problem(PRIOR, [0.0], Deaths.from_law(box(4.0, 1.0), mass=0.8))
    assert made.killed_mass == pytest.approx(0.2, abs=0.003)  # 4 standard errors of 2**18 draws
    rows = made.deaths.sample(500)
    assert len(rows) == 500 and rows[:, 0].max() <= 1
    assert (made.killed_mass * made.deaths.log_prob(rows).exp()).tolist() == pytest.approx([0.2] * 500)


def test_building_leaves_the_callers_arrays_and_generators_alone():
    def scribble(t, x):
        return t.mul_(0) + 1 + random.random() + np.random.rand() + torch.rand(())

    starts, times = np.array(STARTS, dtype=float), torch.tensor(TIMES, dtype=torch.float64)
    before = random.getstate(), np.random.get_state()[2], torch.get_rng_state().tolist()
    made = problem(Prior(1.0, scribble), starts, times, survivors=MultivariateNormal(torch.zeros(2), torch.eye(2)))
    assert before == (random.getstate(), np.random.get_state()[2], torch.get_rng_state().tolist())
    starts += 1
    times += 1
    assert (made.starts.rows.tolist(), made.deaths.rows[:, 0].tolist()) == (STARTS, TIMES)


@pytest.mark.parametrize("n", [1, 2, 3])  # with n = d = 2, a constant (d, d) has the shape of (n, d)
def test_results_that_broadcast_mean_the_same_for_any_number_of_rows(n):
    t, x = torch.arange(1.0, n + 1).double(), torch.ones(n, 2).double()
    matrix = [[1.0, 0.0], [2.0, 3.0]]
    for sigma, expected in [
        (lambda t, x: torch.tensor(matrix), [matrix] * n),
        (matrix, [matrix] * n),
        (lambda t, x: t, [[each, each] for each in t.tolist()]),
        (lambda t, x: torch.tensor([4, 5]), [[4, 5]] * n),
        (lambda t, x: 2.0, [[2, 2]] * n),
    ]:
        assert Prior(sigma).sigma_at(t, x).tolist() == expected
    assert Prior(1, lambda t, x: t[:, None]).killing_at(t, x).tolist() == t.tolist()
    assert Prior(1, drift=[1, 2]).drift_at(t, x).tolist() == [[1, 2]] * n
    assert Prior(1, drift=LinearDrift(matrix, 1)).drift_at(t, x).tolist() == [[2, 6]] * n


def test_a_float32_function_is_differentiable_in_float64():
    matrix = torch.tensor([[1.0, 2.0], [3.0, 4.0]])
    x = torch.ones(3, 2, dtype=torch.float64, requires_grad=True)
    drift = Prior(1.0, drift=lambda t, x: x @ matrix).drift_at(torch.zeros(3).double(), x)
    drift.sum().backward()
    assert (drift.dtype, drift[0].tolist(), x.grad[0].tolist()) == (torch.float64, [4, 6], [3, 7])


def test_a_sigma_in_very_unequal_units_is_not_singular():
    assert Prior([[1e9, 0], [1e-6, 1e-6]]).sigma[1].tolist() == [1e-6, 1e-6]


def with_prior(sigma=1.0, killing=0.5, drift=None):
    return lambda: problem(Prior(sigma, killing, drift))


REFUSALS = {
    r"between 0 and 1, but got 1\.2": lambda: problem(mass=1.2),
    "2 deaths over 1 starts is more than 1": lambda: problem(starts=STARTS[:1]),
    "only one of the two has weights": lambda: problem(weights=[0.5, 0.5]),
    r"mass=0\.3 and killed_mass=0\.4": lambda: problem(mass=0.3, killed_mass=0.4),
    "survivors were given, but the killed mass is 1": lambda: problem(mass=1, survivors=STARTS),
    "8 survivors over 4 starts": lambda: Problem(PRIOR, STARTS, survivors=STARTS * 2),
    "needs deaths, survivors or a killed_mass": lambda: Problem(PRIOR, STARTS),
    "given a law; state killed_mass": lambda: problem(starts=box(1.0, 1.0)),
    "horizon must be positive, but got 0": lambda: problem(horizon=0),
    r"must not be negative, but got -0\.1 at index \[1\]": lambda: problem(times=[0, -0.1]),
    r"starts must be finite, but got nan at index \[1, 0\]": lambda: problem(starts=[[0, 0], [math.nan, 0]]),
    "death times must hold real numbers.*datetime64": lambda: problem(times=np.array([1, 2], "M8[D]")),
    "starts must hold real numbers": lambda: problem(starts=[[1, 2], [3]]),
    "got 0 rows": lambda: problem(starts=[]),
    "got 1 times and 2 places": lambda: problem(times=[0.5]),
    "each of the 4 rows, but got 2": lambda: problem(start_weights=[1, 1]),
    "weights must not be negative, but got -1": lambda: problem(weights=[1, -1]),
    "deaths have dimension 1, but the starts have dimension 2": lambda: problem(places=[1, 2]),
    "survivors have dimension 3": lambda: problem(survivors=np.zeros((1, 3))),
    r"must have the columns \['a', 'b'\], but got \['b', 'c'\]": lambda: problem(
        columns=["a", "b"], places=pd.DataFrame(PLACES, columns=["b", "c"])
    ),
    r"counts must have shape \(1, 2\)": lambda: Deaths.from_counts([0, 1], [0, 1, 2], [[1], [1]]),
    "steps of time_edges must be positive": lambda: Deaths.from_counts([1, 0], [0, 1], [[1]]),
    "rows .t, z. of 3 numbers": lambda: Problem(PRIOR, STARTS, Deaths.from_law(box(1.0, 1.0), 0.5)),
    "finite log_prob at its own draws": lambda: problem(starts=Law(torch.randn, torch.log)),
    "sigma must be positive, but got 0": with_prior(sigma=0),
    "sigma must be positive, or 0 in a coordinate with no noise, but got -1": with_prior(sigma=[1, -1]),
    r"sigma has shape \(3,\), but the starts have dimension 2": with_prior(sigma=[1, 1, 1]),
    r"sigma\(t, x\) must be positive, or 0 throughout a coordinate, but got \[0\., 1\.\] at t = 0": with_prior(
        sigma=lambda t, x: x
    ),
    r"sigma\(t, x\) must be an invertible": with_prior(sigma=lambda t, x: torch.eye(2) * x[:, :1, None]),
    "killing is a rate and must not be negative, but got -1": with_prior(killing=-1),
    r"killing rate is 0, so nothing can die, but the killed mass is 0\.5": with_prior(killing=0),
    r"killing\(t, x\) must not be negative": with_prior(killing=lambda t, x: 5 - x[:, 0]),
    r"deaths occur, but got 0\. at t = 0\.5, x = \[3\., 4\.\]": with_prior(killing=lambda t, x: x[:, 0] < 2),
    r"killing\(t, x\) must return shape \(n,\)": with_prior(killing=lambda t, x: x),
    r"drift has shape \(1, 1\)": with_prior(drift=LinearDrift([[1]])),
    r"drift\(t, x\) must be finite": with_prior(drift=lambda t, x: 1 / x),
    "drift.*raised ZeroDivisionError": with_prior(drift=lambda t, x: 1 / 0),
    "drift.*called with tensors of shapes.*raised IndexError": with_prior(drift=lambda t, x: x[:, 7]),
    r"write t\[:, None\]": lambda: problem(Prior(1, 1, lambda t, x: t * x), [0, 1, 2], places=[1, 2]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_an_impossible_problem_is_refused_with_its_cause(message):
    with pytest.raises(InputError, match=message):
        REFUSALS[message]()
