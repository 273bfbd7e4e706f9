"""Writing a table too large for memory, a chunk at a time."""

import csv
import io
import os
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from nsb._data.files.header import FORMULA
from nsb._util.errors import InputError
from nsb._util.files import drafting


def write_table(chunks: Iterable[Any], path: str | os.PathLike[str]) -> int:
    """Write data frames, or dicts of 1-D arrays, as one table, and return its number of rows.

    The suffix chooses the format. The file appears whole or not at all, and a bad path is refused before the first
    chunk is asked for.
    """
    path = Path(os.path.expanduser(path))
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise InputError(f"the output file must end in one of {list(_WRITERS)}, but got {path}")
    if path.is_dir():
        raise InputError(f"the output must be a file, but {path} is a folder")
    sizes: list[int] = []
    with drafting(path) as draft, draft.open("wb") as stream:
        tables = _tables(chunks, sizes)
        if (first := next(tables, None)) is None:
            raise InputError(f"there are no rows to write to {path}")
        write(stream, first.schema, chain([first], tables))
    return sum(sizes)


def _tables(chunks: Iterable[Any], sizes: list[int]) -> Iterator[pa.Table]:
    schema = None
    for chunk in chunks:
        names = [str(name) for name in chunk]
        if len(set(names)) < len(names):
            raise InputError(f"the columns of a table must have distinct names, but got {names}")
        table = pa.table([np.asarray(chunk[name]) for name in chunk], names=names)
        schema = schema or table.schema
        sizes.append(len(table))
        yield table.cast(schema)


def _text(stream: BinaryIO, schema: pa.Schema, tables: Iterable[pa.Table], separator: str) -> None:
    from pyarrow.csv import WriteOptions, write_csv

    # A leading apostrophe makes a spreadsheet show =cost rather than evaluate it. The readers remove it again.
    names = [f"'{name}" if FORMULA.match(name) else name for name in schema.names]
    header = io.StringIO()
    quoting: Any = csv.QUOTE_MINIMAL if all(name.isidentifier() for name in names) else csv.QUOTE_ALL
    csv.writer(header, delimiter=separator, lineterminator="\n", quoting=quoting).writerow(names)
    stream.write(header.getvalue().encode())
    for table in tables:
        write_csv(table, stream, WriteOptions(include_header=False, delimiter=separator))


def _parquet(stream: BinaryIO, schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    from pyarrow.parquet import ParquetWriter

    with ParquetWriter(stream, schema) as writer:
        for table in tables:
            writer.write_table(table)


def _npz(stream: BinaryIO, schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    """An npz holds one column after another, so the chunks wait on disk beside it until all have come."""
    with tempfile.TemporaryFile(dir=Path(stream.name).parent) as spool, zipfile.ZipFile(stream, "w") as archive:
        pieces: list[list[tuple[int, int, np.dtype]]] = [[] for _ in schema]
        rows = 0
        for table in tables:
            rows += len(table)
            for column, places in zip(table.columns, pieces, strict=True):
                array = column.to_numpy().astype(str) if column.type == pa.string() else column.to_numpy()
                places.append((spool.tell(), spool.write(array.tobytes()), array.dtype))
        for field, places in zip(schema, pieces, strict=True):
            kind = np.result_type(*{own for _, _, own in places})  # for text, the widest
            with archive.open(f"{field.name}.npy", "w", force_zip64=True) as member:
                header = {"descr": kind.str, "fortran_order": False, "shape": (rows,)}
                np.lib.format.write_array_header_1_0(member, header)
                for offset, size, own in places:
                    spool.seek(offset)
                    member.write(np.frombuffer(spool.read(size), own).astype(kind).tobytes())


_WRITERS: dict[str, Any] = {
    ".csv": partial(_text, separator=","),
    ".tsv": partial(_text, separator="\t"),
    ".parquet": _parquet,
    ".npz": _npz,
}
