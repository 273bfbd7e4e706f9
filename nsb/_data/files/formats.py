"""Opening a file as a Sheet. The format is told from the first bytes, since suffixes lie."""

import os
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from nsb._data.files import limits
from nsb._data.files.delimited import read_text
from nsb._data.files.header import TOP, Row, find_layout, matches
from nsb._data.files.sheet import Sheet
from nsb._data.files.text_rows import as_sheet, gather, without_index, without_totals
from nsb._spelling.values import is_value
from nsb._util.errors import InputError
from nsb._util.stores import NETCDF, reading

File = str | os.PathLike[str] | Sheet


class Dialect(NamedTuple):
    """What the user has stated of a file's text. None leaves a part to be found."""

    encoding: str | None
    separator: str | None
    decimal: str | None


def open_sheet(file: File, key: str, hints: set[str], dialect: Dialect) -> Sheet:
    """Read the file that the setting `key` names. `hints` are folded names that help to find the header."""
    if isinstance(file, Sheet):
        return file
    if not isinstance(file, str | os.PathLike) or not str(file):
        raise InputError(f"problem.{key} must be a table or the path of one, but got {file!r:.40}")
    path, tab = Path(os.path.expanduser(file)), None
    if not os.path.exists(path) and (split := re.fullmatch(r"(.+\.xls[xm]):(.+)", str(path), re.IGNORECASE)):
        path, tab = Path(split[1]), split[2]
    with reading(path, f"problem.{key}"):
        if not path.is_file():
            raise InputError(f"{path} (problem.{key}) is not a file")
        sheet = _read(path, tab, hints, dialect)
    if not sheet.columns:
        raise InputError(f"{sheet.file} has no columns")
    return sheet


def _read(path: Path, tab: str | None, hints: set[str], dialect: Dialect) -> Sheet:
    decimal = dialect.decimal
    size = path.stat().st_size
    limits.check(str(path), size, limits.BYTES, "bytes")
    with path.open("rb") as stream:
        magic = stream.read(6)
    if not magic:
        raise InputError(f"{path} is empty")
    if magic.startswith(b"PAR1"):
        return _tidied(_parquet(path), decimal)
    if magic == b"\x93NUMPY":
        return _tidied(_arrays(str(path), {"": np.load(path, mmap_mode="r", allow_pickle=False)}), decimal)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel file; save it as xlsx or CSV")
    if magic.startswith(NETCDF):
        raise InputError(f"{path} is NetCDF, which is for problem=tracks, or AnnData, for problem=snapshots")
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive(path, tab, hints, decimal)
    sheet = read_text(path, hints, dialect.encoding, dialect.separator, packed=magic.startswith(b"\x1f\x8b"))
    return replace(sheet, marks=decimal or sheet.marks)


def _tidied(sheet: Sheet, decimal: str | None) -> Sheet:
    """A binary file that was converted from text keeps that text's habits."""
    return without_totals(replace(sheet, columns=[as_text(each) for each in sheet.columns], marks=decimal or ""))


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Bytes become text, if they are UTF-8."""
    coded = pa.types.is_dictionary(column.type)
    if (column.type.value_type if coded else column.type) not in (pa.binary(), pa.large_binary()):
        return column
    try:
        return column.cast(pa.dictionary(column.type.index_type, pa.string()) if coded else pa.string())
    except pa.ArrowInvalid:
        return column


def _parquet(path: Path) -> Sheet:
    import pyarrow.parquet as pq

    meta = pq.read_metadata(path)
    limits.check_shape(str(path), meta.num_rows, meta.num_columns)
    chunks = [meta.row_group(i).column(j) for i in range(meta.num_row_groups) for j in range(meta.num_columns)]
    stored, decoded = sum(each.total_uncompressed_size for each in chunks), 8 * sum(each.num_values for each in chunks)
    limits.check_expansion(str(path), max(stored, decoded), path.stat().st_size)
    # Text stays dictionary-encoded: a long string repeated on every row would expand beyond what the footer says.
    text = [each.path for each in meta.schema if each.physical_type == "BYTE_ARRAY"]
    with pq.ParquetFile(path, read_dictionary=text) as source:
        table = source.read()
    sheet = Sheet(str(path), [name.strip() for name in table.column_names], table.columns)
    for name, each in zip(sheet.names, table.schema, strict=True):
        own = {key.decode("latin-1").lower(): text.decode("latin-1") for key, text in (each.metadata or {}).items()}
        sheet.attributes |= {name: own} if own.keys() & {"units", "cf_role", "standard_name", "flag_meanings"} else {}
    return without_index(sheet)


def _archive(path: Path, tab: str | None, hints: set[str], decimal: str | None) -> Sheet:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        expanded = sum(member.file_size for member in archive.infolist())
    limits.check_expansion(str(path), expanded, path.stat().st_size)
    if "xl/workbook.xml" in members:
        limits.check(str(path), expanded, limits.WORKBOOK_BYTES, "bytes once expanded")
        return _workbook(path, tab, hints)
    if not all(member.endswith(".npy") for member in members):
        raise InputError(f"{path} is a zip archive but neither xlsx nor npz; unpack it, or save it as xlsx or CSV")
    limits.check_shape(str(path), 0, len(members))
    with np.load(path, allow_pickle=False) as arrays:
        return _tidied(_arrays(str(path), dict(arrays)), decimal)


def _arrays(file: str, arrays: dict[str, np.ndarray]) -> Sheet:
    """Each 1-D array or field is a named column; the columns of a 2-D array go by position."""
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).dtype.names:
        arrays = {name: only[name] for name in only.dtype.names}
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    if any(len(shape) > 2 for shape in shapes.values()) or len({shape[0] for shape in shapes.values()}) != 1:
        got = shapes.get("", shapes)
        raise InputError(f"{file} must hold arrays of shape (n,) or (n, d) with the same n, but got {got}")
    size = sum(shape[1] if len(shape) == 2 else 1 for shape in shapes.values())
    limits.check_shape(file, next(iter(shapes.values()))[0], size)
    sheet = Sheet(file, [], [])
    for name in shapes:
        array = arrays[name]
        if array.dtype.kind not in "biufmMUS":
            raise InputError(f"{file} must hold real numbers, dates or text, but got {array.dtype}")
        by_position = array.ndim == 2 or re.fullmatch(r"|arr_\d+", name) is not None
        sheet.named &= not by_position
        for column in array.T if array.ndim == 2 else [array]:
            sheet.names.append(str(len(sheet.names) + 1) if by_position else name)
            kind = {"m": "m8[us]", "M": "M8[us]"}.get(array.dtype.kind, array.dtype.newbyteorder("="))
            sheet.columns.append(pa.chunked_array([pa.array(np.array(column, dtype=kind))]))
    return sheet


def _workbook(path: Path, tab: str | None, hints: set[str]) -> Sheet:
    import openpyxl

    with path.open("rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        tabs = {each.title: each for each in book.worksheets}
        if tab is None:
            rank = {title: _promise(each, hints) for title, each in tabs.items()}
            tab = max(rank, key=rank.__getitem__)
        elif tab not in tabs:
            raise InputError(f"{path} has no sheet {tab!r}; its sheets are {list(tabs)}")
        file, rows = f"{path}:{tab}" if len(tabs) > 1 else str(path), _cells(tabs[tab])
        top = list(islice(rows, TOP))
        layout = find_layout(file, top, hints)
        cells = gather(file, enumerate(chain(top[layout.first :], rows), layout.first + 1), len(layout.names))
    return replace(as_sheet(file, layout, cells), marks=".")


def _promise(tab: Any, hints: set[str]) -> tuple[bool, bool, int]:
    top = list(islice(_cells(tab), TOP))
    has_values = any(is_value(cell) for row in top for cell in row)
    return tab.sheet_state == "visible", has_values, max((matches(row, hints) for row in top), default=0)


def _cells(tab: Any) -> Iterator[Row]:
    tab.reset_dimensions()  # the declared extent is often wrong
    for number, row in enumerate(tab.iter_rows(values_only=True), 1):
        limits.check(f"the sheet {tab.title!r}", number, 2**20, "rows")
        yield ["" if cell is None else str(cell) for cell in row]
