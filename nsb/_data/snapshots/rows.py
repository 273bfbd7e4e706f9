"""The rows of a time course, from a table or AnnData: each has a time and a place."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nsb._data.columns.disowned import without_disowned
from nsb._data.columns.flag_signs import flag_warnings
from nsb._data.columns.missing import Codes, check_fills, complete_rows
from nsb._data.columns.numbers import finite, matrix
from nsb._data.columns.options import Spelling
from nsb._data.columns.outliers import stray_values
from nsb._data.columns.roles import Source, chosen_coordinates, metadata_warning
from nsb._data.files.agreement import read_alike
from nsb._data.files.ann_data import open_cells
from nsb._data.files.formats import File
from nsb._data.files.sheet import Sheet
from nsb._data.snapshots.free import Lacking, blanked, with_stand_ins
from nsb._spelling.values import MISSING
from nsb._util.errors import InputError
from nsb._util.names import default_columns


class Rows(NamedTuple):
    sheet: Sheet
    clock: int  # the column of times
    names: tuple[str, ...]
    places: np.ndarray
    source: Source
    remarks: list[str]
    growth: np.ndarray | None


def table_rows(
    file: File,
    time: str,
    names: list[str] | None,
    first: int | None,
    growth: str | None,
    spelling: Spelling,
    free: bool,
) -> Rows:
    named = [time, *(names or []), *([growth] if growth else [])]
    codes, (sheet,) = spelling.codes, read_alike([spelling.open(file, "file", named)], spelling.header)
    if not len(sheet):
        raise InputError(f"{sheet.file} has a header but no rows")
    clock = sheet.index(time, "time")
    rates = [sheet.index(growth, "growth")] if growth else []
    sheet = without_disowned(sheet, named)
    place = chosen_coordinates(sheet, names, [clock, *rates], clock)
    if first is not None and first > len(place):
        raise InputError(f"{sheet.file} has {len(place):,} coordinates, but problem.components is {first}")
    place = place[:first]
    sheet, lacking = _complete(sheet, clock, place, codes, free)
    places = matrix(sheet, place)
    for column, values in zip(place, places.T, strict=True):
        check_fills([(sheet, column, values)], codes)
    found = tuple(names or (sheet.names[i] for i in place)) if sheet.named else default_columns(len(place))
    remarks = stray_values(sheet, place, places) + ([] if names else metadata_warning(sheet.file, found))
    others = sheet.rest([clock, *rates, *(place if names else [])])
    remarks += flag_warnings(sheet, others, place, "every row counts as alive, and the dead belong in problem.deaths")
    source = Source.of(sheet, "snapshots", [clock, *place, *rates])
    return Rows(
        sheet, clock, found, blanked(places, sheet, clock, lacking), source, remarks, _rates(sheet, rates, codes)
    )


def cell_rows(
    file: File,
    time: str,
    obsm: Any,
    names: list[str] | None,
    first: int | None,
    growth: str | None,
    codes: Codes,
    free: bool,
) -> Rows:
    with open_cells(file, "problem.file") as cells:
        parts = [cells.annotations(time, "problem.time"), coordinates := cells.coordinates(obsm, names, first)]
        parts += [cells.annotations(growth, "problem.growth")] if growth else []
        basis, others, unused = cells.entry(obsm), list(cells.obsm), [str(name) for name in cells.obs]
    found, place = tuple(coordinates.names), list(range(1, 1 + len(coordinates.names)))
    rates = [1 + len(place)] if growth else []
    columns = [column for each in parts for column in each.columns]
    sheet = replace(coordinates, names=[name for each in parts for name in each.names], columns=columns)
    sheet, lacking = _complete(sheet, 0, place, codes, free)
    source = Source.of(sheet, f"cells ({basis or 'X'})", [0, *place, *rates])
    source.ignored.extend(name for name in unused if name not in (sheet.names[i] for i in (0, *rates)))
    hint = f"The coordinates are those of X; problem.obsm can choose an embedding: {', '.join(others)}."
    remarks = [hint] if obsm is None and others else []
    places = blanked(matrix(sheet, place), sheet, 0, lacking)
    return Rows(sheet, 0, found, places, source, remarks, _rates(sheet, rates, codes))


def _rates(sheet: Sheet, columns: list[int], codes: Codes) -> np.ndarray | None:
    if not columns:
        return None
    values = finite(sheet, columns[0])
    check_fills([(sheet, columns[0], values)], codes)
    return values


def has_no_time(sheet: Sheet, clock: int, codes: Codes) -> np.ndarray:
    labels, index = sheet.labels(clock)
    words = {*MISSING, *codes.words}
    return np.array([label.lower() in words or label.removesuffix(".0") in words for label in labels], bool)[index]


def _complete(sheet: Sheet, clock: int, place: list[int], codes: Codes, free: bool) -> tuple[Sheet, Lacking]:
    sheet, lacking = sheet.without(has_no_time(sheet, clock, codes), "with no time"), Lacking()
    if len(sheet) and free:
        sheet, lacking = with_stand_ins(sheet, clock, place, codes)
    if len(sheet):
        sheet = complete_rows(sheet, codes, place, [], padded=len(place) > 1)
    if not len(sheet):
        raise InputError(f"{sheet.file} has no row with both a time in {sheet.names[clock]!r} and a position")
    return sheet, lacking
