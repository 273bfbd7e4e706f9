"""The starts, deaths and survivors as sources of draws in internal units. Of plenty, a part is held out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nsb._closed_form.factors import FEWEST, Factors, affordable_rows
from nsb._problem.marginals import Law, Points, draw_indices, draw_rows, is_atomic
from nsb._problem.releases import Releases
from nsb._problem.ties import TIME_BLUR, tie_width
from nsb._process.boundary import Boundary
from nsb._process.dynamics import Units
from nsb._process.simulation import Starts
from nsb._process.timetable import Histogram
from nsb._samples.times import law_of_times, smoothed_times
from nsb._util.draws import Draws, Sample

_PLENTY = 10_000  # rows, from which a tenth is enough to test on and little to lose
_MOST_HELD = 10_000
_FROM_CELLS = 200_000  # rows, drawn from plentiful counts
_MOST_KEPT = 2**23  # numbers, among the starts that a bridge keeps
_PLACE_BLUR = 0.3  # the widest spread given to tied places, as a share of the noise over the horizon
_WALL_BLUR = 0.03

Factorise = Callable[[Sample], Factors]


@dataclass(frozen=True)
class Source:
    draw: Callable[[int], Draws]
    held_out: Draws | None = None  # None if the rows are too few to spare any
    sampling_error: float = 0.0  # the KL from the true law that is to be expected of a fit to the rows
    factors: Factors | None = None  # always known for the places of deaths and survivors
    raw: Sample | None = None  # the rows that are trained on; None for a law, whose draws are all fresh
    times: Histogram | None = None  # their law, if the rows have times
    tied: Sample | None = None  # all the rows as they were given, if training spreads some that are tied

    @property
    def rows(self) -> int | None:
        return None if self.raw is None else self.raw.worth + (0 if self.held_out is None else len(self.held_out.t))

    @property
    def tested(self) -> int:
        """How many rows `parted` leaves for a test."""
        if self.held_out is not None:
            return len(self.held_out.t)
        return self.raw.worth // 2 if self.raw is not None and self.raw.worth >= FEWEST else 0

    def parted(self, most: int) -> tuple[Draws, Draws]:
        """Rows that teach a critic, and others to test it on. With none held out, the fit has seen both."""
        if self.held_out is not None:
            return self.draw(most) if self.raw is None else self.raw.some(most), self.held_out
        assert self.raw is not None
        taught, tested = self.raw.split(len(self.raw) // 2)
        return taught.some(most), tested.some(len(tested))

    def distinct(self, most: int) -> Draws:
        """Rows of equal weight, with as few repeats as may be."""
        return self.draw(most) if self.raw is None else self.raw.some(most)

    def judged(self, n: int) -> Draws:
        """The held-out rows, or else n draws."""
        return self.draw(n) if self.held_out is None else self.held_out

    def shrunk(self, n: int, freedom: float) -> Draws:
        """Draws for training a model with so many parameters. The fewer rows it has for each, the more it would learn
        them by heart, so the share freedom / (freedom + rows) of the places are drawn from the mixture instead. A
        mixture that saw only some of the rows would be the worse teacher.
        """
        t, x = self.draw(n)
        if self.raw is not None and self.factors is not None and self.factors.rows >= self.raw.worth:
            rows = (torch.rand(n) * (freedom + self.raw.worth) < freedom).nonzero()[:, 0]
            x[rows] = self.factors.draw(t[rows]).x
        return Draws(t, x)


@dataclass(frozen=True)
class Released:
    """Starts that have times or sources."""

    releases: Releases
    units: Units

    def draw(self, n: int, log_shares: Tensor | None) -> tuple[Starts, Tensor]:
        """Also their sources, which have these shares, or else their own."""
        releases = self.releases if log_shares is None else self.releases.with_shares(log_shares.cpu().softmax(0))
        rows = draw_indices(releases, n)
        t = None if releases.times is None else self.units.moment(releases.times[rows]).float()
        return Starts(self.units.inward(releases.rows[rows]), t), releases.sources[rows]


def kept_starts(starts: Points | Law, dim: int) -> Points:
    """The starts from which a bridge samples: the user's own, or a large sample if they are a law or too many."""
    most = max(min(_MOST_KEPT // dim, 2**18), 20_000)
    if isinstance(starts, Releases):
        return starts
    if isinstance(starts, Law) or len(starts.rows) > most:
        starts = Points.of(draw_rows(starts, most))
    if not is_atomic(starts):
        return starts
    rows, index = starts.rows.unique(dim=0, return_inverse=True)
    return Points.of(rows, torch.bincount(index, starts.weights).double())


def start_source(starts: Points | Law, units: Units) -> Source:
    if isinstance(starts, Law) or is_atomic(starts):
        return _unlimited(starts, units, timed=False)
    sample, dim = Sample(_inward(starts.rows, units, False), starts.weights), len(units.shift)
    return Source(sample.draw, sampling_error=dim * (dim + 3) / 4 / sample.worth, raw=sample)


def end_source(ends: Points | Law, units: Units, timed: bool, noise: Tensor, factorise: Factorise) -> Source:
    """Rows (t, x) if `timed`, else places alone. `noise` is the prior's spread over the horizon in each coordinate."""
    if isinstance(ends, Points):
        ends = _written_out(ends)
    if isinstance(ends, Law) or ends.cell is not None:
        source = _unlimited(ends, units, timed)
        return replace(source, factors=factorise(Sample(source.draw(affordable_rows(len(noise))))))
    given = _inward(ends.rows, units, timed)
    places = [_untie(column, _PLACE_BLUR * spread) for column, spread in zip(given.x.T, noise.tolist(), strict=True)]
    spread = Draws(_untied_times(given.t) if timed else given.t, torch.stack(places, 1))
    source = _of_rows(given, spread, ends.weights, timed)
    assert source.raw is not None
    factors = factorise(source.raw)
    # Each parameter costs a half over the rows.
    return replace(
        source, factors=factors, sampling_error=source.sampling_error + factors.freedom / 2 / source.raw.worth
    )


def wall_source(deaths: Points, boundary: Boundary, timed: bool, factorise: Factorise) -> Source:
    """As `end_source`, for deaths on the walls. No place is spread, since that would take it off them."""
    units = boundary.dynamics.units
    if deaths.cell is not None:
        rows = draw_rows(deaths, min(round(deaths.count), _FROM_CELLS))
        t = rows[:, 0] if timed else rows.new_full((len(rows),), units.begin)
        rows[:, int(timed) :] = boundary.absorbing.projected(t, rows[:, int(timed) :])
        deaths = Points.of(rows)
    no_spread = torch.zeros_like(units.shift)
    return end_source(
        deaths, units, timed, no_spread, lambda rows: factorise(Sample(thickened(rows.rows), rows.weights))
    )


def thickened(rows: Draws) -> Draws:
    """Places on a wall, with a little noise. A mixture or a critic needs them to fill every dimension."""
    return Draws(rows.t, rows.x + _WALL_BLUR * torch.randn_like(rows.x))


def time_source(deaths: Points, units: Units) -> Source:
    """Times of death with no places, for which 0 stands in."""
    if deaths.cell is not None:
        deaths = replace(deaths, rows=deaths.rows[:, :1], cell=deaths.cell[:, :1])
    deaths = _written_out(deaths)
    if deaths.cell is not None:
        deaths = Points.of(draw_rows(deaths, _FROM_CELLS))
    t = units.moment(deaths.rows[:, 0]).clamp(0, 1).float()
    x = t.new_zeros(()).expand(len(t), len(units.shift))
    return _of_rows(Draws(t, x), Draws(_untied_times(t), x), deaths.weights, True)


def handed_on(draw: Callable[[int], Draws], earlier: Units, later: Units) -> Source:
    """The living at the end of one leg, as the starts of the next."""

    def converted(n: int) -> Draws:
        t, x = draw(n)
        return Draws(t, earlier.into(later, x))

    return Source(converted)


def _of_rows(given: Draws, spread: Draws, weights: Tensor | None, timed: bool) -> Source:
    """Training draws from the rows whose ties have been `spread`."""
    tied = None if all(map(torch.equal, given, spread)) else Sample(given, weights)
    sample, held = Sample(spread, weights), None
    if sample.worth >= _PLENTY:
        sample, out = sample.split(min(len(sample) // 10, _MOST_HELD))
        held = out.some(_MOST_HELD)
    if not timed:
        return Source(sample.draw, held, raw=sample, tied=tied)
    times, freedom = smoothed_times(sample)
    return Source(sample.draw, held, freedom / 2 / sample.worth, raw=sample, times=times, tied=tied)


def _untied_times(t: Tensor) -> Tensor:
    t = _untie(t, TIME_BLUR * (float(t.max()) or 1.0)).abs()
    return torch.minimum(t, 2 - t)


def _unlimited(marginal: Points | Law, units: Units, timed: bool) -> Source:
    def draw(n: int) -> Draws:
        return _inward(draw_rows(marginal, n), units, timed)

    held = draw(_MOST_HELD)
    times = law_of_times(torch.cat([draw(2**14).t for _ in range(64)])) if timed else None
    return Source(draw, held, times=times)


def _inward(rows: Tensor, units: Units, timed: bool) -> Draws:
    t = units.moment(rows[:, 0]).clamp(0, 1).float() if timed else torch.ones(len(rows), dtype=torch.float32)
    x = torch.empty(len(rows), len(units.shift), dtype=torch.float32)
    for inner, outer in zip(x.split(2**12), rows[:, int(timed) :].split(2**12), strict=True):
        inner.copy_(units.inward(outer))
    return Draws(t, x)


def _written_out(points: Points) -> Points:
    """With a row for each particle, where rows count several. Ties and held-out rows are then those of particles."""
    if points.cell is not None:
        return Points.of(draw_rows(points, round(points.count))) if _are_few_counts(points) else points
    count = min(round(points.count), _FROM_CELLS)
    return Points.of(draw_rows(points, count)) if count > len(points.rows) else points


def _are_few_counts(cells: Points) -> bool:
    """Small whole counts are as noisy as the particles behind them, and need the same smoothing."""
    counts = cells.count * (cells.weights if cells.weights is not None else torch.ones(1))
    return (
        cells.count < 100_000 and bool((counts - counts.round()).abs().max() < 1e-6) and cells.count > len(cells.rows)
    )


def _untie(values: Tensor, widest: float) -> Tensor:
    width = tie_width(values, widest)
    return values + width * (torch.rand_like(values) - 0.5) if width else values
