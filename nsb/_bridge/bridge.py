"""The learned process, in the user's units."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from nsb._bridge import ancestry, connectivity, fields
from nsb._bridge.controller import Controller
from nsb._bridge.intervals import LEVEL, Interval, around, as_figure
from nsb._bridge.replicate import Replicate
from nsb._bridge.report import Report
from nsb._bridge.saved_prior import PARTS
from nsb._bridge.sde import SDE
from nsb._bridge.storage import Contents, read, write
from nsb._networks.custom import Make
from nsb._problem.clock import Clock
from nsb._problem.marginals import Points
from nsb._problem.prior import Prior
from nsb._problem.releases import start_times
from nsb._process.chain import FittedLeg, fit_phi_hats, forecast, leg_at, origins, sample
from nsb._process.sampling import CHUNK, Paths, lots
from nsb._util.arrays import as_number, as_table, as_tensor, column_order, require
from nsb._util.devices import checked_device, float64_device
from nsb._util.draws import Draws
from nsb._util.errors import InputError
from nsb._util.random import stream

if TYPE_CHECKING:
    from pandas import DataFrame

_DEFAULT_TIMES = 21
_POPULATION, _FROM_EACH = 20_000, 2_500  # particles behind a survival: standard errors of at most 0.0035 and 0.01
_FAMILIES = 100_000  # behind a population, whose standard error is larger
_ROUNDING = 1e-6  # single precision may carry a time this far past an end, as a share of the horizon
_NO_DEATHS = 1e-12  # deaths over the horizon, for one particle

Field = Callable[[FittedLeg, Tensor, Tensor], Tensor]


@dataclass(frozen=True, repr=False, eq=False)
class Bridge:
    """The most likely process, as returned by `nsb.fit` and `nsb.load`.

    In every method, t is a number or has shape (n,), and x has shape (n, d). Results have the device of x, and its
    precision if it is a floating-point array. They are differentiable in x if it is a tensor that requires that.
    A number for a time counts from the start, and a label or a date is read on `clock`.
    φ jumps at a snapshot, where the fields are those just after it.

    Attributes:
        columns: The names of the d coordinates.
        report: The verdict, to be read before the bridge is trusted.
        history: The metrics of each round.
        clock: The problem's own clock.

    The methods' examples use this bridge, whose training is far too short for real work:

    >>> starts = [[0.0, 0.0], [0.1, 0.3], [0.4, 0.1], [0.2, 0.2]]
    >>> deaths = nsb.Deaths(times=[0.8, 1.5], places=[[1.0, 0.5], [1.5, 0.2]])
    >>> problem = nsb.Problem(nsb.Prior(sigma=1.0, killing=0.3), starts, deaths, horizon=2)
    >>> bridge = nsb.fit(problem, rounds=2, paths=32, steps=4, width=8)
    >>> bridge
    Bridge(dim=2, horizon=2, converged=False)
    """

    _legs: tuple[FittedLeg, ...]
    _starts: Points
    _steps: int  # in each leg
    columns: tuple[str, ...]
    report: Report
    history: list[dict[str, float]] = field(default_factory=list)
    clock: Clock = field(default_factory=Clock)
    _replicates: tuple[Replicate, ...] = ()
    _stream: tuple[int, ...] = ()  # a replicate's number, so that an interval takes in the noise of simulation

    @property
    def prior(self) -> Prior:
        return self._legs[0].potentials.dynamics.prior

    @property
    def horizon(self) -> float:
        return self._legs[-1].end

    @property
    def dim(self) -> int:
        return len(self.columns)

    @property
    def steps(self) -> int:
        """The number of time steps over the horizon with which paths are sampled."""
        return self._steps * len(self._legs)

    @property
    def device(self) -> torch.device:
        return self._legs[0].potentials.like.device

    @property
    def sources(self) -> dict[Any, float]:
        """Each source's share of the starts, as it was given or fitted. Unnamed starts are the one source "all"."""
        return connectivity.source_shares(self._starts)

    @cached_property
    def replicates(self) -> tuple["Bridge", ...]:
        """The bridges that `nsb.fit(problem, replicates=n)` fitted to resampled data. They have no verdict."""
        own = (
            (each.legs, each.starts(self._starts), self._steps, self.columns, each.report) for each in self._replicates
        )
        return tuple(Bridge(*parts, clock=self.clock, _stream=(k + 1,)) for k, parts in enumerate(own))

    def interval(self, function: Callable[["Bridge"], Any], level: float = LEVEL) -> Interval:
        """The low and the high end for a figure of this bridge, from its `replicates`. Both have the figure's shape.

        It shows the chance in the sample and in simulation. It leaves out a wrong prior, and any bias that all the
        fits share. If no value is negative the ends stop at 0, and if none is above 1 either, they also stop at 1.

        Args:
            function: Takes a bridge, and gives a number or a tensor.
            level: The share of such intervals that should hold the true value.

        >>> sure = nsb.fit(nsb.Problem(bridge.prior, [0.0, 0.1, 0.4], killed_mass=0.5), rounds=1, steps=4, replicates=2)
        >>> low, high = sure.interval(lambda each: each.killing_rate(0.5, [0.0, 0.2]))
        >>> low <= high
        tensor([True, True])
        """
        if not callable(function):
            raise InputError(
                f"function must be callable, as in lambda each: each.drift(t, x), but got {function!r:.60}"
            )
        if not 0 < (level := as_number(level, "level")) < 1:
            raise InputError(f"level must lie between 0 and 1, but got {level:g}")
        if not self.replicates:
            raise InputError("an interval needs replicates, but this bridge has none; fit it with replicates=20")
        own, *others = (as_figure(function(each)) for each in (self, *self.replicates))
        return around(own, others, level)

    def __repr__(self) -> str:
        return f"Bridge(dim={self.dim}, horizon={self.horizon:g}, converged={self.report.converged})"

    def control(self, t: Any, x: Any) -> Tensor:
        """The added drift σσᵀ∇log φ, of shape (n, d).

        >>> bridge.control(0.5, [[0.0, 0.0], [1.0, 0.5], [2.0, 1.0]]).shape
        torch.Size([3, 2])
        """
        return self._evaluate(fields.control, t, x)

    def drift(self, t: Any, x: Any) -> Tensor:
        """The prior's drift plus the control, of shape (n, d).

        >>> bridge.drift(0.5, [1.0, 0.5]).equal(bridge.control(0.5, [1.0, 0.5]))  # this prior has no drift
        True
        """
        return self._evaluate(lambda leg, t, x: self.prior.drift_at(t, x) + fields.control(leg, t, x), t, x)

    def killing_rate(self, t: Any, x: Any) -> Tensor:
        """VΛ/φ, of shape (n,).

        >>> bridge.killing_rate([0.8, 1.5], [[1.0, 0.5], [1.5, 0.2]]) > 0
        tensor([True, True])
        """
        return self._evaluate(fields.killing_rate, t, x)

    def birth_rate(self, t: Any, x: Any) -> Tensor:
        """Bφ, the rate at which a particle splits in two, of shape (n,).

        >>> bridge.birth_rate(0.5, [1.0, 0.5]).tolist()  # this prior has no births
        [0.0]
        """
        return self._evaluate(fields.splitting_rate, t, x)

    def growth_rate(self, t: Any, x: Any) -> Tensor:
        """The birth rate less the killing rate, of shape (n,).

        >>> bridge.growth_rate(0.8, [1.0, 0.5]).equal(-bridge.killing_rate(0.8, [1.0, 0.5]))
        True
        """
        return self._evaluate(fields.growth_rate, t, x)

    def log_phi(self, t: Any, x: Any) -> Tensor:
        """log φ, of shape (n,). It is 0 at the horizon, unless survivors, or births and `alive`, were given.

        >>> round(abs(bridge.log_phi(2.0, [1.0, 0.5]).item()), 6)
        0.0
        """
        return self._evaluate(fields.log_phi, t, x)

    def log_density(self, t: Any, x: Any) -> Tensor:
        """log P = log φ + log φ̂, of shape (n,). P integrates to the share that is alive at t.

        The network for φ̂ is trained at the first call, in some seconds. `log_lambda_hat` and `origins` need it too.

        >>> near, far = bridge.log_density(0.5, [[0.2, 0.2], [5.0, 5.0]])
        >>> bool(near > far)
        True
        """
        self._fit_phi_hats()
        return self._evaluate(fields.log_density, t, x)

    def log_lambda_hat(self, t: Any, x: Any) -> Tensor:
        """log Λ̂ = log V + log φ̂, of shape (n,).

        >>> bridge.log_lambda_hat(0.5, [[0.0, 0.0], [1.0, 0.5]]).shape
        torch.Size([2])
        """
        self._fit_phi_hats()
        return self._evaluate(fields.log_lambda_hat, t, x)

    def sample(
        self,
        n: int,
        times: Any = None,
        seed: int = 0,
        *,
        steps: int | None = None,
        starts: Any = None,
        start_time: Any = 0,
    ) -> Paths:
        """Simulate n particles from the problem's starts, or n from each row of `starts`, those of one row together.

        Args:
            n: The number of particles, or the number for each row of `starts`.
            times: Shape (k,): when their places are kept. By default 21 even times from the first start to the horizon.
            seed: The same seed gives the same paths.
            steps: The number of time steps over the horizon, by default `bridge.steps`.
            starts: Shape (m, d): the places of living particles.
            start_time: When they are there: a number, or shape (m,). Until then a particle waits at its start.

        >>> bridge.sample(100, times=[0, 1, 2]).positions.shape
        torch.Size([3, 100, 2])
        >>> paths = bridge.sample(100, starts=[[0.0, 0.0], [1.0, 0.5]], start_time=[0, 2])
        >>> paths.death_time.isinf().view(2, 100).all(1)  # nobody dies who is alive at the horizon
        tensor([False,  True])
        """
        n, steps = _count(n, "n"), self._steps if steps is None else -(-_count(steps, "steps") // len(self._legs))
        if starts is None:
            if self._times(start_time, "start_time").any():
                raise InputError("start_time needs starts=, since the problem's own starts have their times")
            with stream(seed, "sample", *self._stream):
                paths = sample(self._legs, self._starts, n, self._kept(times, 0, self.horizon), steps)
            return replace(paths, columns=self.columns)
        places, begun = self._particles(starts, start_time)
        kept = self._kept(times, float(begun.min()), self.horizon)
        with stream(seed, "sample", *self._stream):
            return replace(forecast(self._legs, places, begun, n, kept, steps), columns=self.columns)

    def survival(
        self,
        times: Any,
        starts: Any = None,
        start_time: Any = 0,
        *,
        n: int | None = None,
        seed: int = 0,
        steps: int | None = None,
    ) -> Tensor:
        """The chance of not having died by each time, of shape (k,), or (k, m) for m starts. It is counted on paths.

        Args:
            times: Shape (k,), or a number.
            starts: Shape (m, d): the places of living particles. By default, the problem's starts as a whole.
            start_time: When they are there: a number, or shape (m,). Until then a particle's chance is 1.
            n: The paths for each start, by default 2,500, or 20,000 in all. The standard error is at most 0.5 / √n.
            seed: The same seed gives the same chances.
            steps: The number of time steps over the horizon, by default `bridge.steps`.

        >>> bridge.survival([0, 1, 2]).shape
        torch.Size([3])
        >>> bridge.survival([1, 2], starts=[[0.0, 0.0], [1.0, 0.5]], start_time=[0, 1]) < 1
        tensor([[ True, False],
                [ True,  True]])
        """
        times = self._times(times, "times").flatten()
        return self._counted(partial(_share_alive, times), [], starts, start_time, n, seed, steps)

    def population(
        self,
        times: Any,
        starts: Any = None,
        start_time: Any = 0,
        *,
        n: int | None = None,
        seed: int = 0,
        steps: int | None = None,
    ) -> Tensor:
        """The mean number of a start's living descendants, itself included, of shape (k,), or (k, m) for m starts.

        The arguments are those of `survival`, which with births follows only one line of descent. With no `starts`,
        n is 100,000 by default.

        >>> bridge.population([0, 1, 2])[0].item()
        1.0
        """
        times = self._times(times, "times").flatten()
        n = _FAMILIES if n is None and starts is None else n
        return self._counted(_mean_family, times, starts, start_time, n, seed, steps)

    def connectivity(self, regions: Any, n: int | None = None, seed: int = 0) -> "DataFrame":
        """The chance that a particle of each source (a row) dies in each region (a column). It is counted on paths.

        Args:
            regions: A dictionary of names and regions, or a list. Each is a function that tells which of the places
                (n, d) are in it, a mask in xarray, or polygons.
            n: The paths for each source, by default 20,000 in all and at least 2,500.
            seed: The same seed gives the same chances.

        >>> bridge.connectivity({"east": lambda x: x[:, 0] > 1, "west": lambda x: x[:, 0] <= 1}, n=100).shape
        (1, 2)
        """
        n = max(_POPULATION // len(self.sources), _FROM_EACH) if n is None else _count(n, "n")
        with stream(seed, "sample", *self._stream):
            return connectivity.connectivity(self._legs, self._starts, self.columns, regions, n, self._steps)

    def attribution(self, regions: Any, n: int | None = None, seed: int = 0) -> "DataFrame":
        """The share of each region's deaths (a row) that comes from each source (a column).

        The arguments are those of `connectivity`. A region in which no path dies has NaN.

        >>> bridge.attribution({"east": lambda x: x[:, 0] > 1}, n=100).to_dict()
        {'all': {'east': 1.0}}
        """
        return connectivity.attribution(self.connectivity(regions, n, seed), self.sources)

    def sde(self, hazard: bool = False) -> SDE:
        """The motion, as an Itô equation for `torchsde.sdeint`, in the user's units. It has no deaths and no walls.

        Args:
            hazard: Add a last coordinate H, which sums the killing rate. A path from H = 0 lives with chance exp(-H).

        >>> import torchsde
        >>> states = torchsde.sdeint(bridge.sde(), torch.zeros(5, 2), torch.tensor([0.0, 2.0]), method="euler", dt=0.25)
        >>> states.shape
        torch.Size([2, 5, 2])
        """
        return SDE(self.prior, self.dim, self.drift, self.killing_rate if hazard else None)

    def controller(self) -> torch.nn.Module:
        """A module from (t, x) to the pair of the `control` and the `killing_rate`, made of plain torch operations.

        It is on the bridge's device. It can be exported, and then needs no nsb.
        It checks no argument, and takes a time beyond an end as that end.

        >>> control, rate = bridge.controller()(torch.tensor([0.5, 1.0]), torch.zeros(2, 2))
        >>> control.shape, rate.shape
        (torch.Size([2, 2]), torch.Size([2]))
        """
        return Controller(self._legs).to(self.device)

    def to(self, device: str | torch.device) -> Self:
        """Compute on this device from now on. Like a module, the bridge itself is moved, and is returned.

        >>> bridge.to("cpu").device
        device(type='cpu')
        """
        target = checked_device(device)
        if float64_device(target) != target:
            raise InputError(f"a bridge needs float64 for your units, but the device {target} has none")
        with torch.inference_mode(False):
            legs = [*self._legs, *(leg for each in self._replicates for leg in each.legs)]
            for module in (each for leg in legs for each in (leg.potentials, leg.phi_hat)):
                if module is not None:
                    module.to(target)
        return self

    def origins(self, t: Any, z: Any, n: int, seed: int = 0) -> Tensor:
        """The starts of n particles that die at (t, z), of shape (n, d), or (m, n, d) for several deaths.

        Args:
            t: The time of death: a number, shape (m,), or None if it is not known.
            z: The place of death, of shape (d,), or (m, d).
            n: The number of draws for each death.
            seed: The same seed gives the same draws.

        >>> bridge.origins(1.5, [1.0, 0.5], n=10).shape
        torch.Size([10, 2])
        >>> bridge.origins(None, [[1.0, 0.5], [1.5, 0.2], [1.2, 0.3]], n=10).shape
        torch.Size([3, 10, 2])
        """
        starts = self.origin_paths(t, z, n, [0.0], seed).positions[0]
        return starts if len(starts) == n else starts.unflatten(0, (-1, int(n)))

    def origin_paths(self, t: Any, z: Any, n: int, times: Any = None, seed: int = 0) -> Paths:
        """The whole paths of n particles for each death, kept at `times` (by default 21 even ones up to the last t).

        The other arguments are those of `origins`. The particles of one death come together.

        >>> bridge.origin_paths(1.5, [1.0, 0.5], n=10).positions[-1, 0].tolist()
        [1.0, 0.5]
        """
        ends, n = self._deaths(t, z), _count(n, "n")
        kept = self._kept(times, 0, self.horizon if t is None else float(ends.t.max()))
        with stream(seed, "origins", *self._stream):
            is_singular = self._legs[0].potentials.dynamics.is_singular
            if self.prior.walls or is_singular or start_times(self._starts) is not None:
                sampled = sample(
                    self._legs, self._starts, ancestry.PARTICLES, torch.cat([kept[:1] * 0, kept]), self._steps
                )
                paths = ancestry.among_neighbours(sampled, self.prior.walls.absorbing, ends, n)
                return replace(paths, times=kept, positions=paths.positions[1:], columns=self.columns)
            self._fit_phi_hats()
            trace = partial(origins, self._legs, self._starts, times=kept, steps=self._steps)
            if t is None:
                paths = ancestry.traced_from_places(
                    trace, partial(self._evaluate, fields.log_deaths), ends.x, n, kept, self.horizon
                )
            else:
                self._warn_if_nothing_dies(*ends)
                paths = ancestry.traced(trace, ends, n, kept)
        return replace(paths, columns=self.columns)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the bridge into this folder, for `nsb.load`.

        >>> bridge.save("saved")
        >>> nsb.load("saved").report == bridge.report
        True
        """
        parts = self._legs, self._starts, self._steps, self.columns, self.report, self.history, self.clock
        write(Contents(*parts, self._replicates), folder)

    def _counted(
        self,
        count: Callable[[Paths, int], Tensor],
        kept: Any,
        starts: Any,
        start_time: Any,
        n: int | None,
        seed: int,
        steps: int | None,
    ) -> Tensor:
        """A `count` over all the paths, or over those of each start. It gives shape (k, m) for m runs of n paths."""
        n = (_POPULATION if starts is None else _FROM_EACH) if n is None else _count(n, "n")
        simulate = partial(self.sample, n, kept, steps=steps)
        if starts is None:
            return count(simulate(seed, start_time=start_time), n)[:, 0]
        x, t = self._particles(starts, start_time)
        shares = lots(len(x), n * (self.dim + 1) * (len(kept) + 1), seed)
        samples = (simulate(own, starts=x[rows], start_time=t[rows]) for rows, own in shares)
        return torch.cat([count(paths, n) for paths in samples], 1)

    def _as_replicate(self) -> Replicate:
        weights = None if self._starts.weights is None else self._starts.weights.float()
        return Replicate(self._legs, weights, self.report.target_killed_mass, self.report.rounds)

    def _deaths(self, t: Any, z: Any) -> Draws:
        """One place may serve several times, and one time several places. Unknown times are NaN."""
        places = self._places(z, "z")
        if not len(places):
            raise InputError("z must have at least one row, but got none")
        if t is None:
            return Draws(places.new_full((len(places),), torch.nan), places)
        if len(places) == 1:
            places = places.expand(max(self._times(t, "t").numel(), 1), -1)
        return Draws(self._row_times(t, "t", len(places)), places)

    def _warn_if_nothing_dies(self, t: Tensor, z: Tensor) -> None:
        own = self.prior.killing_at(t, z).min()
        if own <= 0 or self.killing_rate(t, z).min() * self.horizon < _NO_DEATHS:
            whose = "the prior's" if own <= 0 else "the bridge's"
            warnings.warn(
                f"{whose} killing rate is 0 at that time and place, so nothing dies there; these are the origins of "
                "particles that only pass it",
                stacklevel=3,
            )

    def _fit_phi_hats(self) -> None:
        fit_phi_hats(self._legs, self._starts, self._steps)

    def _evaluate(self, function: Field, t: Any, x: Any) -> Tensor:
        places = self._places(x, "x")
        times = self._row_times(t, "t", len(places))
        if isinstance(x, Tensor) and x.requires_grad:
            places = x.reshape(places.shape).to(self.device).double()
        with torch.set_grad_enabled(torch.is_grad_enabled() and places.requires_grad):
            chunks = zip(times.to(self.device).split(CHUNK), places.to(self.device).split(CHUNK), strict=True)
            result = torch.cat([self._by_leg(function, *chunk) for chunk in chunks])
        single = str(getattr(x, "dtype", "")).endswith("float32")
        return result.to(x.device if isinstance(x, Tensor) else "cpu", torch.float32 if single else torch.float64)

    def _by_leg(self, function: Field, t: Tensor, x: Tensor) -> Tensor:
        if len(self._legs) == 1 or not len(t):
            return function(self._legs[0], t, x)
        index, order = leg_at(self._legs, t).sort(stable=True)
        groups = zip(self._legs, order.split(index.bincount(minlength=len(self._legs)).tolist()), strict=True)
        return torch.cat([function(leg, t[rows], x[rows]) for leg, rows in groups if len(rows)])[order.argsort()]

    def _places(self, value: Any, name: str) -> Tensor:
        if hasattr(value, "columns"):
            rows, names = as_table(value, name, self.columns)
            rows = rows[:, column_order(names, self.columns, name) or slice(None)]
        else:
            rows = as_tensor(value, name)
            rows = rows if rows.ndim > 1 else rows.reshape((-1, 1) if self.dim == 1 else (1, -1))
        if rows.ndim != 2 or rows.shape[1] != self.dim:
            raise InputError(f"{name} must have shape (n, {self.dim}), but got {tuple(rows.shape)}")
        return rows

    def _particles(self, starts: Any, start_time: Any) -> tuple[Tensor, Tensor]:
        places = self._places(starts, "starts")
        if not len(places):
            raise InputError("starts must have at least one row, but got none")
        times = self._row_times(start_time, "start_time", len(places))
        if self.prior.walls:
            distances = self.prior.walls.distances(times, places).amin(1)
            require(distances >= 0, distances, "starts must be inside the walls, at a positive distance")
        return places, times

    def _times(self, value: Any, name: str) -> Tensor:
        times = as_tensor(self.clock.since_start(value, name), name)
        inside = (times / self.horizon - 0.5).abs() <= 0.5 + _ROUNDING
        counted = "" if (start := self.clock.name(0)) == "0" else f", counted from {start}"
        require(inside, times, f"{name} must lie between 0 and the horizon {self.horizon:g}{counted}")
        return times.clamp(0, self.horizon)

    def _row_times(self, value: Any, name: str, n: int) -> Tensor:
        times = self._times(value, name)
        if times.numel() not in (1, n) or times.shape[1:] not in ((), (1,)):
            raise InputError(f"{name} must be a number or have shape ({n},), but got {tuple(times.shape)}")
        return times.flatten().expand(n)

    def _kept(self, times: Any, begin: float, end: float) -> Tensor:
        if times is None:
            return torch.linspace(begin, end, _DEFAULT_TIMES, dtype=torch.float64)
        return self._times(times, "times").flatten()


def load(folder: str | PathLike[str], prior: Prior | None = None, network: Make | None = None) -> Bridge:
    """Read a bridge onto the CPU, from a run folder or one that `bridge.save` wrote. No code in the file is run.

    Args:
        folder: The folder, or the file bridge.safetensors itself.
        prior: Needed if the prior has Python functions, which are not saved. One that differs is refused.
        network: Needed if `nsb.fit` was given one, since only its weights are saved. One that differs is refused.

    >>> bridge.save("saved")
    >>> nsb.load("saved")
    Bridge(dim=2, horizon=2, converged=False)
    """
    if prior is not None and not isinstance(prior, Prior):
        raise InputError(f"prior must be an nsb.Prior, but got {type(prior).__name__}")
    given = {} if prior is None else {name: getattr(prior, name) for name in (*PARTS, "walls")}
    return Bridge(*read(folder, given, network))


def _share_alive(times: Tensor, paths: Paths, n: int) -> Tensor:
    death_times = paths.death_time.view(-1, n)
    dead = torch.searchsorted(death_times.sort(1).values, times.expand(len(death_times), -1).contiguous())
    return 1 - dead.T.contiguous().double() / n


def _mean_family(paths: Paths, n: int) -> Tensor:
    return paths.weights.unflatten(1, (-1, n)).double().mean(2)


def _count(value: Any, name: str) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and math.isfinite(value) and value.is_integer())
    if not whole or value < 1:
        raise InputError(f"{name} must be a positive whole number, but got {value!r}")
    return int(value)
