"""nsb-sample --starts cells.h5ad: each cell's forecast, in a copy of the file."""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from nsb._bridge.bridge import Bridge
from nsb._bridge.reach import out_of_reach
from nsb._command import fates
from nsb._command.training_data import TrainingData
from nsb._data.columns.options import missing_codes
from nsb._data.files.ann_data import Cells, open_cells
from nsb._data.files.ann_data_copy import write_copy
from nsb._data.snapshots.rows import has_no_time
from nsb._problem.mass import ROUNDING
from nsb._process.sampling import Paths, lots
from nsb._util.errors import InputError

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


def forecast_cells(bridge: Bridge, data: TrainingData, options: argparse.Namespace, file: Path) -> None:
    try:
        with open_cells(options.starts, "--starts") as cells:
            basis = cells.entry(options.obsm or data.obsm)
            sheet = cells.coordinates(basis, bridge.columns)
            x = torch.tensor(np.column_stack([column.to_numpy() for column in sheet.columns]))
            t = _start_times(cells, data, options)
            usable = x.isfinite().all(1) & (t >= 0) & (t <= bridge.horizon * ROUNDING)
            if not usable.any():
                span = f"from {data.clock.name(0)} to {data.clock.name(bridge.horizon)}"
                raise InputError(f"{cells.path} has no cell with a position and a time {span}")
            t, x = t[usable].clamp(max=bridge.horizon), x[usable]
            kinds = _kinds(cells, options.fates, usable.numpy(), t, x) if options.fates else None
    except InputError as error:
        message = str(error).replace("problem.obsm", "--obsm").replace("problem.columns", "one of the bridge's")
        raise InputError(message) from None
    if not usable.all():
        print(f"{(~usable).sum():,} cells have no position, or no time within the bridge's, and get no forecast.")
    each = options.count or min(max(_PATHS // len(x), _FEWEST), _MOST)
    print(f"Forecasting {len(x):,} cells of {options.starts}, from {each:,} paths each.", flush=True)
    times = fates.forecast_times(options.times, data.clock, bridge.horizon)
    obs, obsm = _forecasts(bridge, data, t, x, times, kinds, each, options)
    obs["far"] = out_of_reach(bridge, t, x)
    if obs["far"].any():
        warnings.warn(
            f"{obs['far'].sum():,} of {len(x):,} cells lie far from where the bridge's particles live at that time, so "
            "their forecasts are extrapolations; obs['nsb_far'] marks them",
            stacklevel=1,
        )

    chances = obsm.pop("fates", None)
    new_obs: dict[str, Any] = {f"nsb_{name}": _for_all(values, usable) for name, values in obs.items()}
    new_obsm: dict[str, Any] = {
        f"{basis or 'X'}_nsb_{name}": _for_all(values.float(), usable) for name, values in obsm.items()
    }
    if kinds and chances is not None:
        names = kinds.names + [_DEAD if _DEAD not in kinds.names else f"nsb_{_DEAD}"] * (bridge.prior.killing != 0)
        index = pd.Index(names, dtype=object)
        new_obsm["nsb_fates"] = pd.DataFrame(_for_all(chances[:, : len(names)], usable), columns=index)
        new_obs["nsb_fate"] = pd.Categorical.from_codes(_for_all(chances.argmax(1) + 1, usable) - 1, index)
    record = {
        "run": str(options.run.absolute()),
        "converged": bridge.report.converged,
        "columns": list(bridge.columns),
        "times": [data.clock.own(moment) for moment in times],
        "paths": each,
        "seed": options.seed,
    }
    write_copy(options.starts, file, new_obs, new_obsm, {"nsb": record})
    print(f"Wrote a copy to {file}, with", f"  obs:  {', '.join(new_obs)}", f"  obsm: {', '.join(new_obsm)}", sep="\n")


def _start_times(cells: Cells, data: TrainingData, options: argparse.Namespace) -> Tensor:
    """NaN for a cell that has none."""
    times = np.full(len(cells.obs), np.nan if options.start_time is None else options.start_time)
    if options.start_time is None:
        sheet = cells.annotations(
            options.time_column or data.time_column, "--time-column, or --start-time for them all"
        )
        gaps = has_no_time(sheet, 0, missing_codes(data.missing))
        if not gaps.all():
            times[~gaps] = data.clock.read(sheet.without(gaps), 0)
    return torch.tensor(times)


def _kinds(cells: Cells, column: str, usable: np.ndarray, t: Tensor, x: Tensor) -> _Kinds:
    sheet, last = cells.annotations(column, "--fates").without(~usable), float(t.max())
    if last == t.min():
        raise InputError("--fates takes its labels from the cells of the last time, but all the cells have one time")
    known = (t == last).numpy() & ~sheet.among(0, ["", "nan"])
    if not known.any():
        raise InputError(f"{cells.path}: no cell of the last time has a label in {column!r} (--fates)")
    names, kind = sheet.without(~known).labels(0)
    if len(names) > _MOST_KINDS:
        raise InputError(f"--fates must name a column of a few labels, but {column!r} has {len(names):,}")
    # A slash would begin a group in the file.
    return _Kinds(last, [name.replace("/", "∕") for name in names], x[known], torch.tensor(kind).long())


def _forecasts(
    bridge: Bridge,
    data: TrainingData,
    t: Tensor,
    x: Tensor,
    times: list[float],
    kinds: _Kinds | None,
    each: int,
    options: argparse.Namespace,
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The columns for obs and the matrices for obsm."""
    kept, obs, obsm = times + ([kinds.time] if kinds else []), [], []
    with tqdm(total=len(x), unit="cell", leave=False, disable=None) as progress:
        for rows, seed in lots(len(x), each * (bridge.dim + 1) * (len(kept) + 1), options.seed):
            paths = bridge.sample(each, kept, seed, starts=x[rows], start_time=t[rows])
            kills = bridge.prior.killing != 0
            obs.append(fates.deaths(paths, each, ["time"], times, options.quantiles, data.clock) if kills else {})
            found = {"drift": bridge.drift(t[rows], x[rows])}
            for moment, mean, deviation in zip(times, *fates.places(paths, each, t[rows]), strict=False):
                name = f"{data.clock.own(moment):.15g}"
                found |= {name: mean, f"{name}_sd": deviation}
            obsm.append(found | ({"fates": kinds.chances(paths, each)} if kinds else {}))
            progress.update(rows.stop - rows.start)
    return _joined(obs), _joined(obsm)


def _joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _for_all(values: Tensor, usable: Tensor) -> np.ndarray:
    """With NaN, or else 0, for the cells that have no forecast."""
    whole = values.new_full((len(usable), *values.shape[1:]), torch.nan if values.is_floating_point() else 0)
    whole[usable] = values
    return whole.numpy()
