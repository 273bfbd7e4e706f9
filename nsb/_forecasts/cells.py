"""Each cell's forecast, as entries of AnnData."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from nsb._bridge.bridge import Bridge
from nsb._bridge.reach import out_of_reach
from nsb._data.columns.clocks import times_on
from nsb._data.columns.options import Spelling, listed
from nsb._data.files.ann_data import Cells, open_cells
from nsb._data.snapshots.rows import has_no_time
from nsb._forecasts.fates import deaths, forecast_times, places, with_intervals
from nsb._problem.mass import ROUNDING
from nsb._process.sampling import Paths, lots
from nsb._util.errors import InputError
from nsb._util.stores import kind_of

_PATHS, _FEWEST, _MOST = 500_000, 20, 2_500  # in all, and from each cell
_MOST_KINDS = 200
_BLOCK = 1024
_DEAD = "dead"


class _Kinds(NamedTuple):
    """The labelled cells of the last time. A path takes the label of the nearest."""

    time: float
    names: list[str]
    places: Tensor
    kind: Tensor

    def chances(self, paths: Paths, each: int) -> Tensor:
        """Of shape (m, kinds + 1), with death last."""
        moment, centre = int((paths.times == self.time).nonzero()[0]), self.places.mean(0)
        ends, known = (paths.positions[moment] - centre).float(), (self.places - centre).float()
        nearest = torch.cat([torch.cdist(block, known).argmin(1) for block in ends.split(_BLOCK)])
        kind = self.kind[nearest].where(paths.alive[moment], len(self.names)).view(-1, each)
        return torch.zeros(len(kind), len(self.names) + 1).scatter_add_(1, kind, torch.ones(kind.shape)) / each


class Starts(NamedTuple):
    """The cells that get a forecast."""

    basis: str | None  # their key in obsm
    usable: Tensor  # a mask of all the cells
    t: Tensor
    x: Tensor
    kinds: _Kinds | None

    @classmethod
    def of(
        cls,
        bridge: Bridge,
        cells: Cells,
        obsm: str | None,
        time_column: str | None,
        start_time: float | None,
        missing: Any,
        fates: str | None,
        key: Callable[[str], str],
    ) -> Self:
        """`key` gives the user's name for an argument."""
        stem, clock = bridge.columns[0].rpartition("_")[0], bridge.clock
        try:
            basis = cells.entry(obsm or (stem if {stem, f"X_{stem}"} & set(cells.obsm) else None))
            x = torch.tensor(np.column_stack(cells.coordinates(basis, bridge.columns).columns))
        except InputError as error:
            message = str(error).replace("(problem.columns)", "(one of the bridge's; see problem.obsm)")
            raise InputError(message.replace("problem.obsm", key("obsm"))) from None
        t = torch.full((len(x),), np.nan if start_time is None else start_time, dtype=torch.float64)
        if start_time is None:
            named = f"{key('time_column')}, or {key('start_time')} for them all"
            sheet = cells.annotations(time_column or clock.column, named)
            if not (gaps := has_no_time(sheet, 0, Spelling(missing=missing).codes)).all():
                t[~gaps] = torch.tensor(times_on(clock, sheet.without(gaps), 0))
        usable = x.isfinite().all(1) & (t >= 0) & (t <= bridge.horizon * ROUNDING)
        if not usable.any():
            span = f"from {clock.name(0)} to {clock.name(bridge.horizon)}"
            raise InputError(f"{cells.path} has no cell with a position and a time {span}")
        t, x = t[usable].clamp(max=bridge.horizon), x[usable]
        return cls(basis, usable, t, x, _kinds(cells, fates, key("fates"), usable.numpy(), t, x) if fates else None)

    @property
    def paths(self) -> int:
        """From each, by default."""
        return min(max(_PATHS // len(self.x), _FEWEST), _MOST)


class Asked(NamedTuple):
    times: list[float] | None  # since the start
    quantiles: list[float]
    paths: int  # from each cell
    seed: int


def annotate(
    adata: Any,
    bridge: Bridge,
    times: Any = None,
    *,
    fates: str | None = None,
    obsm: str | None = None,
    time_column: str | None = None,
    start_time: Any = None,
    missing: Sequence[str] | None = None,
    n: int | None = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    seed: int = 0,
    copy: bool = False,
) -> Any:
    """Write each cell's forecast into `obs`, `obsm` and `uns`, as `nsb-sample --starts` does in a copy of a file.

    Every time, a number too, is on the cells' own clock, as the names of the entries are.

    Args:
        adata: An AnnData object. Each cell is simulated from its own time and place.
        bridge: What forecasts.
        times: When to forecast. By default at the snapshots after the first, and at the horizon.
        fates: A column of `obs` with labels, for each cell's chance of ending among each of them.
        obsm: The embedding. By default the one after which the bridge's columns are named, or else X.
        time_column: The column of `obs` with the times, by default as in training.
        start_time: One time for all the cells, in place of that column.
        missing: Values of that column whose cells get no forecast.
        n: The paths from each cell. By default 500,000 in all, but from 20 to 2,500 for each.
        quantiles: Of the time of death.
        seed: The same seed gives the same forecasts.
        copy: Return a copy with the forecasts, and leave `adata` as it is.

    >>> import anndata
    >>> cells = anndata.AnnData(torch.zeros(3, 2).numpy(), obs={"t": [0.0, 1.0, 2.0]})
    >>> nsb.annotate(cells, bridge, times=[2], n=10)
    >>> cells.obsm["X_nsb_2"].shape, cells.obs["nsb_survival_2"].tolist()[-1]
    ((3, 2), 1.0)
    """
    if not hasattr(adata, "obsm") or kind_of(adata) != "anndata" or not isinstance(bridge, Bridge):
        raise InputError(
            f"annotate needs AnnData and a bridge, but got {type(adata).__name__} and {type(bridge).__name__}"
        )
    if not (n is None or isinstance(n, Integral) and n > 0) or not all(0 <= q <= 1 for q in listed(quantiles)):
        raise InputError(f"n must be a positive whole number and quantiles from 0 to 1, but got {n} and {quantiles}")
    clock = bridge.clock
    moments = None if times is None else [clock.elapsed(each, "each of times") for each in listed(times)]
    if not all(0 <= t <= bridge.horizon for t in moments or []):
        raise InputError(f"times must lie from {clock.name(0)} to {clock.name(bridge.horizon)}, but got {times}")
    start = None if start_time is None else clock.elapsed(start_time, "start_time")
    with open_cells(adata, "adata") as cells:
        starts = Starts.of(bridge, cells, obsm, time_column, start, missing, fates, str)
    obs, matrices, record = entries(bridge, starts, Asked(moments, listed(quantiles), n or starts.paths, seed))
    adata = adata.copy() if copy else adata
    for name, column in obs.items():
        adata.obs[name] = column
    for name, matrix in matrices.items():
        adata.obsm[name] = matrix.set_axis(adata.obs_names) if isinstance(matrix, pd.DataFrame) else matrix
    adata.uns["nsb"] = record
    return adata if copy else None


def entries(bridge: Bridge, starts: Starts, asked: Asked) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Those for obs, for obsm, and for uns["nsb"]."""
    basis, usable, t, x, kinds = starts
    times = forecast_times(asked.times, bridge.clock, bridge.horizon)
    obs, obsm = _forecasts(bridge, starts, times, asked)
    obs["far"] = out_of_reach(bridge, t, x)
    if obs["far"].any():
        warnings.warn(
            f"{obs['far'].sum():,} of {len(x):,} cells lie far from where the bridge's particles live at that time, so "
            "their forecasts are extrapolations; obs['nsb_far'] marks them",
            stacklevel=1,
        )

    chances = {name: obsm.pop(name) for name in ("fates", "fates_low", "fates_high") if name in obsm}
    new_obs: dict[str, Any] = {f"nsb_{name}": _for_all(values, usable) for name, values in obs.items()}
    new_obsm: dict[str, Any] = {
        f"{basis or 'X'}_nsb_{name}": _for_all(values.float(), usable) for name, values in obsm.items()
    }
    if kinds:
        names = kinds.names + [_DEAD if _DEAD not in kinds.names else f"nsb_{_DEAD}"] * (bridge.prior.killing != 0)
        index = pd.Index(names, dtype=object)
        for name, values in chances.items():
            new_obsm[f"nsb_{name}"] = pd.DataFrame(_for_all(values[:, : len(names)], usable), columns=index)
        new_obs["nsb_fate"] = pd.Categorical.from_codes(_for_all(chances["fates"].argmax(1) + 1, usable) - 1, index)
    record = {
        "converged": bridge.report.converged,
        "columns": list(bridge.columns),
        "times": [bridge.clock.own(moment) for moment in times],
        "paths": asked.paths,
        "seed": asked.seed,
    }
    return new_obs, new_obsm, record


def _kinds(cells: Cells, column: str, key: str, usable: np.ndarray, t: Tensor, x: Tensor) -> _Kinds:
    sheet, last = cells.annotations(column, key).without(~usable), float(t.max())
    if last == t.min():
        raise InputError(f"{key} takes its labels from the cells of the last time, but all the cells have one time")
    known = (t == last).numpy() & ~sheet.among(0, ["", "nan"])
    if not known.any():
        raise InputError(f"{cells.path}: no cell of the last time has a label in {column!r} ({key})")
    names, kind = sheet.without(~known).labels(0)
    if len(names) > _MOST_KINDS:
        raise InputError(f"{key} must name a column of a few labels, but {column!r} has {len(names):,}")
    # A slash would begin a group in the file.
    return _Kinds(last, [name.replace("/", "∕") for name in names], x[known], torch.tensor(kind).long())


def _forecasts(
    bridge: Bridge, starts: Starts, times: list[float], asked: Asked
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The columns for obs and the matrices for obsm."""
    t, x, kinds, each = starts.t, starts.x, starts.kinds, asked.paths
    kept, obs, obsm = times + ([kinds.time] if kinds else []), [], []

    def forecasts(rows: slice, seed: int, own: Bridge) -> dict[str, Tensor]:
        paths, kills = own.sample(each, kept, seed, starts=x[rows], start_time=t[rows]), own.prior.killing != 0
        found = deaths(paths, each, ["time"], times, asked.quantiles, own.clock) if kills else {}
        found["drift"] = own.drift(t[rows], x[rows])
        for moment, mean, deviation in zip(times, *places(paths, each, t[rows]), strict=False):
            name = f"{own.clock.own(moment):.15g}"
            found |= {name: mean, f"{name}_sd": deviation}
        return found | ({"fates": kinds.chances(paths, each)} if kinds else {})

    with tqdm(total=len(x), unit="cell", leave=False, disable=None) as progress:
        for rows, seed in lots(len(x), each * (bridge.dim + 1) * (len(kept) + 1), asked.seed):
            found = with_intervals(bridge, partial(forecasts, rows, seed))
            obs.append({name: values for name, values in found.items() if values.ndim == 1})
            obsm.append({name: values for name, values in found.items() if values.ndim == 2})
            progress.update(rows.stop - rows.start)
    return _joined(obs), _joined(obsm)


def _joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _for_all(values: Tensor, usable: Tensor) -> np.ndarray:
    """With NaN, or else 0, for the cells that have no forecast."""
    whole = values.new_full((len(usable), *values.shape[1:]), torch.nan if values.is_floating_point() else 0)
    whole[usable] = values
    return whole.numpy()
