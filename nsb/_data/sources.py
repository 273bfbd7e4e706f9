"""The files of problem=table, and the role of each of their columns."""

from typing import Any, NamedTuple

from nsb._data.agreement import read_alike
from nsb._data.columns import coordinates, is_running_number, likely_coordinates, refuse_unread, without_counters
from nsb._data.missing import Codes, complete_rows
from nsb._data.options import Spelling
from nsb._data.sheet import Sheet
from nsb._util.errors import InputError
from nsb._util.names import default_columns


class Table(NamedTuple):
    """A file, and its columns that are not coordinates."""

    sheet: Sheet
    clock: int | None
    weight: int | None

    def complete(self, codes: Codes, place: list[int]) -> "Table":
        others = [i for i in (self.clock, self.weight) if i is not None and codes.stated]
        return self._replace(sheet=complete_rows(self.sheet, codes, place, others, padded=False))


def open_tables(
    files: dict[str, Any],
    spelling: Spelling,
    time: str,
    names: list[str] | None,
    weight: Any,
    count: Any,
    header: bool | None,
) -> dict[str, Table]:
    """The deaths are opened first: their header is known by its time column, and helps to find the others."""
    sheets: dict[str, Sheet] = {}
    hints = [time, *(names or []), *(str(each) for each in (weight, count) if each is not None)]
    for what, file in files.items():
        if file is not None or what == "starts":
            sheets[what] = sheet = spelling.open(file, what, hints)
            hints += sheet.names if sheet.named else []

    tables: dict[str, Table] = {}
    for what, sheet in zip(sheets, read_alike(list(sheets.values()), header), strict=True):
        if what != "deaths" and not len(sheet):
            raise InputError(f"{sheet.file} has no {what}: it has no rows")
        clock, scale = sheet.find(time), None if weight is None else sheet.find(str(weight))
        if what == "deaths":
            clock = 0 if clock is None and not sheet.named else sheet.index(time, "time")
            scale = scale if count is None else sheet.index(str(count), "count")
        elif clock is not None and sheet.names[clock] != time:
            # T may be a coordinate. It is the time t only if it is that in the deaths too.
            died = tables.get("deaths")
            clock = clock if died and died.sheet.find(sheet.names[clock]) == died.clock else None
        tables[what] = Table(sheet, clock, scale)
    if weight is not None and all(each.sheet.find(str(weight)) is None for each in tables.values()):
        tables["starts"].sheet.index(str(weight), "weight")
    return {"starts": tables["starts"]} | tables


def shared_coordinates(tables: dict[str, Table], names: list[str] | None) -> tuple[list[str], dict[str, list[int]]]:
    """The coordinates' names, and their columns in each file. The first file that has names supplies them."""
    if names is None:
        lead = next((each for each in tables.values() if each.sheet.named), tables["starts"])
        found = _likely(lead, list(tables.values()))
        names = [lead.sheet.names[i] for i in found] if lead.sheet.named else list(default_columns(len(found)))
    return names, {what: coordinates(each.sheet, names, [each.clock, each.weight]) for what, each in tables.items()}


def _likely(lead: Table, tables: list[Table]) -> list[int]:
    numeric: set[int | None] = set()
    for each in tables:  # a column of the starts that is all gaps is a fault, not a remark
        if len(each.sheet) or each is lead:
            own = likely_coordinates(each.sheet, [each.clock, each.weight])
            numeric |= set(own) if each is lead else {lead.sheet.find(each.sheet.names[i]) for i in own}
    found = sorted(i for i in numeric - {lead.clock, lead.weight} if i is not None)
    refuse_unread(lead.sheet, [lead.clock, lead.weight, *found])
    if not found:
        raise InputError(f"{lead.sheet.file} has no rows of numeric coordinates; it has columns {lead.sheet.names}")
    counters = [i for i in found if is_running_number(lead.sheet, i) and _could_label(lead.sheet.names[i], tables)]
    return without_counters(lead.sheet, found, counters)


def _could_label(name: str, tables: list[Table]) -> bool:
    """Starts may stand at 1, 2, 3 along a line, but their deaths are then not at whole numbers that never repeat."""
    columns = [each.sheet.readable(i) for each in tables if (i := each.sheet.find(name)) is not None]
    return all(len(set(values.round())) == len(values) and (values.round() == values).all() for values in columns)
