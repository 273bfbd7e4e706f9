"""Each leg of a problem made ready for training: its units, its prior in those units, and its sources of draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from nsb._closed_form.chart import Chart
from nsb._closed_form.factors import Factors, factorise
from nsb._problem.legs import Leg, Way, legs_of
from nsb._problem.marginals import Law, Points, draw_rows
from nsb._problem.partial import free_coordinates
from nsb._problem.problem import Problem
from nsb._problem.releases import Releases
from nsb._process.absorption import Survey
from nsb._process.boundary import Boundary
from nsb._process.branching import Families
from nsb._process.dynamics import Dynamics, Units
from nsb._process.potentials import Potentials
from nsb._process.simulation import Starts
from nsb._process.start import Fates
from nsb._process.timetable import Timetable
from nsb._samples.probes import (
    bends,
    charted_noise,
    evening_chart,
    noise_across,
    prior_paths,
    prior_spin,
    room,
    stiffness,
)
from nsb._samples.safeguards import Safeguards, safeguards_of
from nsb._samples.sources import (
    Factorise,
    Released,
    Source,
    end_source,
    handed_on,
    start_source,
    time_source,
    wall_source,
)
from nsb._util.devices import CPU
from nsb._util.draws import Draws

_PROBES = 2048
_STRATUM = 8  # starts, of which one is taken
_FOR_FACES = 2**16  # draws
_BROAD, _POINTLIKE = 7.0, 0.04  # deviations of the deaths, over that of the noise
_FAINT = 0.1  # the noise by which a shape's thickness is measured, in a direction that has none


@dataclass(frozen=True)
class Absorbed:
    """The deaths on the walls."""

    fates: Fates
    deaths: Source | None
    survey: Survey
    pooled: bool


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
    steepness: float  # the deviation of V among the probes, times the horizon
    labels: tuple[str, str]  # its beginning and its end, on the user's clock
    absorbed: Absorbed | None  # if the prior has walls that absorb
    room: float  # between the walls, over the deviation of the noise
    released: Released | None
    seams: tuple[bool, bool]  # whether it begins, and whether it ends, at a snapshot that lacks some coordinates
    safeguards: Safeguards

    def draw_starts(self, potentials: Potentials, n: int) -> Starts:
        """With the model's own shares, if it fits those of the sources.

        Where particles split, the sizes of their families vary widely with φ(0, ·), so the draws are stratified by it.
        """
        if not self.fates.branches:
            return self._some_starts(potentials, n)
        pool = self._some_starts(potentials, _STRATUM * n).to(potentials.like)
        with torch.no_grad():
            order = potentials.log_phi(pool.times, pool.x).argsort()
        rows = order[_STRATUM * torch.randperm(n) + torch.randint(_STRATUM, (n,))]
        return Starts(pool.x[rows], None if pool.t is None else pool.t[rows])

    def _some_starts(self, potentials: Potentials, n: int) -> Starts:
        if self.released is None:
            return Starts(self.starts.draw(n).x)
        return self.released.draw(n, potentials.log_shares)[0]

    @property
    def starts_at_once(self) -> bool:
        """Whether all start at time 0, with a law that is known."""
        if self.released is None:
            return not self.seams[0]
        return self.released.releases.times is None and not self.released.releases.fitted

    @property
    def has_whole_ends(self) -> bool:
        return not (self.fates.free_at_death or self.fates.free_at_horizon)

    @property
    def has_closed_form(self) -> bool:
        return self.dynamics.has_closed_form and self.starts_at_once and self.has_whole_ends

    @property
    def dim(self) -> int:
        return self.probes.x.shape[1]

    @property
    def thickness(self) -> float:
        """That of the places of death, over the deviation of the prior's noise. It is infinite if there are none."""
        return self.deaths.factors.thickness if self.deaths and self.deaths.factors else math.inf

    @property
    def breadth(self) -> float:
        """The same where the deaths have times too, and else 0. Each start then fixes its time of death to about one
        part in so many.
        """
        return self.thickness if self.fates.complete and not self.fates.branches and self.thickness < math.inf else 0.0

    @property
    def is_nearly_noiseless(self) -> bool:
        """Whether the bridge is near to an optimal transport, so that the deaths inherit the shape of their starts."""
        return self.breadth > _BROAD and not self.dynamics.is_singular

    @property
    def spot(self) -> float:
        """The deviation h of deaths that are very thin in two directions, if the start is exact.

        A path finds so small a target only for a time of about h². Other deaths give infinity.
        """
        if not (self.has_closed_form and self.deaths and self.deaths.factors and self.dim > 1):
            return math.inf
        deviation = self.deaths.factors.deviations[1]
        return deviation if deviation < _POINTLIKE else math.inf

    @property
    def dying(self) -> float:
        """The share of the problem's starts that die by V in this leg."""
        return self.alive * self.fates.killed_mass

    @property
    def sampling_kl(self) -> float:
        """The KL from the true bridge that a fit to this leg's rows is expected to have."""
        return sum(mass * source.sampling_error for source, mass in self.ends())

    @property
    def optimism(self) -> float:
        """By how much the dual of a fit is too high, for being read on rows that it has seen."""
        return 2 * sum(mass * source.sampling_error for source, mass in self.ends() if source.held_out is None)

    def ends(self) -> list[tuple[Source, float]]:
        """Each with its share of the problem's starts."""
        on_walls = self.alive * self.fates.otherwise
        ends = [(self.deaths, self.dying), (self.survivors, self.alive * self.fates.survival)]
        ends.append((self.absorbed.deaths if self.absorbed else None, on_walls))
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
    points: list[tuple[Tensor, Tensor]] = []
    for k, leg in enumerate(legs):
        if free_coordinates(leg.starts, problem.dim):
            legs[k] = leg = replace(leg, starts=_guessed_arrivals(legs[k - 1], _units(legs[k - 1], points[-1][1])))
        points.append(_known_points(leg))
    units = units or [_units(leg, places) for leg, (_, places) in zip(legs, points, strict=True)]
    if problem.observed.places and not problem.observed.times:
        units = _in_common(units)
    scaled: list[ScaledProblem] = []
    fit = partial(factorise, effort=effort, device=device)
    for leg, own, (times, places) in zip(legs, units, points, strict=True):
        probes = Draws(own.moment(times).float(), _filled(own.inward(places)))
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
    if dynamics.is_singular:
        variances = variances.where(variances > 1e-6 * variances.max(), _FAINT**2)
    whitener = (axes * variances.rsqrt() @ axes.T).float()
    fit = partial(fit, whitener=whitener, chart=chart, spin=prior_spin(dynamics, probes, chart, whitener))
    noise = dynamics.noise(*probes).covariance().diagonal().double().sqrt()
    deaths = survivors = None
    free = [free_coordinates(each, len(noise)) for each in (leg.killed.deaths, leg.survivors)]
    if leg.killed.deaths is not None:
        begin("the deaths")
        deaths = _death_source(leg, _completed(leg.killed.deaths, units), units, noise, fit, earlier)
    if leg.survivors is not None:
        begin(f"the living at time {leg.clock.name(leg.end)}" if leg.snapshot else "the survivors")
        survivors = end_source(_completed(leg.survivors, units), units, False, noise, fit)
    seams = bool(earlier and earlier[-1].seams[1]), bool(leg.snapshot and free[1])
    if earlier and not seams[0] and (arriving := earlier[-1].survivors):
        starts = handed_on(arriving.draw, earlier[-1].dynamics.units, units)
    else:
        begin("the starts")
        starts = start_source(leg.starts, units)
        starts = Source(starts.draw) if seams[0] else starts  # a guess, which has no sampling error to count
    killing = dynamics.killing(*probes).double()
    # V̄ = −log E exp(−V), which a few places of certain death do not rule.
    hazard = math.log(len(probes.t)) - float((-killing).logsumexp(0))
    missing = None if leg.observed.times == leg.observed.places else "places" if leg.observed.times else "times"
    known = survivors is not None, max(hazard, 1e-12), missing
    fates = Fates(leg.killed.mass, deaths is not None, *known, leg.absorbed.mass, *free)
    if leg.prior.births != 0:
        births = float(dynamics.births(*probes).mean())
        fates = Families(**vars(fates), prior_births=births, population=leg.population, free_deaths=leg.free_deaths)
    absorbed = None
    if leg.prior.walls.absorbing:
        begin("the walls")
        absorbed = _absorbed(leg.absorbed, fates, Boundary(dynamics), probes, fit)
    sharpness = max(survivors.factors.thickness**-2, 1.0) if survivors and survivors.factors else None
    safeguards = safeguards_of(dynamics)
    timetable = _timetable(fates, deaths, absorbed, sharpness, safeguards.even)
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
        steepness=float(killing.std()),
        labels=(leg.clock.name(leg.begin), leg.clock.name(leg.end)),
        absorbed=absorbed,
        room=room(dynamics, probes.x[:256]),
        released=Released(leg.starts, units) if isinstance(leg.starts, Releases) else None,
        seams=seams,
        safeguards=safeguards,
    )


def _guessed_arrivals(leg: Leg, units: Units) -> Points:
    """The snapshot that ends the leg, with its free coordinates regressed on the others among the prior's own paths."""
    assert leg.survivors is not None
    x, starts = (units.inward(draw_rows(each, _PROBES)) for each in (leg.survivors, leg.starts))
    ends, seen = prior_paths(Dynamics(leg.prior, units), starts, steps=64)[-1], x[0].isfinite()
    slopes = (ends - ends.mean(0))[:, seen].pinverse() @ (ends - ends.mean(0))
    return Points.of(units.outward(torch.where(seen, x, ends + (x - ends)[:, seen] @ slopes)))


def _filled(x: Tensor) -> Tensor:
    """With noise for what was not observed."""
    return torch.where(x.isnan(), torch.randn_like(x), x) if x.isnan().any() else x


def _completed(ends: Points | Law, units: Units) -> Points | Law:
    """With noise in their free coordinates, which neither a potential nor the verdict looks at."""
    dim = len(units.shift)
    if not (isinstance(ends, Points) and free_coordinates(ends, dim)):
        return ends
    times, places = ends.rows.tensor_split([-dim], 1)
    places = torch.where(places.isnan(), units.outward(torch.randn_like(places)), places)
    return replace(ends, rows=torch.cat([times, places], 1))


def _absorbed(way: Way, by_killing: Fates, boundary: Boundary, probes: Draws, fit: Factorise) -> Absorbed:
    fates = replace(by_killing, killed_mass=way.mass, deaths=way.deaths is not None, otherwise=by_killing.killed_mass)
    deviations = noise_across(boundary, probes)
    deaths, face_shares = None, torch.zeros_like(deviations)
    if isinstance(way.deaths, Points) and fates.placed:
        deaths = wall_source(way.deaths if fates.timed else _places(way.deaths), boundary, fates.timed, fit)
        faces = boundary.nearest_face(*deaths.draw(_FOR_FACES))
        face_shares = faces.bincount(minlength=len(deviations)) / _FOR_FACES
    elif isinstance(way.deaths, Points):
        deaths = time_source(way.deaths, boundary.dynamics.units)
    return Absorbed(fates, deaths, Survey(deviations, bends(boundary, probes), face_shares), way.pooled)


def _timetable(
    fates: Fates, deaths: Source | None, absorbed: Absorbed | None, sharpness: float | None, even: float
) -> Timetable:
    """Its q is that of the deaths by V, and its readings follow all the deaths."""
    own = Timetable(deaths.times if deaths else None, sharpness, even)
    if not (absorbed and absorbed.deaths and absorbed.deaths.times):
        return own
    laws = [(absorbed.deaths.times, fates.otherwise)]
    laws += [(deaths.times, fates.killed_mass)] if deaths and deaths.times else []
    timetable = Timetable.of_several(laws, sharpness, even)
    timetable.take_deaths(own)
    return timetable


def _death_source(
    leg: Leg, deaths: Points | Law, units: Units, noise: Tensor, fit: Factorise, earlier: list[ScaledProblem]
) -> Source:
    if isinstance(deaths, Law) or all(leg.observed):
        return end_source(deaths, units, True, noise, fit)
    if leg.observed.times:
        return time_source(deaths, units)
    shared = next((each.deaths for each in earlier if each.deaths), None)  # no leg knows which places are its own
    return shared or end_source(_places(deaths), units, False, noise, fit)


def _places(deaths: Points) -> Points:
    return replace(deaths, rows=deaths.rows[:, 1:], cell=None if deaths.cell is None else deaths.cell[:, 1:])


def _known_points(leg: Leg) -> tuple[Tensor, Tensor]:
    """Draws of the starts, then of the deaths and the survivors. Only deaths keep their times, if they have any."""
    times, places = [], []
    placed = [(way.deaths, True) for way in (leg.killed, leg.absorbed) if leg.observed.places]
    for marginal, dead in ((leg.starts, False), *placed, (leg.survivors, False)):
        if marginal is not None:
            rows = draw_rows(marginal, _PROBES)
            timed, length = dead and leg.observed.times, leg.end - leg.begin
            times.append(rows[:, 0] if timed else leg.begin + length * torch.rand(_PROBES, dtype=torch.float64))
            places.append(rows[:, int(dead) :])
    return torch.cat(times), torch.cat(places)


def _units(leg: Leg, places: Tensor) -> Units:
    """Units in which the data, and the prior's paths as far as they are left free, have spread 1."""
    length, unknown = leg.end - leg.begin, places.isnan()
    places = torch.where(unknown, places[:_PROBES].repeat(len(places) // _PROBES, 1), places)
    middle = torch.full((len(places),), leg.begin + length / 2, dtype=torch.float64)
    sigma = leg.prior.sigma_at(middle[:256], places[:256]).square()
    noise = (sigma if sigma.ndim == 2 else sigma.sum(2)).mean(0) * length
    rough = Units(places.mean(0), _positive((places.var(0) + noise).sqrt(), places), length, leg.begin)
    paths = prior_paths(Dynamics(leg.prior, rough), rough.inward(places[:256]), steps=64)
    wanderers = rough.outward(paths[::8].flatten(0, 1))
    if unknown.any():
        places = torch.where(unknown, wanderers[torch.randint(len(wanderers), (len(places),))], places)
    dying = leg.killed.mass + leg.absorbed.mass
    free = 0.1 if leg.survivors is not None else max(1 - dying, 0.1)
    if leg.observed.times and not leg.observed.places:
        free += dying
    pooled = torch.cat([places, wanderers[torch.randint(len(wanderers), (round(free * _PROBES),))]])
    return replace(rough, shift=pooled.mean(0), scale=_positive(pooled.std(0), pooled))


def _positive(spread: Tensor, places: Tensor) -> Tensor:
    """A coordinate with no noise may never vary, and then takes its own size."""
    size = places.abs().mean(0)
    return spread.where(spread > 1e-14 * size, size.where(size > 0, 1.0))


def _in_common(units: list[Units]) -> list[Units]:
    """The same units of place in every leg, for a network that they share."""
    shifts, scales = torch.stack([each.shift for each in units]), torch.stack([each.scale for each in units])
    scale = (scales.square().mean(0) + shifts.var(0, correction=0)).sqrt()
    return [replace(each, shift=shifts.mean(0), scale=scale) for each in units]
