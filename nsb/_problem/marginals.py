"""What is known of the starts, the deaths and the survivors: weighted points, or a law."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from nsb._util.arrays import as_share, as_table, as_tensor, as_vector, as_weights, require
from nsb._util.devices import Float64
from nsb._util.errors import InputError
from nsb._util.random import resample
from nsb._util.weights import worth

_FEWEST_DISTINCT = 100  # rows, for a sample to say anything of a density


@dataclass(frozen=True, eq=False)
class Points:
    """A finite sample. Rows of zero weight are left out."""

    rows: Tensor  # (n, k)
    weights: Tensor | None  # (n,), summing to 1
    cell: Tensor | None  # (n, k): the widths of the grid cell, centred on each row, over which its weight is spread
    count: float  # the number of independent observations behind the rows

    @classmethod
    def of(cls, rows: Tensor, weights: Tensor | None = None, cell: Tensor | None = None) -> Self:
        if weights is None:
            return cls(rows, None, cell, len(rows))
        kept = weights > 0
        weights = weights[kept]
        shares = weights / weights.sum()
        if cell is None:
            return cls(rows[kept], shares, None, worth(weights.cpu().numpy()))
        # Deposits in arbitrary units may total less than 1, yet each occupied cell is an observation.
        return cls(rows[kept], shares, cell[kept], max(weights.sum().item(), len(weights)))

    def weighted(self, weights: Tensor) -> Self:
        """The same rows, with all that is known of each, under new weights."""
        kept = weights > 0
        columns = {each.name: getattr(self, each.name) for each in fields(self)}
        known: dict[str, Any] = {name: column[kept] for name, column in columns.items() if isinstance(column, Tensor)}
        return replace(self, **known | vars(Points.of(self.rows, weights, self.cell)))

    def part(self, chosen: Tensor) -> tuple["Points | None", float]:
        """The rows of this mask, and their share."""
        if not chosen.any():
            return None, 0.0
        cell = None if self.cell is None else self.cell[chosen]
        if self.weights is None:
            return Points.of(self.rows[chosen], None, cell), float(chosen.double().mean())
        share = 1.0 if chosen.all() else float(self.weights[chosen].sum())
        return Points(self.rows[chosen], self.weights[chosen] / share, cell, share * self.count), share


class Law:
    """A distribution with a known density. A torch.distributions object is accepted wherever a Law is.

    Args:
        sample: sample(n) gives rows of shape (n, k). It draws from the global generator of torch, NumPy or `random`,
            which nsb seeds.
        log_prob: log_prob(rows) gives their normalised log density, of shape (n,).

    >>> square = nsb.Law(lambda n: torch.rand(n, 2), lambda rows: torch.zeros(len(rows)))
    >>> square.sample(5).shape
    torch.Size([5, 2])
    """

    def __init__(self, sample: Callable[[int], Any], log_prob: Callable[[Tensor], Any]) -> None:
        if not (callable(sample) and callable(log_prob)):
            raise InputError(f"a Law needs two functions, sample and log_prob, but got {sample!r} and {log_prob!r}")
        self._sample = sample
        self._log_prob = Float64(log_prob)

    def sample(self, n: int) -> Tensor:
        rows = torch.as_tensor(self._sample(n), dtype=torch.float64, device="cpu").detach()
        if rows.ndim not in (1, 2) or len(rows) != n:
            raise InputError(f"a law's sample({n}) must return shape ({n}, k), but gave {tuple(rows.shape)}")
        return rows[:, None] if rows.ndim == 1 else rows

    def log_prob(self, rows: Tensor) -> Tensor:
        result = self._log_prob(rows.cpu()).to(rows.device)
        if result.shape not in ((len(rows),), (len(rows), 1)):
            raise InputError(f"a law's log_prob must return shape ({len(rows)},), but gave {tuple(result.shape)}")
        return result.reshape(-1)


class _Torch:
    """A torch distribution seen as a law of rows, with zero density outside its support."""

    def __init__(self, distribution: Distribution) -> None:
        self.shape = distribution.batch_shape + distribution.event_shape
        self.distribution = Independent(distribution, len(distribution.batch_shape), validate_args=False)
        with torch.random.fork_rng(devices=[]):
            self.inside = distribution.sample()

    def sample(self, n: int) -> Tensor:
        return self.distribution.sample((n,)).reshape(n, self.shape.numel())

    def log_prob(self, rows: Tensor) -> Tensor:
        values = rows.reshape(len(rows), *self.shape).to(self.inside)
        valid = self.distribution.support.check(values)
        values = torch.where(valid.reshape(-1, *[1] * len(self.shape)), values, self.inside)
        return self.distribution.log_prob(values).masked_fill(~valid, -torch.inf)


class Truncated(Law):
    """A law of deaths given that they fall in [begin, horizon], which happens with probability `share`."""

    def __init__(self, law: Law, horizon: float, share: float, begin: float = 0.0) -> None:
        self.law, self.horizon, self.share, self.begin = law, horizon, share, begin

    def sample(self, n: int) -> Tensor:
        rows = self.law.sample(n)
        rows = rows[self._inside(rows)]
        while len(rows) < n:
            more = self.law.sample(min(int((n - len(rows)) / self.share) + 16, 2**18))
            rows = torch.cat([rows, more[self._inside(more)]])
        return rows[:n]

    def log_prob(self, rows: Tensor) -> Tensor:
        log_prob = self.law.log_prob(rows) - rows.new_tensor(self.share).log()
        return log_prob.masked_fill(~self._inside(rows), -torch.inf)

    def _inside(self, rows: Tensor) -> Tensor:
        return (rows[:, 0] >= self.begin) & (rows[:, 0] <= self.horizon)


def as_law(value: Any) -> Law | None:
    """The value as a Law, or None if it is not a distribution."""
    if isinstance(value, Distribution):
        wrapped = _Torch(value)
        return Law(wrapped.sample, wrapped.log_prob)
    return value if isinstance(value, Law) else None


def draw_indices(points: Points, n: int) -> Tensor:
    return torch.randint(len(points.rows), (n,)) if points.weights is None else resample(points.weights, n)


def draw_rows(marginal: Points | Law, n: int) -> Tensor:
    """Draws in the user's units, with no smoothing."""
    if isinstance(marginal, Law):
        return marginal.sample(n)
    rows = draw_indices(marginal, n)
    if marginal.cell is None:
        return marginal.rows[rows]
    return marginal.rows[rows] + marginal.cell[rows] * (torch.rand_like(marginal.cell[rows]) - 0.5)


def is_atomic(points: Points) -> bool:
    """Whether these starts are point sources, and not a sample of a density."""
    distinct = len(points.rows[:20_000].unique(dim=0))
    return distinct < _FEWEST_DISTINCT


class Observed(NamedTuple):
    """What is known of each death."""

    times: bool
    places: bool


class Deaths:
    """When and where particles die. Either may be None, and with neither only their share is known.

    Args:
        times: Shape (k,), counted from the start.
        places: Shape (k, d), or (k,) in one dimension, or a data frame.
        mass: The share of all particles that die, by default deaths over starts.
        weights: Shape (k,): how many particles each row stands for.
        censored: Shape (j,): when each of the other lives left view, for a reason that has nothing to do with the
            process. The mass then follows, by Kaplan–Meier. If none of these times reaches the horizon, the starts
            that are neither dead nor censored count as survivors.
        censored_weights: Shape (j,): how many lives each of those stands for.
        entry: Shape (k,): when each life that dies came into view, if not at 0. It is at risk only after that.
        censored_entry: Shape (j,): the same for the censored lives.
        on_wall: True, False or shape (k,): whether each death is on an absorbing wall. By default its place decides, by
            the wall's `tolerance`.
        coordinates: Those that the places have, by index or by name, if not all. The others are free.

    >>> nsb.Deaths(times=[0.4, 0.9], places=[1.0, 1.5], mass=0.3).places.shape
    torch.Size([2, 1])
    >>> nsb.Deaths(None, places=[1.0, 1.5], mass=0.3).observed
    Observed(times=False, places=True)
    """

    def __init__(
        self,
        times: Any,
        places: Any,
        mass: Any = None,
        weights: Any = None,
        *,
        censored: Any = None,
        censored_weights: Any = None,
        entry: Any = None,
        censored_entry: Any = None,
        on_wall: Any = None,
        coordinates: Any = None,
    ) -> None:
        if coordinates is not None and places is None:
            raise InputError("coordinates say which the places of death have, but places=None")
        self.coordinates = coordinates
        self.observed = Observed(times is not None, places is not None)
        self.times = as_vector([] if times is None else times, "death times")
        self.places, self.columns = as_table([] if places is None else places, "death places")
        if all(self.observed) and len(self.times) != len(self.places):
            raise InputError(
                f"deaths need one place for each time, but got {len(self.times)} times and {len(self.places)} places"
            )
        require(self.times >= 0, self.times, "death times must not be negative")
        self.count = max(len(self.times), len(self.places))
        self.mass = None if mass is None else as_share(mass, "mass")
        self.weights = as_weights(weights, "death weights", self.count)
        self.censored = self.censored_weights = self.entry = self.censored_entry = None
        if censored is None and (censored_weights is not None or censored_entry is not None):
            raise InputError(
                f"censored_{'weights' if censored_entry is None else 'entry'} need censored, which is None"
            )
        if censored is not None or entry is not None:
            if times is None:
                raise InputError("censored times need the times of the deaths too, or the mass is undetermined")
            self.censored = as_vector([] if censored is None else censored, "censored times")
            require(self.censored >= 0, self.censored, "censored times must not be negative")
            self.censored_weights = as_weights(censored_weights, "censored_weights", len(self.censored))
            self.entry = as_weights(entry, "entry", self.count)
            self.censored_entry = as_weights(censored_entry, "censored_entry", len(self.censored))
            self._check_entries(self.censored)
        self.on_wall = None if on_wall is None else _flags(on_wall, "on_wall", self.count)
        self.cell: Tensor | None = None
        self.sizes: np.ndarray | None = None  # of the dead and then the censored rows, if a reader has pooled some
        self.law: Law | None = None

    def _check_entries(self, censored: Tensor) -> None:
        if (self.entry is None) != (self.censored_entry is None) and self.count and len(censored):
            raise InputError("entry and censored_entry go together; give zeros for lives that were in view from 0")
        if self.entry is not None:
            require((self.entry < self.times) | (self.entry == 0), self.entry, "entry must be before the death")
        if self.censored_entry is not None:
            rule = "censored_entry must not be after the censored time"
            require(self.censored_entry <= censored, self.censored_entry, rule)

    @classmethod
    def from_law(cls, law: Any, mass: Any) -> Self:
        """Deaths with the density Q = mass * exp(law.log_prob(rows)), over rows (t, z_1, ..., z_d).

        Args:
            law: A `Law` or a torch distribution of those rows.
            mass: The share of all particles that die.

        >>> box = torch.distributions.Uniform(torch.tensor([0.0, -1.0]), torch.tensor([1.0, 1.0]))
        >>> nsb.Deaths.from_law(box, mass=0.5).law.sample(3).shape
        torch.Size([3, 2])
        """
        deaths = cls(None, None, as_share(mass, "mass"))
        deaths.law, deaths.observed = as_law(law), Observed(True, True)
        if deaths.law is None:
            raise InputError(f"law must be an nsb.Law or a torch distribution, but got {type(law).__name__}")
        return deaths

    @classmethod
    def from_counts(cls, time_edges: Any, place_edges: Any, counts: Any, mass: Any = None) -> Self:
        """Deaths counted on a grid, as by numpy.histogramdd: time is the first axis of `counts`.

        Args:
            time_edges: Shape (k + 1,), increasing.
            place_edges: One array of edges for each coordinate. In one dimension it may be that array itself.
            counts: Shape (k, cells of the first coordinate, ...).
            mass: The share of all particles that die, by default the sum of the counts over the starts.

        >>> nsb.Deaths.from_counts([0, 1, 2], [0, 10], counts=[[3], [5]]).times.tolist()
        [0.5, 1.5]
        """
        counts = as_tensor(counts, "counts")
        require(counts >= 0, counts, "counts must not be negative")
        if not hasattr(place_edges, "__len__") or not len(place_edges):
            raise InputError(f"place_edges must hold an array of edges for each coordinate, but got {place_edges!r}")
        nested = as_tensor(next(iter(place_edges)), "place_edges").ndim > 0
        edges = [_edges(time_edges, "time_edges")]
        edges += [_edges(each, "place_edges") for each in (place_edges if nested else [place_edges])]
        require(edges[0] >= 0, edges[0], "time_edges must not be negative")
        shape = tuple(len(each) - 1 for each in edges)
        if counts.shape != shape:
            raise InputError(f"counts must have shape {shape} to fit the edges, but got {tuple(counts.shape)}")
        index = counts.nonzero(as_tuple=True)
        low = torch.stack([each[i] for each, i in zip(edges, index, strict=True)], dim=1)
        high = torch.stack([each[i + 1] for each, i in zip(edges, index, strict=True)], dim=1)
        centres = (low + high) / 2
        deaths = cls(centres[:, 0], centres[:, 1:], mass, counts[index])
        deaths.cell = high - low
        return deaths


def _edges(value: Any, name: str) -> Tensor:
    edges = as_vector(value, name)
    if len(edges) < 2:
        raise InputError(f"{name} must have at least 2 edges, but got {len(edges)}")
    require(edges.diff() > 0, edges.diff(), f"the steps of {name} must be positive")
    return edges


def _flags(value: Any, name: str, n: int) -> Tensor:
    """One for all the rows, or one for each."""
    flags = as_tensor(value, name)
    if flags.ndim and flags.shape not in ((n,), (n, 1)):
        raise InputError(f"{name} must be True, False or have shape ({n},), but got {tuple(flags.shape)}")
    require((flags == 0) | (flags == 1), flags, f"{name} must be true or false")
    return flags.bool().reshape(-1) if flags.ndim else flags.bool()
