"""The problem: a prior, and what is known of the starts, the deaths and the survivors."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from nsb._geometry.grid_drift import GridDrift
from nsb._geometry.walls import Obstacles
from nsb._problem.clock import Clock
from nsb._problem.consistency import check_consistency, wall_notes
from nsb._problem.given import (
    Census,
    Given,
    checked_columns,
    counted_shares,
    inner_snapshots,
    lives_of,
    ratio,
    read,
    stated_mass,
    stated_shares,
)
from nsb._problem.growth import populations
from nsb._problem.legs import shares_dead, ways_to_die
from nsb._problem.marginals import Deaths, Law, Observed, Points
from nsb._problem.mass import ROUNDING, late_note
from nsb._problem.noiseless import check_passable, with_obstacles
from nsb._problem.partial import coordinates_by_time, widened
from nsb._problem.prior import Prior, is_immortal, posed_on
from nsb._problem.releases import read_releases
from nsb._problem.remarks import outlier_warnings, tied_times_note
from nsb._problem.shares import COUNTS, Shares, growth_warning
from nsb._problem.timely import Window
from nsb._problem.validation import check_dimension, check_learned, check_prior, learned_elsewhere
from nsb._problem.walled import Surveyor
from nsb._util.arrays import as_number, as_vector, column_order
from nsb._util.errors import InputError
from nsb._util.names import default_columns
from nsb._util.random import private_randomness
from nsb._util.weights import worth

__all__ = ["Deaths", "Law", "Points", "Problem"]


class Problem:
    """Find the process nearest to `prior` on [0, horizon] that has these starts, deaths, snapshots and survivors.

    Args:
        prior: The process to stay near.
        starts: Rows of shape (n, d), or (n,) in one dimension, a data frame or a law.
        deaths: When and where particles die. Those after the horizon count as survivors.
        horizon: The time at which the process ends, in the units of the deaths' times.
        survivors: Where the living are at the horizon, in any form that `starts` may have. None leaves that free.
        killed_mass: The share that dies, if `deaths.mass` does not state it. By default it is deaths over starts, or
            else the share of the starts missing from the survivors.
        snapshots: Where the living are on the way: {t: rows}, in any form that `starts` may have.
        alive: {t: share} for each snapshot, if some die and no times of death say how many. The share at the horizon
            may stand in for `killed_mass`. If the prior has births, these are needed wherever the living are given, and
            may exceed 1, as may `killed_mass`. "counts" takes them from the numbers of rows.
        start_weights: Shape (n,): how many particles each start stands for.
        survivor_weights: The same for the survivors.
        survivor_coordinates: Those that the survivors have, by index or by name, if not all. The others are free.
        snapshot_coordinates: The same for all the snapshots, or {t: coordinates} for some of them.
        start_times: Shape (n,): when each start is released. The deaths' times are then on the same clock, and are no
            ages. The killed mass is a share of all that start.
        sources: Shape (n,): the label of each start's source.
        fit_sources: True if the sources' shares are unknown, and are to be fitted.
        columns: The names of the d coordinates. Of a data frame, only these are read.
        clock: Your own clock. With it, the horizon and the keys of `snapshots` and `alive` may be labels or dates.
            Numbers always count from the start.

    `notes` says what was inferred, and rows far outside the rest get a warning.
    The rows (t, z) of `deaths` hold NaN for what was not `observed`. If lives were
    `censored`, the weights of those rows make up for them.

    >>> deaths = nsb.Deaths(times=[0.4, 0.9], places=[1.0, 1.5])
    >>> nsb.Problem(nsb.Prior(sigma=1.0, killing=0.5), starts=[0.0, 0.1, 0.2, 0.3], deaths=deaths).killed_mass
    0.5
    >>> nsb.Problem(nsb.Prior(1.0, 0.5), [0.0, 0.1, 0.2, 0.3], deaths, snapshots={0.5: [0.4, 0.7]}).alive
    {0.5: 0.75}
    """

    killed_mass: float

    # These are attached by nsb._posing.
    from_tracks: ClassVar["staticmethod[..., Problem]"]
    from_tables: ClassVar["staticmethod[..., Problem]"]
    from_snapshots: ClassVar["staticmethod[..., Problem]"]

    def __init__(
        self,
        prior: Prior,
        starts: Any,
        deaths: Deaths | None = None,
        horizon: Any = 1.0,
        survivors: Any = None,
        *,
        killed_mass: float | None = None,
        snapshots: Mapping[Any, Any] | None = None,
        alive: Mapping[Any, float] | str | None = None,
        start_weights: Any = None,
        survivor_weights: Any = None,
        survivor_coordinates: Any = None,
        snapshot_coordinates: Any = None,
        start_times: Any = None,
        sources: Any = None,
        fit_sources: bool = False,
        columns: Sequence[str] | None = None,
        clock: Clock | None = None,
    ) -> None:
        if not isinstance(prior, Prior):
            raise InputError(f"prior must be an nsb.Prior, but got {type(prior).__name__}")
        if deaths is not None and not isinstance(deaths, Deaths):
            raise InputError(f"deaths must be an nsb.Deaths(times, places), but got {type(deaths).__name__}")
        if clock is not None and not isinstance(clock, Clock):
            raise InputError(f"clock must be an nsb.Clock, but got {type(clock).__name__}")
        self.prior, self.clock = prior, clock or Clock()
        self.horizon = as_number(self.clock.since_start(horizon, "horizon"), "horizon")
        if self.horizon <= 0:
            raise InputError(f"horizon must be positive, but got {self.horizon:g}")
        self.notes: tuple[str, ...] = ()
        self.held_out: tuple[str, ...] = ()

        with private_randomness():
            columns = checked_columns(columns)
            first = read(starts, start_weights, "starts", columns)
            self.dim: int = first.rows.shape[1]
            columns = columns or first.names
            partial = coordinates_by_time(snapshot_coordinates, snapshots, self.horizon, self.clock)
            if survivor_coordinates is None:
                survivor_coordinates = partial.get(self.horizon)
            inner, survivors = inner_snapshots(snapshots, survivors, self.horizon, self.clock)
            last = None if survivors is None else read(survivors, survivor_weights, "survivors", columns)
            if last is None and (survivor_weights is not None or survivor_coordinates is not None):
                known = "coordinates" if survivor_weights is None else "weights"
                raise InputError(f"survivor_{known} were given, but survivors=None")
            living = {t: read(rows, None, f"living at time {self.clock.name(t)}", columns) for t, rows in inner.items()}
            names = deaths and deaths.columns, last and last.names, *(each.names for each in living.values())
            named = [each for each in names if isinstance(each, tuple)]
            columns = columns or next((each for each in named if len(each) == self.dim), None)
            self.columns: tuple[str, ...] = columns or default_columns(self.dim)
            if len(self.columns) != self.dim:
                raise InputError(f"columns must name the {self.dim} coordinates, but got {list(self.columns)}")

            prior, aligned = self._posed(prior), self._aligned(first)
            self.prior = prior = with_obstacles(prior, aligned.rows)
            released = self.clock.since_start(start_times, "start_times")
            self.starts = read_releases(aligned, released, sources, fit_sources, self.horizon)
            self._surveyor = self._survey(aligned, released, deaths)
            self.survivors: Points | Law | None = None
            if last is not None:
                self.survivors = self._living(last, self.horizon, survivor_coordinates)
            self.snapshots: dict[float, Points | Law] = {t: self._living(living[t], t, partial.get(t)) for t in living}
            births, seen = prior.births != 0, living | ({self.horizon: last} if last else {})
            by_rows = alive == COUNTS or (births and alive is None and last is not None and not snapshots)
            counts = counted_shares(first, seen) if by_rows else alive
            shares = stated_shares(counts, self.horizon, self.clock, list(living), births)
            stated = stated_mass(deaths, killed_mass, births)
            self.free_deaths = births and stated is None and deaths is None and not is_immortal(prior)
            self.deaths: Points | Law | None = None
            self.observed = Observed(False, False)
            self.censored = deaths is not None and deaths.censored is not None
            self.census = Census(first.counts, last.counts if last else np.empty(0), deaths, True, by_rows)
            if births:
                self._take_families(stated, first, deaths, shares)
            elif deaths is not None and deaths.censored is not None:
                self._take_cohort(deaths, first, stated)
            else:
                if stated is None and not (deaths and deaths.observed.times):
                    stated = self._mass_from_shares(shares, bool(snapshots) and not (deaths and deaths.count))
                self.killed_mass = self._whole_mass(stated, first, deaths, last)
                self.census = self.census._replace(counted=stated is None)
                if deaths is not None:
                    self._take_deaths(deaths, deaths.weights)
            self.alive: dict[float, float] = populations(self, shares) if births else self._shares(shares)
            check_consistency(self)
            self.notes += wall_notes(self, self._surveyor)
            self.notes += learned_elsewhere(prior, self.columns, self.starts)
            ends = {} if self.survivors is None else {self.horizon: self.survivors}
            check_prior(prior, self.horizon, self.starts, ways_to_die(self)[0].deaths, self.snapshots | ends)
            self.notes += check_passable(self, aligned.rows)
        self.notes += tied_times_note(self.deaths)
        self._warn_of_outliers([first, *seen.values()], deaths)
        if snapshots and alive is None and deaths is None and killed_mass is None:
            self._warn_of_growth({0.0: first} | seen)

    def __repr__(self) -> str:
        return f"Problem(columns={self.columns}, horizon={self.horizon:g}, killed_mass={self.killed_mass:.4g})"

    def _note(self, sentence: str) -> None:
        self.notes += (sentence,)

    def _posed(self, prior: Prior) -> Prior:
        check_learned(prior, self.columns)
        check_dimension(prior, self.dim)
        prior = posed_on(prior, self.columns, self.clock)
        if isinstance(prior.drift, GridDrift):
            prior.drift.currents.check_covers(self.horizon)
            if prior.drift.currents.assumes_days:
                self._note("The problem's times have no unit, so the currents take them for days; see their time_unit.")
        return prior

    def _survey(self, starts: Given, released: Any, deaths: Deaths | None) -> Surveyor | None:
        if not self.prior.walls or isinstance(self.prior.walls, Obstacles):
            return None
        times = None if released is None else as_vector(released, "start_times")
        life = self.horizon
        if deaths is not None and len(deaths.times):
            life = float(deaths.times.clamp(max=self.horizon).mean() - (0 if times is None else times.mean()))
        return Surveyor(self.prior, starts, times, max(life, self.horizon / 100))

    def _living(self, given: Given, time: float, coordinates: Any = None) -> Points | Law:
        if coordinates is not None:
            return widened(given, coordinates, self.columns).marginal()
        given = self._aligned(given)
        return (self._surveyor.living(given, time) if self._surveyor else given).marginal()

    def _warn_of_outliers(self, living: list[Given], deaths: Deaths | None) -> None:
        self._warn(outlier_warnings(living, deaths, self.columns))

    def _warn_of_growth(self, seen: dict[float, Given]) -> None:
        if not any(each.law for each in seen.values()):
            self._warn(growth_warning({t: each.headcount.total for t, each in seen.items()}, self.clock, "alive"))

    def _warn(self, sentences: list[str]) -> None:
        for sentence in sentences:
            self._note(sentence)
            warnings.warn(sentence.removeprefix("Warning: "), stacklevel=4)

    def _aligned(self, given: Given) -> Given:
        order = column_order(given.names, self.columns, given.name)
        if order is not None:
            return given if order == list(range(given.rows.shape[1])) else replace(given, rows=given.rows[:, order])
        if given.rows.shape[1] != self.dim:
            raise InputError(
                f"the {given.name} have dimension {given.rows.shape[1]}, but the starts have dimension {self.dim}"
            )
        if given.names:
            self._note(f"The columns {list(given.names)} of the {given.name} are read as {list(self.columns)}.")
        return given

    def _whole_mass(self, stated: float | None, starts: Given, deaths: Deaths | None, last: Given | None) -> float:
        """The share that dies, deaths after the horizon included."""
        if stated is not None:
            return stated
        if deaths is not None and (deaths.count or last is None):
            died = Given("deaths", torch.empty(deaths.count, 0), weights=deaths.weights)
            mass = ratio(died, starts, self.prior.births != 0)
            self._note(f"No killed mass is given, so it is {died.headcount} over {starts.headcount}.")
            return mass
        if last is None:
            raise InputError("a problem needs deaths, survivors or a killed_mass, but all three are None")
        if is_immortal(self.prior):
            return 0.0
        mass = 1 - ratio(last, starts)
        self._note(f"The killed mass is the share lost: {last.headcount} of {starts.headcount}.")
        return mass

    def _mass_from_shares(self, shares: Shares, needed: bool) -> float | None:
        """The numbers of rows in snapshots say nothing of how many live."""
        if self.horizon in shares.stated:
            return 1 - shares.stated[self.horizon]
        if not needed:
            return None
        if not is_immortal(self.prior):
            shares.require([*self.snapshots, self.horizon])
        return 1 - min(shares.stated.values(), default=1.0)

    def _take_families(self, stated: float | None, starts: Given, deaths: Deaths | None, shares: Shares) -> None:
        """With births, the living say nothing of how many die."""
        if self.censored:
            raise InputError("births do not go with censored lives, which are each one particle's; leave one out")
        if stated is None and deaths is None and not (shares.stated or self.snapshots):
            raise InputError("a problem needs deaths, survivors, a killed_mass or alive, but all four are None")
        self.killed_mass = (stated or 0.0) if deaths is None else self._whole_mass(stated, starts, deaths, None)
        self.census = self.census._replace(counted=stated is None and deaths is not None)
        if deaths is not None:
            self._take_deaths(deaths, deaths.weights)
        if self.free_deaths:
            self._note("Nothing is known of the deaths, so the bridge decides how many die.")

    def _take_cohort(self, deaths: Deaths, starts: Given, stated: float | None) -> None:
        end = self.horizon, self.clock, "horizon"
        lives, notes = lives_of(deaths).completed(0.0 if starts.law else starts.headcount.total, *end)
        cohort, self.census = lives.estimate(*end), self.census._replace(lives=lives)
        self.killed_mass, self.notes = cohort.mass, (*self.notes, *notes, *cohort.notes)
        even = deaths.weights is None and (cohort.weights == 1).all()
        self._take_deaths(deaths, None if even else torch.from_numpy(cohort.weights))
        if isinstance(self.deaths, Points) and deaths.cell is None:  # those weights no longer show which are counts
            timely = deaths.times.numpy() <= self.horizon * ROUNDING
            count = worth(cohort.weights[timely], lives.sizes[lives.dead][timely])
            self.deaths = replace(self.deaths, count=count)
        if stated is not None and abs(stated - self.killed_mass) > 0.01 + 3 * cohort.error:
            raise InputError(
                f"the stated killed mass {stated:g} and the censored times contradict each other: by Kaplan–Meier it "
                f"is {self.killed_mass:.4g} ± {cohort.error:.2g}; leave the mass out"
            )

    def _shares(self, given: Shares) -> dict[float, float]:
        """The share that is alive at each snapshot."""
        if self.deaths is None or not self.observed.times:
            shares = given.without_deaths(list(self.snapshots), self.horizon, self.killed_mass)
        else:
            times = [*self.snapshots, *given.stated]
            dead = shares_dead(self.deaths, times) if times else []
            counted = {t: 1 - self.killed_mass * share for t, share in zip(times, dead, strict=True)}
            shares = given.with_deaths(counted, self.killed_mass, getattr(self.deaths, "count", np.inf))
        for t in self.snapshots:
            if shares[t] < 1e-6:
                source = "the deaths" if self.observed.times else "alive"
                raise InputError(
                    f"the snapshot at time {self.clock.name(t)} contradicts {source}, by which nobody lives then"
                )
        return {t: shares[t] for t in self.snapshots}

    def _take_deaths(self, deaths: Deaths, weights: Tensor | None) -> None:
        """Keep the deaths up to the horizon, and shrink the killed mass by the share of the others."""
        window = Window(self.prior, self.horizon, self.columns, self._surveyor, self._aligned)
        if deaths.law is not None:
            marginal, share = window.law(deaths.law)
        elif deaths.count and (weights is None or weights.any()):
            marginal, share = window.points(deaths, weights)
        else:
            if self.killed_mass > 0:
                self._note("No time or place of death is given, so only the killed mass is known of the deaths.")
            return
        if self.killed_mass == 0:
            self._note("The killed mass is 0, so the deaths are not used.")
            return
        if marginal is not None:
            self.deaths, self.observed = marginal, deaths.observed
        self.killed_mass *= share
        if share < 1:
            self._note(late_note(share, self.clock.name(self.horizon), self.killed_mass))


class ReadProblem(Problem):
    """Its rows come from a reader, which has named the outliers by their place in the file."""

    def _warn_of_outliers(self, living: list[Given], deaths: Deaths | None) -> None:
        pass

    def _warn_of_growth(self, seen: dict[float, Given]) -> None:
        pass
