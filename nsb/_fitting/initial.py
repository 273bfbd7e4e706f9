"""The potentials from which the rounds begin: the prior's own, or the closed form of the nearest linear prior."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nsb._closed_form.experts import Experts
from nsb._closed_form.factors import Factors
from nsb._closed_form.placing import PriorSample, placed_experts
from nsb._constraints.mass import mass_errors
from nsb._fitting.ascent import ascend
from nsb._fitting.dual import exact_terms, total
from nsb._fitting.settings import Settings, effort
from nsb._networks.custom import Make
from nsb._networks.network import Network, Shape, Sharp
from nsb._process.absorption import BANDS, Absorption, WalledPotentials
from nsb._process.branching import BranchingStart, start_of
from nsb._process.potentials import Potentials
from nsb._process.simulation import simulate
from nsb._process.timetable import Timetable
from nsb._samples.probes import charted_drift, prior_paths, unevenness
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.draws import Draws

_MOST_UNEVEN = 0.03  # a varying σ gives the experts errors that no network undoes, which only thin ends repay
_THIN = 0.2  # a deviation of the ends, over that of the noise
_LEAST_REACH = 3.0
_ON_THE_WAY = 0.6  # of the noise over a leg: a little above the deviation in the middle of a Brownian bridge
_STARTS = 4096
_SLICES, _PATHS, _STEPS = 16, 512, 64  # of the prior's own paths
_RESHAPING = 4  # experts, at least, if Λ must also undo the shape of the starts
_SETTLING = 10  # batches, on which the masses are first matched


@dataclass(frozen=True)
class Initialiser:
    """Makes the first potentials of one leg. Their networks correct nothing yet."""

    scaled: ScaledProblem
    settings: Settings
    make: Make | None
    shared: bool  # whether other legs share its deaths, which then get no experts
    device: torch.device  # on which they are fitted, and left

    def chosen(self, dual: Callable[[Potentials], list[Tensor]]) -> tuple[Potentials, list[Tensor]]:
        """Those that the setting `init` asks for, and the terms of their `dual`."""
        init = self.settings.init
        choices = [self.gaussian()] if init == "gaussian" else [self.prior()]
        if init == "auto" and self._suits_experts() and (fitted := self.gaussian()).has_experts:
            choices.append(fitted)
        return self._likeliest(choices, dual)

    def prior(self) -> Potentials:
        """With no experts, the networks must learn every shape. φ and G then have those in common, and share a trunk.

        Few rows need a network of their own for G, which the ridge can hold while φ stays free. That one must
        see the deaths at their own scale, since inputs that are k times smaller make the ridge k² times stronger.
        """
        scaled, shape = self.scaled, self.settings.shape(self.scaled.dim)
        plentiful = scaled.deaths is not None and scaled.deaths.held_out is not None
        shape = replace(shape, spreads=self._spreads_on_the_way(), multiplier_spreads=False)
        if scaled.fates.complete and plentiful and self.make is None:
            shape = replace(shape, heads=1)
        on_walls = scaled.absorbed and scaled.absorbed.fates.complete and scaled.absorbed.deaths
        if on_walls and on_walls.held_out is not None and self.make is None:
            shape = replace(shape, wall_heads=1)
        stays_near = not (shape.spreads or scaled.dynamics.is_singular)  # as the backward steps of its hints assume
        if self._has_thin_ends() and stays_near and self.make is None:
            shape = replace(shape, denoisers=2, reach=_reach(scaled.probes.x))
        potentials = self._potentials(shape, Experts(scaled.dim), Experts(scaled.dim))
        potentials.start.freeze()
        if shaped := [block for each in self._factors() if each for block in each.shaped]:
            for network in potentials.modules():
                if isinstance(network, Sharp):
                    network.divide(shaped)
        return self._settled(potentials.to(self.device))

    def _spreads_on_the_way(self) -> list[float]:
        """The units follow the ends. A coordinate with much noise, such as a velocity, strays wider in between."""
        noise = self.scaled.dynamics.noise(*self.scaled.probes).covariance().diagonal().sqrt()
        spreads = (_ON_THE_WAY * noise).clamp_min(1)
        return spreads.tolist() if spreads.max() > 1 else []

    def _settled(self, potentials: Potentials) -> Potentials:
        """Neither the flux into a wall nor the growth has a closed form, so those are first matched on paths."""
        scaled, settings = self.scaled, self.settings
        walled = bool(scaled.absorbed and (scaled.absorbed.fates.killed_mass or scaled.absorbed.pooled))
        if not (walled or scaled.fates.branches):
            return potentials
        for count in range(math.ceil(_SETTLING * effort(settings.rounds))):
            paths = simulate(
                potentials, scaled.draw_starts(potentials, settings.paths), potentials.grid(settings.steps)
            )
            for offsets, errors in mass_errors(potentials, paths, in_all=not walled):
                offsets += errors / (1 + count / 4)
        return potentials

    def gaussian(self) -> Potentials:
        """If no end gets any experts, these are the prior's."""
        scaled = self.scaled
        if not self._has_usual_ends():
            return self.prior()
        deaths, survivors = self._factors()
        if deaths and scaled.deaths and scaled.is_nearly_noiseless:
            deaths = deaths.finer(scaled.deaths.draw(_STARTS).t, _RESHAPING)
        for_deaths, deaths_misfit = self._experts(deaths, scaled.fates.timed)
        for_survivors, survivors_misfit = self._experts(survivors, False)
        if not (for_deaths.layout or for_survivors.layout):
            return self.prior()
        potentials = self._potentials(self.settings.shape(scaled.dim), for_deaths, for_survivors)
        if shaped := [*for_deaths.shaped, *for_survivors.shaped]:
            for network in potentials.modules():
                if isinstance(network, Network):
                    network.attend(torch.cat(shaped, 1))
        potentials.start.resolve(scaled.spot**2)
        potentials.to(self.device)
        ascend(scaled, potentials, max(deaths_misfit, survivors_misfit), self.settings.rounds)
        return self._settled(potentials)

    def _factors(self) -> list[Factors | None]:
        """Those of the deaths by V, and those of the survivors."""
        sources = None if self.shared else self.scaled.deaths, self.scaled.survivors
        return [each.factors if each else None for each in sources]

    def _has_thin_ends(self) -> bool:
        """With rows enough that a network for such shapes would not learn them by heart."""
        ends = self.scaled.deaths, self.scaled.survivors
        return any(each.factors.thickness < _THIN for each in ends if each and each.factors and each.held_out)

    def _has_usual_ends(self) -> bool:
        """The closed form knows only paths that all begin at once, that no wall takes, and whose every coordinate has
        noise and is observed.
        """
        absorbed = self.scaled.absorbed
        if self.scaled.dynamics.is_singular or not self.scaled.has_whole_ends:
            return False
        return self.scaled.starts_at_once and not (absorbed and (absorbed.fates.killed_mass or absorbed.pooled))

    def _suits_experts(self) -> bool:
        scaled = self.scaled
        thickness = min((each.thickness for each in self._factors() if each), default=None)
        if thickness is None or not self._has_usual_ends():
            return False
        return unevenness(scaled.dynamics, scaled.probes, scaled.chart) * thickness**2 < _MOST_UNEVEN

    def _experts(self, factors: Factors | None, timed: bool) -> tuple[Experts, float]:
        if factors is None:
            return Experts(self.scaled.dim), 0.0
        return placed_experts(factors, self._prior_sample(timed), timed)

    def _prior_sample(self, timed: bool) -> PriorSample:
        scaled, chart = self.scaled, self.scaled.chart

        def charted(x: Tensor) -> Tensor:
            return x if chart is None else chart(x)[0]

        starts = scaled.starts.draw(_STARTS).x
        places, drifts = charted_drift(scaled.dynamics, scaled.probes, chart)
        paths = None
        if not scaled.has_closed_form:
            ranks = (torch.arange(_SLICES) + 0.5) / _SLICES
            times = scaled.timetable.later_deaths(torch.zeros(1), ranks)[0][0] if timed else torch.ones(1)
            nodes = (times * _STEPS).round().long().clamp_min(1)
            reached = prior_paths(scaled.dynamics, starts[:_PATHS], _STEPS)[nodes]
            paths = Draws((nodes / _STEPS).to(starts), charted(reached))
        return PriorSample(charted(starts), places, drifts, paths)

    def _potentials(self, shape: Shape, deaths: Experts, survivors: Experts) -> Potentials:
        scaled = self.scaled
        start = start_of(deepcopy(scaled.timetable), scaled.fates, deaths, survivors)
        if isinstance(start, BranchingStart):
            first = scaled.starts.draw(_STARTS).x
            last = (scaled.survivors or scaled.starts).draw(_STARTS).x
            start.match_population(first, last)
        if absorbed := scaled.absorbed:
            timetable = Timetable(absorbed.deaths.times if absorbed.deaths else None)
            absorption = Absorption(absorbed.fates, timetable, absorbed.survey, absorbed.pooled)
            shape = replace(shape, bands=BANDS)
            potentials: Potentials = WalledPotentials(scaled.dynamics, start, shape, self.make, absorption)
        else:
            potentials = Potentials(scaled.dynamics, start, shape, self.make)
        if scaled.released and scaled.released.releases.fitted:
            potentials.free_shares(scaled.released.releases.shares.log())
        if scaled.seams[1]:
            potentials.add_seam()
        return potentials

    def _likeliest(
        self, choices: list[Potentials], dual: Callable[[Potentials], list[Tensor]]
    ) -> tuple[Potentials, list[Tensor]]:
        """By the dual, less the optimism that the rows lend the experts.

        The dual also charges for the variance of the paths' weights. The rounds soon mend a small one, so it is partly
        forgiven. With a large one the dual is overrated, and the first rounds would go astray.
        """
        scaled = self.scaled

        def fair(leg: Potentials, terms: list[Tensor], variance: float) -> float:
            promise = scaled.alive * min(variance / 2, 1 - variance / 4)
            return total(terms).mean - scaled.optimism * leg.has_experts + promise

        if scaled.has_closed_form:  # paths would add only the error of their time step
            choices = [max(choices, key=lambda each: fair(each, exact_terms(scaled, each), 0.0))]
        duals = [(each, dual(each)) for each in choices]
        return max(duals, key=lambda each: fair(each[0], each[1], float((each[1][-1] / scaled.alive).var())))


def _reach(x: Tensor) -> float:
    """How far out all but a thousandth of each coordinate lies, as a mean over the coordinates."""
    return max(float(x.abs().quantile(0.999, 0).mean()), _LEAST_REACH)
