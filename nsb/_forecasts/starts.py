"""The cells of AnnData as particles of a bridge."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._data.columns.clocks import times_on
from nsb._data.columns.options import Spelling
from nsb._data.files.ann_data import Cells
from nsb._data.snapshots.rows import has_no_time
from nsb._forecasts.neighbours import nearest
from nsb._problem.mass import ROUNDING
from nsb._process.sampling import Paths
from nsb._util.errors import InputError
from nsb._util.stores import kind_of

_PATHS, _FEWEST, _MOST = 200_000, 16, 2_500  # in all, and from each cell
_MOST_KINDS = 200


class _Kinds(NamedTuple):
    """The labelled cells of the last time. A path takes the label of the nearest."""

    time: float
    names: list[str]
    places: Tensor
    kind: Tensor

    def chances(self, paths: Paths, each: int) -> Tensor:
        """The shares of each start's descendants, of shape (m, kinds + 1), with the dead last."""
        moment = int((paths.times == self.time).nonzero()[0])
        alive, kind = paths.alive[moment], self.kind[nearest(paths.positions[moment], self.places, 1)[:, 0]]
        kind = kind.where(alive, len(self.names)).view(-1, each)
        sizes = paths.weights[moment].where(alive, paths.end_weights).view(-1, each).float()
        return torch.zeros(len(kind), len(self.names) + 1).scatter_add_(1, kind, sizes) / sizes.sum(1, keepdim=True)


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


def check_arguments(function: str, adata: Any, bridge: Any, n: Any) -> None:
    if not hasattr(adata, "obsm") or kind_of(adata) != "anndata" or not isinstance(bridge, Bridge):
        raise InputError(
            f"{function} needs AnnData and a bridge, but got {type(adata).__name__} and {type(bridge).__name__}"
        )
    if not (n is None or isinstance(n, Integral) and int(n) > 0):
        raise InputError(f"n must be a positive whole number, but got {n}")
