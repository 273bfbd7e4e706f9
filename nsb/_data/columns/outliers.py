"""Values that are far outside the rest, by their rows in a file."""

from collections.abc import Sequence

import numpy as np

from nsb._data.files.sheet import Sheet, and_more
from nsb._problem.outliers import as_warnings, strays


def stray_values(sheet: Sheet, columns: Sequence[int], values: np.ndarray, rows: np.ndarray | None = None) -> list[str]:
    """Warnings about `values`, which come from the sheet's `columns`, and all or these `rows`."""
    found = []
    for each in strays([sheet.names[column] for column in columns], values):
        row = each.worst if rows is None else int(rows[each.worst])
        column = columns[each.column]
        more = and_more(each.rows, "rows")
        found.append(f"{sheet.where(row, column)}: {sheet.cell(row, column)} {each.complaint}{more}.")
    return as_warnings(found)
