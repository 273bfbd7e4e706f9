"""Finding the table among rows of text cells, whether they come from a text file or a workbook."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from statistics import median_high

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nsb._data import limits
from nsb._data.sheet import Sheet
from nsb._data.values import MISSING, decimal_mark, is_value
from nsb._util.errors import InputError
from nsb._util.names import fold

Row = list[str]

TOP = 200  # the header is looked for in this many rows
INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.\d+")  # of pandas and R
FORMULA = re.compile(r"'*[=+\-@\t\r]")  # what a spreadsheet would evaluate, and its escaped forms
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)


def width(row: Row) -> int:
    """The number of cells, up to the last that holds something."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


def matches(row: Row, hints: Iterable[str]) -> int:
    """How many of the expected column names this row holds."""
    return len({fold(name) for name in _names(row)} & {fold(hint) for hint in hints})


def find_header(top: list[Row], hints: list[str]) -> int | None:
    """The row with the most expected names or else the last row of words before the numbers; None if numbers lead."""
    filled = [(i, row) for i, row in enumerate(top) if width(row)]
    words = {i for i, row in filled if not any(map(is_value, row))}
    usual = median_high([width(row) for i, row in filled if i not in words] or [0])
    above: list[int] = []
    for i, row in filled:
        if all(is_value(cell) for cell in row if cell.strip()) and width(row) >= usual:
            if _counts_columns(row) and not above and _is_header_of(row, top[i + 1 :]):
                return i
            break
        above.append(i)
    rank = {i: (matches(top[i], hints), i in words, width(top[i])) for i in above}
    if rank and max(rank.values())[0] and max(rank.values())[1:] >= (False, usual):
        return max(rank, key=rank.__getitem__)
    for (i, row), (after, _) in zip(filled, [*filled[1:], (-1, [])], strict=False):
        lone = sum(bool(cell.strip()) for cell in row) == 1 and usual > 2
        if i in above and i in words and after not in words and width(row) >= usual - 1 and not lone:
            return i
    return None


def _counts_columns(row: Row) -> bool:
    names = [cell for cell in row if cell]
    return names == [str(i) for i in range(len(names))]


def _is_header_of(row: Row, below: list[Row]) -> bool:
    """pandas writes 0,1,2 above an array. Only whole numbers below would leave room for it to be data."""
    return not row[0] or any("." in cell for each in below for cell in each)


def _names(row: Row) -> Row:
    names = [unicodedata.normalize("NFC", cell).strip().strip("\ufeff") for cell in row]
    if names and len(names[0]) > 1:
        names[0] = names[0].removeprefix("#").strip()  # numpy writes its header as a comment
    return [name[1:] if name.startswith("'") and FORMULA.match(name) else name for name in names]


def _is_units(row: Row) -> bool:
    cells = [cell.strip() for cell in row if cell.strip().casefold() not in MISSING]
    if not cells or any(re.search(r"^\W*\d|^#", cell) for cell in cells):
        return False
    return len(cells) > 1 or cells[0][0] in "(["


def _have_row_names(rows: list[Row], size: int) -> bool:
    labels = {row[0] for row in rows if row[0].isdigit() or not is_value(row[0])}
    return {width(row) for row in rows} == {size + 1} and len(labels) == len(rows)


def read_rows(file: str, rows: Iterator[Row], hints: list[str], row_names: bool = False) -> Sheet:
    """Gather rows into columns. With `row_names`, the header may lack a name for the first column, as R writes it."""
    top = list(islice(rows, TOP))
    limits.check_shape(file, 0, max(map(width, top), default=0))
    header = find_header(top, hints)
    notes = []
    if header is None:
        first = next((i for i, row in enumerate(top) if any(map(is_value, row)) and row[0][:1] != "#"), None)
        if first is None:
            raise InputError(f"{file} holds no table: its first {TOP} rows have no header and no numbers")
        names = [str(i + 1) for i in range(max(map(width, top[first:])))]
    else:
        names, first = _names(top[header]), header + 1
        if first < len(top) and _is_units(top[first]):
            first += 1
            notes.append(f"{file}: row {first} is taken for units and skipped.")
        if row_names and _have_row_names([row for row in top[first:] if width(row)], len(names)):
            names.insert(0, "")
    if any(map(width, top[: first if header is None else header])):
        notes.append(f"{file}: the text above row {1 + (first if header is None else header)} is skipped.")

    columns, numbers = _gather(file, chain(top[first:], rows), first + 1, len(names))
    if len(numbers) > 1 and any(_TOTAL.fullmatch(str(each[-1])) and each[-1] != each[-2] for each in columns):
        notes.append(f"{file}: row {numbers[-1]} is taken for totals and skipped.")
        columns, numbers = [each[:-1] for each in columns], numbers[:-1]
    decimal = decimal_mark([cell for row in top[first:] for cell in row[:64]])
    sheet = without_index(Sheet(file, names, columns, header is not None, numbers, decimal, notes))
    if header is not None and not sheet.named:
        notes.append(f"{file}: row {header + 1} only numbers the columns and is skipped.")
    return sheet


def without_index(sheet: Sheet) -> Sheet:
    """Drop the index that pandas and R write, and columns with neither a name nor a value."""
    names: list[str] = []
    columns = []
    for i, (name, column) in enumerate(zip(sheet.names, sheet.columns, strict=True)):
        # A later column without a name may be a coordinate, which must not vanish silently.
        if not INDEX_NAME.fullmatch(name) or (not name and names and pc.any(pc.not_equal(column, "")).as_py()):
            names.append(name or f"column {i + 1}")
            columns.append(column)
    if _counts_columns(names):
        names, sheet.named = [str(i + 1) for i in range(len(names))], False
    sheet.names, sheet.columns = names, columns
    return sheet


def _gather(file: str, rows: Iterator[Row], first: int, size: int) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Turn rows into Arrow columns a batch at a time, so that only one batch is ever held as Python strings."""
    chunks: list[list[pa.Array]] = [[] for _ in range(size)]
    numbers = [np.empty(0, np.int32)]
    while batch := list(islice(rows, max(256, 2**14 // size))):
        limits.check_shape(file, first + len(batch) - 1 - TOP, size)
        if set(map(len, batch)) != {size}:
            batch = [_fitted(file, row, first + i, size) for i, row in enumerate(batch)]
        cells = pc.utf8_trim_whitespace(pa.array(list(chain.from_iterable(batch)), pa.string()))
        filled = pc.binary_length(cells).to_numpy().reshape(-1, size) > 0
        remarks = pc.match_substring_regex(cells[::size], "^(# |```)").to_numpy(zero_copy_only=False)
        kept = np.flatnonzero(filled[:, 1:].any(axis=1) | (filled[:, 0] & ~remarks))
        for j, column in enumerate(chunks):
            column.append(cells.take(kept * size + j))
        numbers.append((first + kept).astype(np.int32))
        first += len(batch)
    return [pa.chunked_array(column, pa.string()) for column in chunks], np.concatenate(numbers)


def _fitted(file: str, row: Row, number: int, size: int) -> Row:
    if row and row[0] == "#":
        row = []
    if width(row) > size:
        raise InputError(
            f"{file}, row {number}, column {width(row)}: the row has {width(row)} values but the table has "
            f"{size} columns; look for a stray separator or an unquoted decimal comma"
        )
    return row[:size] + [""] * (size - len(row))
