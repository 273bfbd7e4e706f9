"""Delimited text, plain or gzipped: its encoding and its separator."""

import codecs
import csv
import gzip
import io
import re
from dataclasses import replace
from itertools import chain, islice, takewhile
from pathlib import Path
from statistics import mode
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from nsb._data.files import limits
from nsb._data.files.header import TOP, Row, find_header, find_layout, matches, width
from nsb._data.files.sheet import Sheet
from nsb._data.files.text_rows import as_sheet, parse
from nsb._spelling.values import is_number, is_value
from nsb._util.errors import InputError

SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}

_UNDIVIDED = "; if its rows hold several values, set problem.separator to the character between them"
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


def read_text(path: Path, hints: set[str], encoding: str | None, separator: str | None, packed: bool) -> Sheet:
    file = str(path)
    with gzip.open(path) if packed else path.open("rb") as stream:
        encoding = encoding or _encoding(file, stream.read(4096))
        stream.seek(0)
        lines, valid = _scan(file, stream, path.stat().st_size)
        guessed = not valid and encoding == "utf-8-sig"
        stream.seek(0)
        text = io.TextIOWrapper(stream, encoding, "nsb.cp1252" if guessed else "strict", newline=None)
        top = list(islice(text, TOP))
        if top and (declared := re.fullmatch(r'"?sep=(.)"?\s*', top[0], re.IGNORECASE)):
            separator = separator or declared[1]
            top[0] = "\n"
        separator = separator or max(SEPARATORS.values(), key=lambda each: _plausibility(top, each, hints))
        if separator == " ":  # the # before numpy's header would count as a cell
            comments = len(list(takewhile(lambda line: line.startswith("#"), top)))
            top[:comments] = [line if any(map(is_value, line[1:].split())) else line[1:] for line in top[:comments]]
        lone = not any(separator in line or (separator == " " and "\t" in line) for line in top)
        titles = next((i for i, line in enumerate(top) if is_value(line)), len(top))
        while titles and top[titles - 1] == '""\n':  # gaps before the first value
            titles -= 1
        head = _plain("".join(top[:titles]), separator, False) + _plain("".join(top[titles:]), separator, lone)
        rows = _top_rows(file, head.decode(), separator)
        # An unquoted surplus field between commas is more likely a decimal comma than R's row names.
        layout = find_layout(file, rows, hints, separator != "," or (bool(top) and top[-1].startswith('"')))
        usual = mode([len(row) for row in rows[layout.first :] if width(row)] or [len(layout.names)])
        limits.check_shape(file, lines - TOP, max(usual, len(layout.names)))
        blocks = (_plain(block, separator, lone) for block in iter(lambda: text.read(2**22) + text.readline(), ""))
        sheet = as_sheet(file, layout, parse(file, chain([head], blocks), separator, layout, usual))
    if guessed:
        sheet.notes.append(f"{file} is not UTF-8 and is read as cp1252; set problem.encoding if names look wrong.")
    undivided = len(layout.names) == 1
    return replace(sheet, separator=None if lone else separator, advice=_UNDIVIDED if undivided else "")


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


def _scan(file: str, stream: io.BufferedIOBase, packed: int) -> tuple[int, bool]:
    """Enforce the limits at the speed of reading bytes, before any parsing. Count the lines, and try UTF-8."""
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
    return lines, valid


def _plausibility(lines: list[str], separator: str, hints: set[str]) -> tuple[bool, int, bool, float, bool]:
    """Rank a separator by the expected names and the clean values that it yields. Ties go to the comma."""
    try:
        rows = [row[:64] for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if width(row)]
    except csv.Error:
        return False, 0, False, 0.0, False
    header = find_header(rows, hints)
    names = [] if header is None else rows[header]
    body = [row for row in rows[0 if header is None else header + 1 :] if not re.match(r"#($|\D)", row[0])]
    cells = [cell for row in body for cell in row if cell]
    clean = sum(map(is_value, cells)) / max(len(cells), 1)
    fits = not names or all(width(row) <= len(names) for row in body)
    return clean > 0, matches(names, hints), fits, clean, separator == " " and _are_columns(body)


def _are_columns(rows: list[Row]) -> bool:
    """Whether spaces part numbers here, and do not stand within a date or between thousands, as in 1 050."""
    cells = [cell for row in rows for cell in row if cell]
    even = len({width(row) for row in rows}) == 1 and len(cells) > len(rows)
    return even and all(is_number(cell) and not re.match(r"0\d\d", cell) for cell in cells)


def _plain(lines: str, separator: str, lone: bool) -> bytes:
    """Whole lines in the one dialect that Arrow reads, which has no padding between a separator and a quote."""
    if lines and not lines.endswith("\n"):
        lines += "\n"
    rules = []
    if separator == " ":
        rules += [("\t", " "), ("(?m)^ +| +$", ""), ("  +", " ")]
    elif ' "' in lines:
        rules.append((f'(?m)(^|{re.escape(separator)}) +"', r'\1"'))
    if "#" in lines:  # a lone quote in a remark opens nothing
        rules.append((r'(?m)^(#[^"\n]*)"([^"\n]*)$', r"\1\2"))
    if lone:  # pandas writes a gap in a lone column as "", which must not pass for an empty row
        rules.append(('(?m)^""$', "NaN"))
    text = pa.scalar(lines)
    for pattern, replacement in rules:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text.as_buffer().to_pybytes()


def _top_rows(file: str, head: str, separator: str) -> list[Row]:
    """Titles and headers have any number of cells, so these few rows are not for Arrow."""
    rows: list[Row] = []
    try:
        rows.extend(csv.reader(io.StringIO(head), delimiter=separator))
    except csv.Error as error:
        raise InputError(f"{file}, row {len(rows) + 1}: a quote is never closed, or a cell is huge ({error})") from None
    return rows
