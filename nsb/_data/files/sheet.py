"""One table of any format, whose columns are read by name and whose faults name the file, row and column."""

import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nsb._spelling.values import MISSING, mask
from nsb._util.errors import InputError
from nsb._util.names import fold, shown


@dataclass
class Sheet:
    file: str
    names: list[str]
    columns: list[pa.ChunkedArray]
    named: bool = True  # False if the names only count the columns, as for a plain array
    row_numbers: np.ndarray | None = None  # as a spreadsheet shows them; by default 1, 2, ...
    marks: str = ""  # the decimal marks in use: one, or none or both if that is in doubt
    notes: list[str] = field(default_factory=list)
    separator: str | None = None  # of a text file with several columns
    advice: str = ""  # ends a message about a column that is missing
    headless: bool = False  # whether the first row could have been a header, and was taken for data
    attributes: dict[str, Mapping[str, Any]] = field(default_factory=dict)  # CF's, by the name of the column

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @property
    def numbering(self) -> np.ndarray:
        return np.arange(1, len(self) + 1) if self.row_numbers is None else self.row_numbers

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for i, name in enumerate(self.names):
            found.setdefault(fold(name), []).append(i)
        return found

    def find(self, name: str) -> int | None:
        """The column of this name, in any letter case unless the exact name is there."""
        alike = self._by_name.get(fold(name), [])
        found = [i for i in alike if self.names[i] == name] or alike
        if len(found) > 1:
            raise InputError(f"{self.file} has {len(found)} columns named {name!r}; rename all but one")
        return found[0] if found else None

    def index(self, name: str, key: str) -> int:
        found = self.find(name)
        if found is None:
            has = f"{'' if self.named else 'it has no header, so '}its columns are {shown(map(repr, self.names), 20)}"
            raise InputError(f"{self.file} has no column {name!r} (problem.{key}); {has}{self.advice}")
        return found

    def rest(self, taken: Iterable[int | None]) -> list[int]:
        """The other columns."""
        return sorted(set(range(len(self.names))) - set(taken))

    def without(self, rows: np.ndarray, which: str | None = None) -> "Sheet":
        """The sheet less the rows of a mask. If `which` describes them, a note says so."""
        if not rows.any():
            return self
        if which:
            first, more = self.row_number(int(rows.argmax())), f" and {rows.sum() - 1:,} more" * int(rows.sum() > 1)
            self.notes.append(f"{self.file}: rows {which} are skipped (row {first}{more}).")
        kept = pa.array(~rows)
        return replace(self, columns=[each.filter(kept) for each in self.columns], row_numbers=self.numbering[~rows])

    def rows(self, chosen: np.ndarray) -> "Sheet":
        """The rows with these indices, in this order."""
        return replace(self, columns=[each.take(chosen) for each in self.columns], row_numbers=self.numbering[chosen])

    def joined(self, columns: Sequence[int]) -> tuple["Sheet", int]:
        """The sheet with one column that has the text of all these, and that column."""
        if len(columns) == 1:
            return self, columns[0]
        column = pc.binary_join_element_wise(*(self.text(i) for i in columns), " ")
        name = " and ".join(self.names[i] for i in columns)
        return replace(self, names=[*self.names, name], columns=[*self.columns, column]), len(self.names)

    def text(self, column: int) -> pa.ChunkedArray:
        cells = self.columns[column]
        if cells.type == pa.string():
            return cells.fill_null("")
        text, codes = self.distinct(column)
        return pa.chunked_array([text.cast(pa.string()).take(codes)])

    def top(self, column: int) -> pa.Array:
        """The first cells that hold something, as text."""
        for rows in (slice(100), slice(None)):
            cells = self.columns[column][rows]
            cells = cells.filter(pa.array(~_among(cells, MISSING)))
            if len(cells):
                break
        return pa.array([str(cell) for cell in cells[:100].to_pylist()], pa.string())

    def among(self, column: int, words: Collection[str]) -> np.ndarray:
        """The rows whose cell is null or, in lower case, one of these words."""
        return _among(self.columns[column], words)

    def labels(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The distinct labels, sorted, and each row's index among them."""
        text, codes = self.distinct(column)
        text = pc.utf8_trim(pc.utf8_normalize(text, "NFC"), " \t\r\n\0\xa0")
        labels = text.take(np.flatnonzero(np.bincount(codes))).unique().sort()
        return labels.to_numpy(zero_copy_only=False), pc.index_in(text, labels).fill_null(0).to_numpy()[codes]

    def require(self, holds: np.ndarray, column: int, complaint: str, advice: str = "") -> None:
        if not holds.all():
            tail = and_more(~holds, "rows") + (advice and f"; {advice}")
            raise self.fault(int(holds.argmin()), column, complaint, tail)

    def row_number(self, row: int) -> int:
        return int(self.numbering[row])

    def where(self, row: int | None, column: int) -> str:
        return f"{self.file}, {'' if row is None else f'row {self.row_number(row)}, '}column {self.names[column]!r}"

    def cell(self, row: int, column: int) -> str:
        cell = self.columns[column][row].as_py()
        return "" if cell is None else str(cell).strip()

    def fault(self, row: int, column: int, complaint: str, tail: str = "") -> InputError:
        cell = self.cell(row, column)
        said = f"{reprlib.repr(cell)} {complaint}"
        if cell.casefold() in MISSING:
            said = "the value is missing" + (f" ({cell!r})" if cell else "")
        return InputError(f"{self.where(row, column)}: {said}{tail}")

    def distinct(self, column: int) -> tuple[pa.Array, np.ndarray]:
        """The distinct cells as text, and the index of each row among them."""
        cells = self.columns[column]
        try:
            if not pa.types.is_dictionary(cells.type):
                cells = cells.dictionary_encode()
            encoded = cells.combine_chunks()
            text = encoded.dictionary.cast(pa.large_string()).fill_null("")
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            raise InputError(f"{self.where(None, column)}: cannot read {cells.type} values") from None
        if encoded.null_count:
            text = pa.concat_arrays([text, pa.array([""], text.type)])
        return text, encoded.indices.cast(pa.int32()).fill_null(len(text) - 1).to_numpy()


def _among(cells: pa.ChunkedArray, words: Collection[str]) -> np.ndarray:
    found = mask(cells.is_null(nan_is_null=True))
    if pa.types.is_dictionary(cells.type) and len(cells):
        encoded = cells.combine_chunks()
        return found | mask(pa.array(_among(encoded.dictionary, words)).take(encoded.indices))
    if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
        text = pc.utf8_lower(pc.utf8_trim(cells, " \t\r\n\0\xa0"))
        found |= mask(pc.is_in(text, pa.array(list(words), cells.type)))
    return found


def and_more(flags: np.ndarray, things: str) -> str:
    return f" (and {flags.sum() - 1:,} more {things})" if flags.sum() > 1 else ""
