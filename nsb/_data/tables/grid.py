"""Deaths that are counted on a grid, and given by the centres of its cells."""

from typing import Any

import numpy as np

from nsb._data.columns import options
from nsb._data.files.sheet import Sheet
from nsb._util.errors import InputError


def cell_sizes(
    sheet: Sheet, clock: int | None, centres: np.ndarray, names: list[str], cell: Any, notes: list[str]
) -> np.ndarray:
    """The widths of the cells around centres (t, z): as stated, or else their spacing. An unobserved axis has 0."""
    times, known = centres[:, 0], np.isfinite(centres[0])
    axes = [name for name, has in zip(["" if clock is None else sheet.names[clock], *names], known, strict=True) if has]
    if cell is None:
        widths = [_spacing(sheet, *each) for each in zip(axes, centres.T[known], strict=True)]
        if clock is not None:
            widths[0] = widths[0] or 2 * times[0]
    else:
        widths = [options.number(each, "cell", "positive", lambda value: value > 0) for each in options.listed(cell)]
        if len(widths) != len(axes):
            raise InputError(f"problem.cell must give a width for each of {axes}, but got {widths}")
    notes.append(f"The deaths are counts in cells of size {' × '.join(f'{each:g}' for each in widths)}.")
    cells = np.zeros_like(centres)
    cells[:, known] = widths
    if clock is not None:
        complaint = f"cannot be the centre of a cell of duration {widths[0]:g}; give centres, or set problem.cell"
        sheet.require((times > 0) & (times >= 0.48 * widths[0]), clock, complaint)
        cells[:, 0] = np.minimum(cells[:, 0], 2 * times)  # a rounded centre must not push its cell before time 0
    return cells


def _spacing(sheet: Sheet, name: str, centres: np.ndarray) -> float:
    gaps = np.diff(np.unique(centres))
    gaps = gaps[gaps > 1e-6 * gaps.max(initial=0)]  # one centre may be spelled with two roundings
    if not len(gaps):
        return 0.0
    steps = gaps / gaps.min()
    if (abs(steps - steps.round()) > 0.05 * steps).any() or steps.round().sum() > 1e3 * len(gaps):
        raise InputError(
            f"{sheet.file}, column {name!r}: the cell centres are not evenly spaced (gaps from {gaps.min():g} to "
            f"{gaps.max():g}); set problem.cell, or use problem.weight for deaths that are not on a grid"
        )
    return float(gaps.sum() / steps.round().sum())
