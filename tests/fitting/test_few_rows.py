"""With a few hundred rows, the bridge learns from all of them, and leaves the prior only as far as they show."""

import numpy as np
import pytest
import torch

import nsb
from nsb._constraints import classifier
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from tests.cases import CASES


@pytest.mark.parametrize(("rows", "trained", "tested"), [(300, 300, 150), (12_000, 10_800, 1200)])
def test_rows_are_held_out_only_if_they_are_plenty(rows, trained, tested):
    rng = np.random.default_rng(0)
    deaths = nsb.Deaths(rng.random(rows), rng.normal(size=rows), 0.5)
    source = Solver(nsb.Problem(nsb.Prior(1.0, 0.5), rng.normal(size=200), deaths), rounds=1).scaled[0].deaths
    taught, judged = source.parted(rows)
    assert (len(source.raw), len(judged.t), source.tested, source.rows) == (trained, tested, tested, rows)
    assert len(torch.cat([taught.t, judged.t]).unique()) > 0.99 * rows  # no row is on both sides


def test_the_ridge_keeps_a_prior_that_is_right(monkeypatch):
    case = CASES["own_deaths"]()

    def divergence():
        solver = Solver(case.problem(150), rounds=18, paths=192, batch=256, steps=16, updates=6)
        train(solver, accelerator="cpu")
        return case.reference().score(solver.draft()).divergence

    held = divergence()
    monkeypatch.setattr(classifier, "_RIDGE", 0.0)
    assert held < 0.05 and held < divergence() / 2


@pytest.mark.parametrize(
    ("prior", "network"),
    [
        (nsb.Prior(5.0, 0.3), "death"),
        (nsb.Prior([0, 5], 0.3, nsb.LinearDrift([[0, 1], [0, 0]])), "death"),
        (nsb.Prior(5.0, walls=[nsb.Wall.plane([1, 0], -6)]), "wall"),
    ],
)
def test_the_network_under_the_ridge_sees_the_deaths_at_their_own_scale(prior, network):
    """A noise that is wide beside them would otherwise shrink its inputs, and so tighten the ridge."""
    generator = torch.Generator().manual_seed(0)
    t, (starts, places) = torch.rand(300, generator=generator), torch.randn(2, 300, 2, generator=generator)
    if prior.walls:
        places[:, 0] = -6
    solver = Solver(nsb.Problem(prior, starts, nsb.Deaths(t, places, 0.5), horizon=1), rounds=1)
    potentials = solver.initialiser(solver.scaled[0]).prior()
    assert potentials.phi.shape.spreads[1] > 1 and not getattr(potentials, network).shape.spreads


def test_networks_that_begin_at_the_prior_get_time_to_leave_it():
    """The gains that few rows bring are below their sampling error, and would end the rounds too soon."""
    assert Solver(CASES["own_deaths"]().problem(150), init="prior").rounds_planned == 40


def test_shapes_that_few_rows_hide_count_against_converging():
    case = CASES["heavy_tails"]()
    bridge = nsb.fit(case.problem(200))
    error, report = case.reference().score(bridge).path_error, bridge.report
    assert report.solved and not report.converged and 0.1 < error < report.error_range[1]
    assert str(report).startswith("Solved as far as 200 rows can tell.")
