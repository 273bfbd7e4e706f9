"""A problem made ready for training: its units, its prior in those units, and its sources of draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from nsb._problem.marginals import Points, draw_rows
from nsb._problem.problem import Problem
from nsb._process.clock import Clock
from nsb._process.dynamics import Dynamics, Units
from nsb._process.potentials import Fates
from nsb._samples.probes import is_smooth, prior_spread, stiffness
from nsb._samples.sources import Source, end_source, kept_starts, start_source
from nsb._util.draws import Draws

_PROBES = 2048
_MOST_HAZARD = 3.0  # with more, φ's surviving experts would at first swamp the dying ones, and hardly any would die
_CURVED_SHARPNESS = 60.0  # the prior's variance over that of the finest detail, at least, for curved survivors


@dataclass(frozen=True)
class ScaledProblem:
    dynamics: Dynamics
    fates: Fates
    clock: Clock
    starts: Source
    deaths: Source | None
    survivors: Source | None
    kept_starts: Points
    noise: Tensor  # the prior's spread over the horizon, in each coordinate
    stiffness: float  # how fast the prior's drift changes with x, times the horizon
    smooth: bool  # whether the prior's derivatives in x can be trusted

    @classmethod
    def of(cls, problem: Problem, begin: Callable[[str], None] = lambda stage: None) -> Self:
        """`begin` is told each stage as it begins, since in many dimensions one takes minutes."""
        begin("the units")
        times, places = _known_points(problem)
        units = _units(problem, places)
        dynamics = Dynamics(problem.prior, units)
        probes = Draws((times / problem.horizon).float(), units.inward(places))
        noise = dynamics.noise(*probes).variances().expand_as(probes.x).mean(0).sqrt()
        deaths = survivors = None
        if problem.deaths is not None:
            begin("the deaths")
            deaths = end_source(problem.deaths, units, True, noise)
        if problem.survivors is not None:
            begin("the survivors")
            survivors = end_source(problem.survivors, units, False, noise)
        begin("the starts")
        hazard = max(float(dynamics.killing(*probes).mean()), 1e-12)
        fates, sharpness = Fates(problem.killed_mass, deaths is not None, survivors is not None, hazard), None
        if deaths is not None:
            fates = replace(fates, levelled_hazard=max(hazard - _MOST_HAZARD, 0.0))
        if survivors is not None and (found := survivors.structure) is not None:
            fates = replace(fates, end_variance=found.variance, noise_variance=float((2 * noise.log().mean()).exp()))
            sharpness = max(fates.noise_variance / found.variance, _CURVED_SHARPNESS if found.curved else 1.0)
        return cls(
            dynamics,
            fates,
            Clock(None if deaths is None else deaths.shares, sharpness),
            start_source(problem.starts, units),
            deaths,
            survivors,
            kept_starts(problem.starts, problem.dim),
            noise,
            stiffness(dynamics, probes),
            is_smooth(dynamics, probes),
        )

    @property
    def curved_ends(self) -> list[Source]:
        """Those of the deaths and the survivors that no Gaussian mixture fits."""
        return [each for each in (self.deaths, self.survivors) if each and each.structure and each.structure.curved]


def _known_points(problem: Problem) -> tuple[Tensor, Tensor]:
    """Draws of the starts, then of the deaths and the survivors. Only deaths keep their times."""
    times, places = [], []
    for marginal in (problem.starts, problem.deaths, problem.survivors):
        if marginal is not None:
            rows = draw_rows(marginal, _PROBES)
            timed = marginal is problem.deaths
            times.append(rows[:, 0] if timed else problem.horizon * torch.rand(_PROBES, dtype=torch.float64))
            places.append(rows[:, int(timed) :])
    return torch.cat(times), torch.cat(places)


def _units(problem: Problem, places: Tensor) -> Units:
    """Units in which the data, and the prior's paths as far as they are left free, have spread 1."""
    middle = torch.full((len(places),), problem.horizon / 2, dtype=torch.float64)
    sigma = problem.prior.sigma_at(middle[:256], places[:256]).square()
    noise = (sigma if sigma.ndim == 2 else sigma.sum(2)).mean(0) * problem.horizon
    rough = Units(places.mean(0), (places.var(0) + noise).sqrt(), problem.horizon)
    wanderers = rough.outward(prior_spread(Dynamics(problem.prior, rough), rough.inward(places[:256])))
    free = 0.1 if problem.survivors is not None else max(1 - problem.killed_mass, 0.1)
    pooled = torch.cat([places, wanderers[torch.randint(len(wanderers), (round(free * _PROBES),))]])
    return Units(pooled.mean(0), pooled.std(0), problem.horizon)
