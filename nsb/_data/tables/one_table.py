"""One table with a row for each life: where it starts, when it ends, and whether that is a death."""

from typing import Any

from nsb._data.columns.disowned import without_disowned
from nsb._data.columns.options import Spelling
from nsb._data.columns.roles import is_identifier
from nsb._data.files.agreement import read_alike
from nsb._data.files.formats import File
from nsb._data.tables.sources import Table, shared_coordinates
from nsb._util.errors import InputError


def open_lives(
    file: File, spelling: Spelling, names: list[str] | None, keys: dict[str, Any], origin: Any
) -> tuple[dict[str, Table], list[str], dict[str, list[int]]]:
    """The starts and the deaths, which have the same rows; the coordinates; and their columns. Deaths have no place.

    `keys` names the time, the weight, the event and the entry. The `origin` may name a column too.
    """
    named = {key: str(name) for key, name in keys.items() if name is not None}
    stated = [*(names or []), *named.values()]
    (sheet,) = read_alike([spelling.open(file, "starts", stated)], spelling.header)
    sheet = without_disowned(sheet, stated)
    if not len(sheet):
        raise InputError(f"{sheet.file} has no lives: it has no rows")
    columns = {key: sheet.index(name, key) for key, name in named.items()}
    births = sheet.find(origin) if isinstance(origin, str) else None
    lives = Table(sheet, columns["time"], columns.get("weight"), columns.get("event"), columns.get("entry"), births)
    names, places = shared_coordinates({"starts": lives}, names)
    lives = lives.complete(spelling.codes, places["starts"])
    return {"starts": lives._replace(clock=None), "deaths": lives}, names, places | {"deaths": []}


def repeated_ids(lives: Table) -> list[str]:
    """Rows that are intervals of one life would each count as a life."""
    sheet = lives.sheet
    ids = [i for i in sheet.rest(lives.taken) if is_identifier(sheet.names[i])]
    if not ids or any(len(sheet.labels(i)[0]) == len(sheet) for i in ids):
        return []
    return [
        f"Warning: {sheet.where(None, ids[0])} repeats, but each row counts as a life; "
        "if rows are intervals (start, stop] of one, use problem=tracks."
    ]
