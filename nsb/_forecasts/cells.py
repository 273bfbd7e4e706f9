"""Each cell's forecast, as entries of AnnData."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from nsb._bridge.bridge import Bridge
from nsb._bridge.reach import out_of_reach
from nsb._data.columns.options import listed
from nsb._data.files.ann_data import open_cells
from nsb._forecasts.arrows import Canvas
from nsb._forecasts.fates import deaths, descendants, forecast_times, places, with_intervals
from nsb._forecasts.starts import Starts, check_arguments
from nsb._forecasts.trends import Flow
from nsb._problem.prior import is_immortal
from nsb._process.sampling import lots
from nsb._util.errors import InputError

_DEAD = "dead"


class Entries(NamedTuple):
    obs: dict[str, Any]
    obsm: dict[str, Any]
    layers: dict[str, np.ndarray]
    record: dict[str, Any]  # for uns["nsb"]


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
    """Write each cell's forecast and velocity into `adata`, as `nsb-sample --starts` does in a copy of a file.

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
        n: The paths from each cell. By default 200,000 in all, but from 16 to 2,500 for each.
        quantiles: Of the time of death.
        seed: The same seed gives the same forecasts.
        copy: Return a copy with the forecasts, and leave `adata` as it is.

    >>> import anndata
    >>> cells = anndata.AnnData(torch.zeros(3, 2).numpy(), obs={"t": [0.0, 1.0, 2.0]})
    >>> nsb.annotate(cells, bridge, times=[2], n=10)
    >>> cells.obsm["X_nsb_2"].shape, cells.obs["nsb_survival_2"].tolist()[-1]
    ((3, 2), 1.0)
    """
    check_arguments("annotate", adata, bridge, n)
    if not all(0 <= q <= 1 for q in listed(quantiles)):
        raise InputError(f"quantiles must lie from 0 to 1, but got {quantiles}")
    clock = bridge.clock
    moments = None if times is None else [clock.elapsed(each, "each of times") for each in listed(times)]
    if not all(0 <= t <= bridge.horizon for t in moments or []):
        raise InputError(f"times must lie from {clock.name(0)} to {clock.name(bridge.horizon)}, but got {times}")
    start = None if start_time is None else clock.elapsed(start_time, "start_time")
    with open_cells(adata, "adata") as cells:
        starts = Starts.of(bridge, cells, obsm, time_column, start, missing, fates, str)
        canvas = Canvas.of(cells, starts, bridge.columns)
    asked = Asked(moments, listed(quantiles), n or starts.paths, seed)
    obs, matrices, layers, record = entries(bridge, starts, canvas, asked)
    adata = adata.copy() if copy else adata
    for name, column in obs.items():
        adata.obs[name] = column
    for name, matrix in matrices.items():
        adata.obsm[name] = matrix.set_axis(adata.obs_names) if isinstance(matrix, pd.DataFrame) else matrix
    adata.layers.update(layers)
    adata.uns["nsb"] = record
    return adata if copy else None


def entries(bridge: Bridge, starts: Starts, canvas: Canvas, asked: Asked) -> Entries:
    basis, usable, t, x, kinds = starts
    times = forecast_times(asked.times, bridge.clock, bridge.horizon)
    obs, obsm = _forecasts(bridge, starts, times, asked)
    flow = Flow.of(bridge, t, asked.seed)
    obs |= with_intervals(
        bridge, lambda own: {"growth": (flow if own is bridge else Flow.of(own, t, asked.seed)).growth(x)}
    )
    arrows, layers = canvas.arrows(flow, x)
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
    new_obsm |= {name: _for_all(values.float(), usable) for name, values in arrows.items()}
    if kinds:
        names = kinds.names + [_DEAD if _DEAD not in kinds.names else f"nsb_{_DEAD}"] * (not is_immortal(bridge.prior))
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
        "vkey": canvas.vkey,
    }
    return Entries(new_obs, new_obsm, {name: _for_all(values, usable) for name, values in layers.items()}, record)


def _forecasts(
    bridge: Bridge, starts: Starts, times: list[float], asked: Asked
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The columns for obs and the matrices for obsm."""
    t, x, kinds, each = starts.t, starts.x, starts.kinds, asked.paths
    kept, obs, obsm = times + ([kinds.time] if kinds else []), [], []

    def forecasts(rows: slice, seed: int, own: Bridge) -> dict[str, Tensor]:
        paths, kills = own.sample(each, kept, seed, starts=x[rows], start_time=t[rows]), not is_immortal(own.prior)
        found = deaths(paths, each, ["time"], times, asked.quantiles, own.clock) if kills else {}
        found |= descendants(paths, each, t[rows], times, own.clock)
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
