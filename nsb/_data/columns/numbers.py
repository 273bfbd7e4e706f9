"""Columns of numbers."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from nsb._data.files.sheet import Sheet
from nsb._spelling import values
from nsb._spelling.names import compass


def is_numeric(sheet: Sheet, column: int) -> bool:
    """Whether a column is meant to hold numbers, going by its top. A stray word does not make it text."""
    return bool(np.isfinite(values.numbers(sheet.top(column), ".", bool(compass(sheet.names[column])))).any())


def readable(sheet: Sheet, column: int) -> np.ndarray:
    """A column's numbers, with NaN for each cell that is none."""
    cells, codes = sheet.columns[column], None
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        return cells.cast(pa.float64(), safe=False).to_numpy()
    if cells.type != pa.string():
        cells, codes = sheet.distinct(column)
    try:
        result = values.numbers(cells, sheet.marks, bool(compass(sheet.names[column])))
    except values.Ambiguous as doubt:
        row = doubt.index if codes is None else int((codes == doubt.index).argmax())
        raise sheet.fault(row, column, doubt.advice) from None
    return result if codes is None else result[codes]


def finite(sheet: Sheet, column: int) -> np.ndarray:
    result = readable(sheet, column)
    sheet.require(np.isfinite(result), column, "is not a finite number")
    return result


def matrix(sheet: Sheet, columns: Sequence[int]) -> np.ndarray:
    rows = np.empty((len(sheet), len(columns)))
    for i, column in enumerate(columns):
        rows[:, i] = finite(sheet, column)
    return rows


def weights_in(sheet: Sheet, column: int) -> np.ndarray:
    weights = finite(sheet, column)
    sheet.require(weights >= 0, column, "is negative")
    return weights
