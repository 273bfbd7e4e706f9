"""Each leg of a problem made ready for training: its units, its prior in those units, and its sources of draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nsb._problem.legs import Leg, legs_of
from nsb._problem.marginals import Law, Points, draw_rows
from nsb._problem.problem import Problem
from nsb._process.clock import Clock
from nsb._process.dynamics import Dynamics, Units
from nsb._process.potentials import Fates
from nsb._samples.probes import is_smooth, prior_spread, stiffness
from nsb._samples.sources import Source, end_source, handed_on, start_source, time_source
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
    end: float  # in the user's units
    alive: float  # the share of the problem's starts that begin this leg
    noise: Tensor  # the prior's spread over the horizon, in each coordinate
    stiffness: float  # how fast the prior's drift changes with x, times the horizon
    smooth: bool  # whether the prior's derivatives in x can be trusted
    labels: tuple[str, str]  # its beginning and its end, on the user's clock

    @property
    def dying(self) -> float:
        """The share of the problem's starts that die in this leg."""
        return self.alive * self.fates.killed_mass

    @property
    def curved_ends(self) -> list[Source]:
        """Those of the deaths and the survivors that no Gaussian mixture fits."""
        return [each for each in (self.deaths, self.survivors) if each and each.structure and each.structure.curved]


def scale(problem: Problem, begin: Callable[[str], None] = lambda stage: None) -> list[ScaledProblem]:
    """`begin` is told each stage as it begins, since in many dimensions one takes minutes."""
    begin("the units")
    legs = legs_of(problem)
    points = [_known_points(leg) for leg in legs]
    units = [_units(leg, places) for leg, (_, places) in zip(legs, points, strict=True)]
    if problem.observed.places and not problem.observed.times:
        units = _in_common(units)
    scaled: list[ScaledProblem] = []
    for leg, own, (times, places) in zip(legs, units, points, strict=True):
        scaled.append(_scaled(leg, own, Draws(own.moment(times).float(), own.inward(places)), scaled, begin))
    return scaled


def _scaled(
    leg: Leg, units: Units, probes: Draws, earlier: list[ScaledProblem], begin: Callable[[str], None]
) -> ScaledProblem:
    dynamics = Dynamics(leg.prior, units)
    noise = dynamics.noise(*probes).variances().expand_as(probes.x).mean(0).sqrt()
    deaths = survivors = None
    if leg.deaths is not None:
        begin("the deaths")
        deaths = _death_source(leg, leg.deaths, units, noise, earlier)
    if leg.survivors is not None:
        begin(f"the living at time {leg.clock.name(leg.end)}" if leg.snapshot else "the survivors")
        survivors = end_source(leg.survivors, units, False, noise)
    if earlier and (arriving := earlier[-1].survivors):
        starts = handed_on(arriving.draw, earlier[-1].dynamics.units, units)
    else:
        begin("the starts")
        starts = start_source(leg.starts, units)
    hazard = max(float(dynamics.killing(*probes).mean()), 1e-12)
    fates, sharpness = Fates(leg.killed_mass, deaths is not None, survivors is not None, hazard), None
    if leg.observed.times != leg.observed.places:
        fates = replace(fates, missing="places" if leg.observed.times else "times")
    if fates.timed:
        fates = replace(fates, levelled_hazard=max(hazard - _MOST_HAZARD, 0.0))
    if survivors is not None and (found := survivors.structure) is not None:
        fates = replace(fates, end_variance=found.variance, noise_variance=float((2 * noise.log().mean()).exp()))
        sharpness = max(fates.noise_variance / found.variance, _CURVED_SHARPNESS if found.curved else 1.0)
    clock = Clock(deaths.shares if deaths is not None and fates.timed else None, sharpness)
    ends, prior = (starts, deaths, survivors), (noise, stiffness(dynamics, probes), is_smooth(dynamics, probes))
    labels = leg.clock.name(leg.begin), leg.clock.name(leg.end)
    return ScaledProblem(dynamics, fates, clock, *ends, leg.end, leg.alive, *prior, labels)


def _death_source(leg: Leg, deaths: Points | Law, units: Units, noise: Tensor, earlier: list[ScaledProblem]) -> Source:
    if isinstance(deaths, Law) or all(leg.observed):
        return end_source(deaths, units, True, noise)
    if leg.observed.times:
        return time_source(deaths, units)
    shared = next((each.deaths for each in earlier if each.deaths), None)  # no leg knows which places are its own
    places = replace(deaths, rows=deaths.rows[:, 1:], cell=None if deaths.cell is None else deaths.cell[:, 1:])
    return shared or end_source(places, units, False, noise)


def _known_points(leg: Leg) -> tuple[Tensor, Tensor]:
    """Draws of the starts, then of the deaths and the survivors. Only deaths keep their times, if they have any."""
    times, places = [], []
    placed = leg.deaths if leg.observed.places else None
    for marginal, dead in ((leg.starts, False), (placed, True), (leg.survivors, False)):
        if marginal is not None:
            rows = draw_rows(marginal, _PROBES)
            timed, length = dead and leg.observed.times, leg.end - leg.begin
            times.append(rows[:, 0] if timed else leg.begin + length * torch.rand(_PROBES, dtype=torch.float64))
            places.append(rows[:, int(dead) :])
    return torch.cat(times), torch.cat(places)


def _units(leg: Leg, places: Tensor) -> Units:
    """Units in which the data, and the prior's paths as far as they are left free, have spread 1."""
    length = leg.end - leg.begin
    middle = torch.full((len(places),), leg.begin + length / 2, dtype=torch.float64)
    sigma = leg.prior.sigma_at(middle[:256], places[:256]).square()
    noise = (sigma if sigma.ndim == 2 else sigma.sum(2)).mean(0) * length
    rough = Units(places.mean(0), (places.var(0) + noise).sqrt(), length, leg.begin)
    wanderers = rough.outward(prior_spread(Dynamics(leg.prior, rough), rough.inward(places[:256])))
    free = 0.1 if leg.survivors is not None else max(1 - leg.killed_mass, 0.1)
    if leg.observed.times and not leg.observed.places:
        free += leg.killed_mass
    pooled = torch.cat([places, wanderers[torch.randint(len(wanderers), (round(free * _PROBES),))]])
    return replace(rough, shift=pooled.mean(0), scale=pooled.std(0))


def _in_common(units: list[Units]) -> list[Units]:
    """The same units of place in every leg, for a network that they share."""
    shifts, scales = torch.stack([each.shift for each in units]), torch.stack([each.scale for each in units])
    scale = (scales.square().mean(0) + shifts.var(0, correction=0)).sqrt()
    return [replace(each, shift=shifts.mean(0), scale=scale) for each in units]
