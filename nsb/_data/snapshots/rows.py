"""The rows of a time course, from a table or an .h5ad file: each has a time and a place."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsb._data.columns.missing import Codes, check_fills, complete_rows
from nsb._data.columns.numbers import matrix
from nsb._data.columns.options import Spelling
from nsb._data.columns.outliers import stray_values
from nsb._data.columns.roles import (
    coordinates,
    describe,
    is_running_number,
    likely_coordinates,
    refuse_unread,
    without_counters,
)
from nsb._data.files.agreement import read_alike
from nsb._data.files.ann_data import open_cells
from nsb._data.files.formats import File
from nsb._data.files.sheet import Sheet
from nsb._spelling.values import MISSING
from nsb._util.errors import InputError
from nsb._util.names import default_columns


class Rows(NamedTuple):
    sheet: Sheet
    clock: int  # the column of times
    names: tuple[str, ...]
    places: np.ndarray
    summary: list[str]


def table_rows(
    file: File,
    time: str,
    names: list[str] | None,
    first: int | None,
    spelling: Spelling,
    codes: Codes,
    header: bool | None,
) -> Rows:
    (sheet,) = read_alike([spelling.open(file, "file", [time, *(names or [])])], header)
    if not len(sheet):
        raise InputError(f"{sheet.file} has a header but no rows")
    clock = sheet.index(time, "time")
    place = coordinates(sheet, names, [clock]) if names else _likely(sheet, clock)
    if first is not None and first > len(place):
        raise InputError(f"{sheet.file} has {len(place):,} coordinates, but problem.components is {first}")
    place = place[:first]
    sheet = _complete(sheet, clock, place, codes)
    places = matrix(sheet, place)
    for column, values in zip(place, places.T, strict=True):
        check_fills([(sheet, column, values)], codes)
    found = tuple(names or (sheet.names[i] for i in place)) if sheet.named else default_columns(len(place))
    summary = describe(sheet, "snapshots", [clock, *place]) + stray_values(sheet, place, places)
    return Rows(sheet, clock, found, places, summary)


def cell_rows(
    file: File, time: str, obsm: str | None, names: list[str] | None, first: int | None, codes: Codes
) -> Rows:
    with open_cells(file, "problem.file") as cells:
        times, sheet = cells.annotations(time, "problem.time"), cells.coordinates(obsm, names, first)
        source, others = cells.entry(obsm), list(cells.obsm)
    found, place = tuple(sheet.names), list(range(1, 1 + len(sheet.names)))
    sheet = _complete(
        replace(sheet, names=times.names + sheet.names, columns=times.columns + sheet.columns), 0, place, codes
    )
    summary = describe(sheet, f"cells ({source or 'X'})", [0, *place])
    if obsm is None and others:
        summary.append(f"The coordinates are those of X; problem.obsm can choose an embedding: {', '.join(others)}.")
    return Rows(sheet, 0, found, matrix(sheet, place), summary)


def has_no_time(sheet: Sheet, clock: int, codes: Codes) -> np.ndarray:
    labels, index = sheet.labels(clock)
    words = {*MISSING, *codes.words}
    return np.array([label.lower() in words or label.removesuffix(".0") in words for label in labels], bool)[index]


def _likely(sheet: Sheet, clock: int) -> list[int]:
    place = likely_coordinates(sheet, [clock])
    refuse_unread(sheet, [clock, *place])
    if not place:
        raise InputError(f"{sheet.file} needs a time and numeric coordinates, but has the columns {sheet.names}")
    snapshot = sheet.labels(clock)[1]
    return without_counters(sheet, place, [i for i in place if is_running_number(sheet, i, snapshot)])


def _complete(sheet: Sheet, clock: int, place: list[int], codes: Codes) -> Sheet:
    sheet = sheet.without(has_no_time(sheet, clock, codes), "with no time")
    if len(sheet):
        sheet = complete_rows(sheet, codes, place, [], padded=len(place) > 1)
    if not len(sheet):
        raise InputError(f"{sheet.file} has no row with both a time in {sheet.names[clock]!r} and a position")
    return sheet
