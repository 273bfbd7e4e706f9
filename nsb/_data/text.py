"""Delimited text, plain or gzipped: its encoding and its separator."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import Any

from nsb._data import limits
from nsb._data.layout import TOP, Row, find_header, matches, read_rows, width
from nsb._data.sheet import Sheet
from nsb._data.values import is_value
from nsb._util.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _as_cp1252(error: Any) -> tuple[str, int]:
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


# Falling back byte by byte also reads a UTF-8 file that was edited once on Windows.
codecs.register_error("nsb.cp1252", _as_cp1252)


def read_text(path: Path, hints: list[str], encoding: str | None, packed: bool) -> Sheet:
    file = str(path)
    with gzip.open(path) if packed else path.open("rb") as stream:
        encoding = encoding or _encoding(file, stream.read(4096))
        stream.seek(0)
        guessed = not _scan(file, stream, path.stat().st_size) and encoding == "utf-8-sig"
        stream.seek(0)
        text = io.TextIOWrapper(stream, encoding, "nsb.cp1252" if guessed else "strict", newline=None)
        top = list(islice(text, TOP))
        if top and (declared := re.fullmatch(r'"?sep=(.)"?\s*', top[0], re.IGNORECASE)):
            separator, top[0] = declared[1], "\n"
        else:
            separator = max(",;\t| ", key=lambda each: _plausibility(top, each, hints))
        if separator == " ":  # the # before numpy's header would count as a cell
            comments = len(list(takewhile(lambda line: line.startswith("#"), top)))
            top[:comments] = [line[1:] for line in top[:comments]]
        lines = chain(top, text) if any(separator in line for line in top) else _lone_column(chain(top, text))
        # An unquoted surplus field between commas is more likely a decimal comma than R's row names.
        row_names = separator != "," or (bool(top) and top[-1].startswith('"'))
        sheet = read_rows(file, _rows(file, lines, separator), hints, row_names)
    if guessed:
        sheet.notes.append(f"{file} is not UTF-8 and is read as cp1252; set problem.encoding if names look wrong.")
    return sheet


def _encoding(file: str, head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if head[:1] == b"\x80" or len(re.findall(rb"[\x00-\x08]", head)) > len(head) / 20:
        raise InputError(f"{file} is not a table that nsb reads: save it as CSV, TSV, xlsx, Parquet, npy or npz")
    return "utf-8-sig"


def _scan(file: str, stream: io.BufferedIOBase, packed: int) -> bool:
    """Enforce the limits at the speed of reading bytes, before any parsing. Return whether the bytes are UTF-8."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    size, lines, valid = 0, 0, True
    while block := stream.read(limits.LINE_BYTES):
        ends = block.count(b"\n") or block.count(b"\r")
        size, lines = size + len(block), lines + ends
        limits.check_expansion(file, size, packed)
        limits.check(file, lines - TOP, limits.ROWS, "rows")
        if not ends:
            limits.check(file, len(block), limits.LINE_BYTES - 1, "bytes in one line")
        try:
            valid = valid and decoder.decode(block, final=len(block) < limits.LINE_BYTES) is not None
        except UnicodeDecodeError:
            valid = False
    return valid


def _plausibility(lines: list[str], separator: str, hints: list[str]) -> tuple[bool, int, bool, float]:
    """Rank a separator by the expected names and the clean values that it yields. Ties go to the comma."""
    try:
        rows = [row[:64] for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if width(row)]
    except csv.Error:
        return False, 0, False, 0.0
    header = find_header(rows, hints)
    names = [] if header is None else rows[header]
    body = rows[0 if header is None else header + 1 :]
    cells = [cell for row in body for cell in row if cell]
    clean = sum(map(is_value, cells)) / max(len(cells), 1)
    return clean > 0, matches(names, hints), not names or all(width(row) <= len(names) for row in body), clean


def _lone_column(lines: Iterable[str]) -> Iterator[str]:
    """pandas writes a gap in a lone column as "", which among the values must not pass for an empty row."""
    begun = False
    for line in lines:
        begun = begun or is_value(line)
        yield "NaN" if begun and line == '""\n' else line


def _rows(file: str, lines: Iterable[str], separator: str) -> Iterator[Row]:
    # One more line shows a quote that is never closed, which would otherwise swallow the rest of the file.
    reader = csv.reader(chain(lines, ["\x04"]), delimiter=separator, skipinitialspace=True)
    number, last = 0, next(reader)
    try:
        for row in reader:
            yield last
            number, last = number + 1, row
    except csv.Error as error:
        raise InputError(f"{file}, row {number + 2}: a quote is never closed, or a cell is huge ({error})") from None
    if last != ["\x04"]:
        raise InputError(f"{file}, row {number + 1}, column {len(last)}: a quote is never closed")
