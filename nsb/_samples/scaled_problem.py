"""Each leg of a problem made ready for training: its units, its prior in those units, and its sources of draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from nsb._closed_form.chart import Chart
from nsb._closed_form.factors import Factors, factorise
from nsb._problem.legs import Leg, legs_of
from nsb._problem.marginals import Law, Points, draw_rows
from nsb._problem.problem import Problem
from nsb._process.dynamics import Dynamics, Units
from nsb._process.start import Fates
from nsb._process.timetable import Timetable
from nsb._samples.probes import charted_noise, evening_chart, prior_paths, prior_spin, stiffness
from nsb._samples.sources import Factorise, Source, end_source, handed_on, start_source, time_source
from nsb._util.devices import CPU
from nsb._util.draws import Draws

_PROBES = 2048


@dataclass(frozen=True)
class ScaledProblem:
    dynamics: Dynamics
    fates: Fates
    timetable: Timetable
    starts: Source
    deaths: Source | None
    survivors: Source | None
    end: float  # in the user's units
    alive: float  # the share of the problem's starts that begin this leg
    probes: Draws  # points at which the data show particles
    chart: Chart | None  # in which a σ that varies is even
    stiffness: float  # how fast the prior's drift changes with x, times the horizon
    labels: tuple[str, str]  # its beginning and its end, on the user's clock

    @property
    def dim(self) -> int:
        return self.probes.x.shape[1]

    @property
    def thickness(self) -> float:
        """That of the places of death, over the deviation of the prior's noise. It is infinite if there are none."""
        return self.deaths.factors.thickness if self.deaths and self.deaths.factors else math.inf

    @property
    def dying(self) -> float:
        """The share of the problem's starts that die in this leg."""
        return self.alive * self.fates.killed_mass

    @property
    def sampling_kl(self) -> float:
        """The KL from the true bridge that a fit to this leg's rows is expected to have."""
        return sum(mass * source.sampling_error for source, mass in self._ends())

    @property
    def optimism(self) -> float:
        """By how much the dual of a fit is too high, for being read on rows that it has seen."""
        return 2 * sum(mass * source.sampling_error for source, mass in self._ends() if source.held_out is None)

    def _ends(self) -> list[tuple[Source, float]]:
        ends = (self.deaths, self.dying), (self.survivors, self.alive - self.dying)
        return [(source, mass) for source, mass in ends if source]


def scale(
    problem: Problem,
    effort: float = 1.0,
    begin: Callable[[str], None] = lambda stage: None,
    units: list[Units] | None = None,
    device: torch.device = CPU,
) -> list[ScaledProblem]:
    """`begin` is told each stage as it begins. The mixtures are fitted on the `device`, and kept on the CPU."""
    begin("the units")
    legs = legs_of(problem)
    points = [_known_points(leg) for leg in legs]
    units = units or [_units(leg, places) for leg, (_, places) in zip(legs, points, strict=True)]
    if problem.observed.places and not problem.observed.times:
        units = _in_common(units)
    scaled: list[ScaledProblem] = []
    fit = partial(factorise, effort=effort, device=device)
    for leg, own, (times, places) in zip(legs, units, points, strict=True):
        probes = Draws(own.moment(times).float(), own.inward(places))
        scaled.append(_scaled(leg, own, probes, scaled, fit, begin))
    return scaled


def _scaled(
    leg: Leg,
    units: Units,
    probes: Draws,
    earlier: list[ScaledProblem],
    fit: Callable[..., Factors],
    begin: Callable[[str], None],
) -> ScaledProblem:
    dynamics = Dynamics(leg.prior, units)
    chart = evening_chart(dynamics, probes)
    variances, axes = torch.linalg.eigh(charted_noise(dynamics, probes, chart).covariance().double())
    whitener = (axes * variances.rsqrt() @ axes.T).float()
    fit = partial(fit, whitener=whitener, chart=chart, spin=prior_spin(dynamics, probes, chart, whitener))
    noise = dynamics.noise(*probes).covariance().diagonal().double().sqrt()
    deaths = survivors = None
    if leg.deaths is not None:
        begin("the deaths")
        deaths = _death_source(leg, leg.deaths, units, noise, fit, earlier)
    if leg.survivors is not None:
        begin(f"the living at time {leg.clock.name(leg.end)}" if leg.snapshot else "the survivors")
        survivors = end_source(leg.survivors, units, False, noise, fit)
    if earlier and (arriving := earlier[-1].survivors):
        starts = handed_on(arriving.draw, earlier[-1].dynamics.units, units)
    else:
        begin("the starts")
        starts = start_source(leg.starts, units)
    # V̄ = −log E exp(−V), which a few places of certain death do not rule.
    hazard = math.log(len(probes.t)) - float((-dynamics.killing(*probes).double()).logsumexp(0))
    missing = None if leg.observed.times == leg.observed.places else "places" if leg.observed.times else "times"
    fates = Fates(leg.killed_mass, deaths is not None, survivors is not None, max(hazard, 1e-12), missing)
    sharpness = max(survivors.factors.thickness**-2, 1.0) if survivors and survivors.factors else None
    timetable = Timetable(deaths.times if deaths else None, sharpness)
    return ScaledProblem(
        dynamics=dynamics,
        fates=fates,
        timetable=timetable,
        starts=starts,
        deaths=deaths,
        survivors=survivors,
        end=leg.end,
        alive=leg.alive,
        probes=probes,
        chart=chart,
        stiffness=stiffness(dynamics, probes),
        labels=(leg.clock.name(leg.begin), leg.clock.name(leg.end)),
    )


def _death_source(
    leg: Leg, deaths: Points | Law, units: Units, noise: Tensor, fit: Factorise, earlier: list[ScaledProblem]
) -> Source:
    if isinstance(deaths, Law) or all(leg.observed):
        return end_source(deaths, units, True, noise, fit)
    if leg.observed.times:
        return time_source(deaths, units)
    shared = next((each.deaths for each in earlier if each.deaths), None)  # no leg knows which places are its own
    places = replace(deaths, rows=deaths.rows[:, 1:], cell=None if deaths.cell is None else deaths.cell[:, 1:])
    return shared or end_source(places, units, False, noise, fit)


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
    paths = prior_paths(Dynamics(leg.prior, rough), rough.inward(places[:256]), steps=64)
    wanderers = rough.outward(paths[::8].flatten(0, 1))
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
