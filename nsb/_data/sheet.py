"""One table of any format, whose columns are read by name and whose faults name the file, row and column."""

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nsb._data import values
from nsb._util.errors import InputError
from nsb._util.names import fold


@dataclass
class Sheet:
    file: str
    names: list[str]
    columns: list[pa.ChunkedArray]
    named: bool = True  # False if the names only count the columns, as for a plain array
    row_numbers: np.ndarray | None = None  # as a spreadsheet shows them; by default 1, 2, ...
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def find(self, name: str) -> int | None:
        """The column of this name, in any letter case unless the exact name is there."""
        found = [i for i, each in enumerate(self.names) if each == name]
        found = found or [i for i, each in enumerate(self.names) if fold(each) == fold(name)]
        if len(found) > 1:
            raise InputError(f"{self.file} has {len(found)} columns named {name!r}; rename all but one")
        return found[0] if found else None

    def index(self, name: str, key: str) -> int:
        found = self.find(name)
        if found is None:
            shown = ", ".join(map(repr, self.names[:20])) + (", ..." if len(self.names) > 20 else "")
            has = f"its columns are {shown}" if self.named else f"it has no header, so its columns are {shown}"
            raise InputError(f"{self.file} has no column {name!r} (problem.{key}); {has}")
        return found

    def is_numeric(self, column: int) -> bool:
        """Whether a column is meant to hold numbers, going by its top. A stray word does not make it text."""
        top = pa.array([str(cell) for cell in self.columns[column][:100].to_pylist()], pa.string())
        return bool(np.isfinite(values.numbers(top, ".")).any())

    def numbers(self, column: int) -> np.ndarray:
        cells = self.columns[column]
        if _is_number(cells.type):
            result = cells.cast(pa.float64(), safe=False).to_numpy()
        else:
            result = self._parse(column, lambda text: values.numbers(text, self.decimal))
        self.require(np.isfinite(result), column, "is not a finite number")
        return result

    def matrix(self, columns: Sequence[int]) -> np.ndarray:
        rows = np.empty((len(self), len(columns)))
        for i, column in enumerate(columns):
            rows[:, i] = self.numbers(column)
        return rows

    def weights(self, column: int) -> np.ndarray:
        weights = self.numbers(column)
        self.require(weights >= 0, column, "is negative")
        return weights

    def times(self, column: int, date_format: str | None) -> np.ndarray:
        """Numbers, dates (datetime64) or durations (timedelta64)."""
        cells = self.columns[column]
        if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type) or pa.types.is_date(cells.type):
            result = cells.to_numpy()
        elif not len(self) or (not date_format and self.is_numeric(column)):
            result = self.numbers(column)
            if not _like_compact_dates(result):
                return result
            self.notes.append(f"{self.file}: column {self.names[column]!r} is read as dates of the form YYYYMMDD.")
            return self.times(column, "%Y%m%d")
        else:
            result = self._parse(column, lambda text: values.dates(text, date_format))
        form = f"a date of the form {date_format!r}" if date_format else "a number or a date"
        self.require(~np.isnat(result), column, f"is not {form}")
        return result

    def labels(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The distinct labels, sorted, and each row's index among them."""
        text, codes = self._distinct(column)
        text = pc.utf8_trim(pc.utf8_normalize(text.fill_null(""), "NFC"), " \t\r\n\0\xa0")
        self.require(pc.not_equal(text, "").to_numpy(zero_copy_only=False)[codes], column, "is no label")
        labels = text.unique().sort()
        return labels.to_numpy(zero_copy_only=False), pc.index_in(text, labels).to_numpy()[codes]

    def require(self, holds: np.ndarray, column: int, complaint: str) -> None:
        if not holds.all():
            others = int((~holds).sum()) - 1
            raise self._fault(int(holds.argmin()), column, complaint, f" (and {others:,} more rows)" if others else "")

    def _fault(self, row: int, column: int, complaint: str, tail: str = "") -> InputError:
        cell = self.columns[column][row].as_py()
        cell = "" if cell is None else str(cell).strip()
        said = f"{reprlib.repr(cell)} {complaint}"
        if cell.casefold() in values.MISSING:
            said = "the value is missing" + (f" ({cell!r})" if cell else "")
        number = row + 1 if self.row_numbers is None else self.row_numbers[row]
        return InputError(f"{self.file}, row {number}, column {self.names[column]!r}: {said}{tail}")

    def _distinct(self, column: int) -> tuple[pa.Array, np.ndarray]:
        cells = self.columns[column]
        try:
            if not pa.types.is_dictionary(cells.type):
                cells = cells.dictionary_encode()
            encoded = cells.combine_chunks()
            text = encoded.dictionary.cast(pa.large_string())
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            raise InputError(f"{self.file}, column {self.names[column]!r}: cannot read {cells.type} values") from None
        if encoded.null_count:
            text = pa.concat_arrays([text, pa.array([""], text.type)])
        return text, encoded.indices.cast(pa.int32()).fill_null(len(text) - 1).to_numpy()

    def _parse(self, column: int, parse: Callable[[pa.Array], np.ndarray]) -> np.ndarray:
        text, codes = self.columns[column], None
        if text.type != pa.string():
            text, codes = self._distinct(column)
        try:
            return parse(text) if codes is None else parse(text)[codes]
        except values.Ambiguous as doubt:
            row = doubt.index if codes is None else int((codes == doubt.index).argmax())
            raise self._fault(row, column, doubt.advice) from None


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _like_compact_dates(times: np.ndarray) -> bool:
    if not len(times) or times.min() < 1800_00_00 or times.max() > 2200_00_00 or (times % 1).any():
        return False
    month, day = times // 100 % 100, times % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())
