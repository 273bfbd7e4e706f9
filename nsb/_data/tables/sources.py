"""The files of problem=table, and the role of each of their columns."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from nsb._data.columns.disowned import without_disowned
from nsb._data.columns.missing import Codes, complete_rows
from nsb._data.columns.numbers import readable
from nsb._data.columns.options import Spelling
from nsb._data.columns.roles import coordinates, is_running_number, likely_coordinates, refuse_unread, without_counters
from nsb._data.files.agreement import read_alike
from nsb._data.files.sheet import Sheet
from nsb._util.errors import InputError
from nsb._util.names import default_columns


class Table(NamedTuple):
    """A file, and its columns that are not coordinates."""

    sheet: Sheet
    clock: int | None
    weight: int | None
    event: int | None = None
    entry: int | None = None
    origin: int | None = None  # in one table of lives, when each begins
    start_time: int | None = None
    source: int | None = None
    on_wall: int | None = None

    @property
    def taken(self) -> list[int | None]:
        return [
            self.clock,
            self.weight,
            self.event,
            self.entry,
            self.origin,
            self.start_time,
            self.source,
            self.on_wall,
        ]

    def complete(self, codes: Codes, place: list[int]) -> "Table":
        numbers = self.clock, self.weight, self.entry, self.origin, self.start_time
        others = [i for i in numbers if i is not None and codes.stated]
        if not place and not others:
            return self
        return self._replace(sheet=complete_rows(self.sheet, codes, place, others, padded=False))


def open_tables(
    files: dict[str, Any],
    spelling: Spelling,
    names: list[str] | None,
    roles: tuple[Any, ...],
    time_key: str,
    marks: dict[str, str],
) -> dict[str, Table]:
    """The deaths are opened first: their header is known by its time column, and helps to find the others.

    `marks` names the columns start_time, source and on_wall, as far as there are any.
    """
    time, weight, count, event, entry = roles
    sheets: dict[str, Sheet] = {}
    stated = [*(names or []), *(str(each) for each in roles if each is not None), *marks.values()]
    hints = list(stated)
    for what, file in files.items():
        if file is not None or what == "starts":
            sheets[what] = sheet = spelling.open(file, what, hints)
            hints += sheet.names if sheet.named else []

    tables: dict[str, Table] = {}
    for what, whole in zip(sheets, read_alike(list(sheets.values()), spelling.header), strict=True):
        sheet = without_disowned(whole, stated)
        if what != "deaths" and not len(sheet):
            raise InputError(f"{sheet.file} has no {what}: it has no rows")
        clock, scale, _, mark, late = (None if name is None else sheet.find(str(name)) for name in roles)
        if what == "deaths":
            clock = clock if time is None or clock is not None else _unnamed_clock(sheet, time, time_key)
            mark = None if event is None else sheet.index(event, "event")
            late = None if entry is None else sheet.index(str(entry), "entry")
            scale = scale if count is None else sheet.index(str(count), "count")
        elif clock is not None and sheet.names[clock] != time:
            # T may be a coordinate. It is the time t only if it is that in the deaths too.
            died = tables.get("deaths")
            clock = clock if died and died.sheet.find(sheet.names[clock]) == died.clock else None
        tables[what] = Table(sheet, clock, scale, *((mark, late) if what == "deaths" or sheet.named else ()))
        tables[what] = _marked(tables[what], what, marks)
    if weight is not None and all(each.sheet.find(str(weight)) is None for each in tables.values()):
        tables["starts"].sheet.index(str(weight), "weight")
    return {"starts": tables["starts"]} | tables


def _marked(table: Table, what: str, marks: dict[str, str]) -> Table:
    """A file that need not have one of these columns may still have it, and it is then no coordinate."""
    sheet, found = table.sheet, dict[str, Any]()
    for key, name in marks.items():
        needed = what == ("deaths" if key == "on_wall" else "starts")
        found[key] = sheet.index(name, key) if needed else sheet.find(name) if sheet.named else None
    return table._replace(**found)


def _unnamed_clock(deaths: Sheet, time: str, key: str) -> int:
    try:
        return deaths.index(time, key) if deaths.named else 0
    except InputError as error:
        raise InputError(f"{error}; set problem.{key}=none if the times of death are not known") from None


def shared_coordinates(tables: dict[str, Table], names: list[str] | None) -> tuple[list[str], dict[str, list[int]]]:
    """The coordinates' names, and their columns in each file. The first file that has names supplies them."""
    placeless = {"deaths": list[int]()} if _only_times(tables, names) else {}
    tables = {what: each for what, each in tables.items() if what not in placeless}
    if names is None:
        lead = next((each for each in tables.values() if each.sheet.named), tables["starts"])
        found = _likely(lead, list(tables.values()))
        names = [lead.sheet.names[i] for i in found] if lead.sheet.named else list(default_columns(len(found)))
    return names, {what: _coordinates(what, each, names) for what, each in tables.items()} | placeless


def with_free_columns(
    tables: dict[str, Table], names: list[str] | None
) -> tuple[dict[str, Table], list[str], dict[str, list[int]]]:
    """The tables with zeros for the coordinates that they lack, the starts' coordinates, and which each table lacks."""
    if not all(each.sheet.named for each in tables.values()):
        raise InputError("problem.free needs files whose columns have names")
    names, _ = shared_coordinates({"starts": tables["starts"]}, names)
    filled, lacking = dict(tables), {}
    for what, table in tables.items():
        sheet = table.sheet
        if 0 < len(absent := [name for name in names if sheet.find(name) is None]) < len(names):
            zeros = [pa.chunked_array([np.zeros(len(sheet))])] * len(absent)
            filled[what] = table._replace(
                sheet=replace(sheet, names=sheet.names + absent, columns=sheet.columns + zeros)
            )
            lacking[what] = [names.index(name) for name in absent]
    return filled, names, lacking


def _coordinates(what: str, table: Table, names: list[str]) -> list[int]:
    try:
        return coordinates(table.sheet, names, table.taken)
    except InputError as error:
        absent = table.sheet.named and all(table.sheet.find(name) is None for name in names)
        if what != "deaths" or table.clock is None or not absent:
            raise
        raise InputError(f"{error}; if only the times are known, take its other numeric columns out") from None


def _only_times(tables: dict[str, Table], names: list[str] | None) -> bool:
    """Whether the deaths have no column that could be a coordinate, even under another name."""
    if (deaths := tables.get("deaths")) is None or deaths.clock is None:
        return False
    sheet, starts = deaths.sheet, tables["starts"]
    if names and sheet.named and any(sheet.find(name) is not None for name in names):
        return False
    wanted = [i for i in likely_coordinates(starts.sheet, starts.taken) if not is_running_number(starts.sheet, i)]
    if sheet.named and any(sheet.find(starts.sheet.names[i]) not in (None, *deaths.taken) for i in wanted):
        return False
    if not all(is_running_number(sheet, i) for i in likely_coordinates(sheet, deaths.taken)):
        return False
    refuse_unread(sheet, deaths.taken)
    return True


def _likely(lead: Table, tables: list[Table]) -> list[int]:
    numeric: set[int | None] = set()
    for each in tables:  # a column of the starts that is all gaps is a fault, not a remark
        if len(each.sheet) or each is lead:
            own = likely_coordinates(each.sheet, each.taken)
            numeric |= set(own) if each is lead else {lead.sheet.find(each.sheet.names[i]) for i in own}
    found = sorted(i for i in numeric - set(lead.taken) if i is not None)
    refuse_unread(lead.sheet, [*lead.taken, *found])
    if not found:
        has = f"it has columns {lead.sheet.names}{lead.sheet.advice}"
        raise InputError(f"{lead.sheet.file} has no rows of numeric coordinates; {has}")
    counters = [i for i in found if is_running_number(lead.sheet, i) and _could_label(lead.sheet.names[i], tables)]
    return without_counters(lead.sheet, found, counters)


def _could_label(name: str, tables: list[Table]) -> bool:
    """Starts may stand at 1, 2, 3 along a line, but their deaths are then not at whole numbers that never repeat."""
    columns = [readable(each.sheet, i) for each in tables if (i := each.sheet.find(name)) is not None]
    return all(len(set(values.round())) == len(values) and (values.round() == values).all() for values in columns)
