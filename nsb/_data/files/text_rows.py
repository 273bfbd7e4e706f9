"""The rows below a table's header, as Arrow columns of text."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nsb._data.files import limits
from nsb._data.files.header import TOP, Layout, Row, counts_columns, width
from nsb._data.files.sheet import Sheet
from nsb._spelling.values import decimal_marks, mask
from nsb._util.errors import InputError

_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.\d+")  # of pandas and R
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
_SHEET_ERROR = r"^#(N/A|[A-Z/0]+[!?]|#+)$"
_END = "\x04"


class Cells(NamedTuple):
    columns: list[pa.ChunkedArray]
    numbers: np.ndarray  # of the rows, as a spreadsheet shows them


def parse(file: str, blocks: Iterable[bytes], separator: str, layout: Layout, usual: int) -> Cells:
    """Parse delimited text, most of whose rows have `usual` cells. Arrow hands back the rows that have not."""
    from pyarrow import csv as arrow

    # A last row shows a quote that is never closed, which would otherwise swallow the rest of the file.
    text = pa.BufferOutputStream()
    for block in chain(blocks, [f"{_END}{separator * (usual - 1)}\n".encode()]):
        text.write(block)
    ragged: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number] = row.text
        return "skip"

    names = [str(i) for i in range(usual)]
    table = arrow.read_csv(
        pa.BufferReader(text.getvalue()),
        # No row may be longer than a block, and the one that an open quote begins has the rest of the file.
        arrow.ReadOptions(use_threads=False, column_names=names, block_size=2**28),
        arrow.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    del text
    last = len(table) + len(ragged)
    if last in ragged or table[0][-1].as_py() != _END:
        column = len(_split(ragged[last][:10_000], separator)) if last in ragged else usual
        raise InputError(f"{file}, row {last}, column {column}: a quote is never closed")

    size = len(layout.names)
    numbers = np.delete(np.arange(1, last, dtype=np.int32), np.array(list(ragged), int) - 1)
    above = int(np.searchsorted(numbers, layout.first + 1))
    columns = [column[above:-1] for column in table.columns]
    columns += [pa.chunked_array([pa.repeat("", len(columns[0]))])] * (size - usual)
    regular = Cells(columns[:size], numbers[above:])
    for surplus in columns[size:]:
        for i in np.flatnonzero(mask(pc.not_equal(surplus, ""))):
            _fitted(file, [column[i].as_py() for column in columns], regular.numbers[i], size)
    rest = ((number, _split(line, separator)) for number, line in ragged.items() if number > layout.first)
    return _merged(regular, gather(file, rest, size))


def gather(file: str, rows: Iterable[tuple[int, Row]], size: int) -> Cells:
    """Turn numbered rows into columns a batch at a time, so that only one batch is held as Python strings."""
    chunks: list[list[pa.Array]] = [[] for _ in range(size)]
    numbers, rows = [np.empty(0, np.int32)], iter(rows)
    while batch := list(islice(rows, 1024)):
        limits.check_shape(file, batch[-1][0] - TOP, size)
        fitted = [_fitted(file, row, number, size) for number, row in batch]
        for column, cells in zip(chunks, zip(*fitted, strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))
        numbers.append(np.array([number for number, _ in batch], np.int32))
    return Cells([pa.chunked_array(column, pa.string()) for column in chunks], np.concatenate(numbers))


def _split(line: str, separator: str) -> Row:
    return next(csv.reader([line], delimiter=separator), [])


def _fitted(file: str, row: Row, number: int, size: int) -> Row:
    if width(row) > size and not row[0].lstrip().startswith("#"):
        raise InputError(
            f"{file}, row {number}, column {width(row)}: the row has {width(row)} values but the table has "
            f"{size} columns; look for a stray separator or an unquoted decimal comma, or set problem.separator"
        )
    return row[:size] + [""] * (size - len(row))


def _merged(first: Cells, second: Cells) -> Cells:
    if not len(second.numbers):
        return first
    numbers = np.r_[first.numbers, second.numbers]
    order = np.argsort(numbers, kind="stable")
    pairs = zip(first.columns, second.columns, strict=True)
    return Cells([pa.chunked_array(a.chunks + b.chunks).take(order) for a, b in pairs], numbers[order])


def as_sheet(file: str, layout: Layout, cells: Cells) -> Sheet:
    """The table, without the rows that hold no data."""
    columns = [pc.utf8_trim_whitespace(column) for column in cells.columns]
    notes = [f"{file}: {note}" for note in layout.notes]
    sheet = Sheet(file, layout.names, columns, layout.named, cells.numbers, notes=notes, headless=not layout.named)

    filled = np.zeros(len(sheet), bool)
    for column in columns[1:]:
        filled |= mask(pc.not_equal(column, ""))
    empty = ~filled & mask(pc.is_in(columns[0], pa.array(["", "```", "```csv"])))
    if len(columns) == 1 and (gaps := np.flatnonzero(empty[:-1] & ~empty[1:])).size:
        notes.append(
            f"Warning: {file} has one column, so its empty rows may be missing values; they are not counted "
            f"(row {sheet.row_number(int(gaps[0]))} is one)."
        )
    sheet = sheet.without(empty)
    sheet = sheet.without(_comments(sheet.columns[0]), "that begin with #")
    if layout.named:
        sheet = sheet.without(_repeats(sheet.columns, layout.names), "that repeat the header")
    sheet = without_totals(sheet)
    sheet = without_index(replace(sheet, marks=decimal_marks(sheet.columns)))
    if layout.named and not sheet.named:
        notes.append(f"{file}: row {layout.first} only numbers the columns and is skipped.")
    return sheet


def without_totals(sheet: Sheet) -> Sheet:
    if len(sheet) > 1 and any(_TOTAL.fullmatch(str(each[-1])) and each[-1] != each[-2] for each in sheet.columns):
        return sheet.without(np.arange(len(sheet)) == len(sheet) - 1, "of totals")
    return sheet


def _comments(first: pa.ChunkedArray) -> np.ndarray:
    marked = mask(pc.starts_with(first, "#"))
    if not marked.any():
        return marked
    remarks = mask(pc.match_substring_regex(first, r"^#+(\s|$)"))
    if marked.all() and (~remarks).sum() > 1:  # labels such as #1 and #2
        return remarks
    return marked & ~mask(pc.match_substring_regex(first, _SHEET_ERROR))


def _repeats(columns: Sequence[pa.ChunkedArray], names: Row) -> np.ndarray:
    """Files that were joined end to end keep their headers."""
    same = np.full(len(columns[0]), any(name[:1].isalpha() for name in names))
    for column, name in zip(columns, names, strict=True):
        if same.any():
            same &= mask(pc.equal(column, name))
    return same


def without_index(sheet: Sheet) -> Sheet:
    """Drop the index that pandas and R write, columns with neither a name nor a value, and exact copies."""
    names: list[str] = []
    columns: list[pa.ChunkedArray] = []
    for i, (name, column) in enumerate(zip(sheet.names, sheet.columns, strict=True)):
        if name in names and columns[names.index(name)].equals(column):
            continue
        # A later column without a name may be a coordinate, which must not vanish silently.
        if not _INDEX_NAME.fullmatch(name) or (not name and names and pc.any(pc.not_equal(column, "")).as_py()):
            names.append(name or f"column {i + 1}")
            columns.append(column)
    if counts_columns(names):
        return replace(sheet, names=[str(i + 1) for i in range(len(names))], columns=columns, named=False)
    return replace(sheet, names=names, columns=columns)
