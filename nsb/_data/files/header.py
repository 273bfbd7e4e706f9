"""Finding the header among the top rows of text cells, whether they come from a text file or a workbook."""

import re
import unicodedata
from itertools import zip_longest
from statistics import median_high
from typing import NamedTuple

from nsb._data.files import limits
from nsb._spelling.values import MISSING, is_value
from nsb._util.errors import InputError
from nsb._util.names import fold

Row = list[str]

TOP = 200  # the header is looked for in this many rows
FORMULA = re.compile(r"'*[=+\-@\t\r]")  # what a spreadsheet would evaluate, and its escaped forms
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%$€£¥]|°.?|deg(rees?)?([_ ]?\w+)?|(1|[a-zµ]{1,3})/[a-zµ]{1,3}\d?|\w+ since .*|utc|px|pixels?"
    r"|[kcmµμun]?[mgsl]|h|hrs?|min|sec|(second|minute|hour|day|week|year|micron|meter|metre|knot)s?|kts?|mb|hpa",
    re.IGNORECASE,
)
_PURE_NUMBER = ("1", "1e-3")  # the units that the CF conventions give to a ratio


class Layout(NamedTuple):
    names: Row
    named: bool  # False if there is no header, and the names only count the columns
    first: int  # how many rows stand above the data
    notes: list[str]


def find_layout(file: str, top: list[Row], hints: set[str], row_names: bool = False) -> Layout:
    """With `row_names`, the header may lack a name for the first column, as R writes it."""
    limits.check_shape(file, 0, max(map(width, top), default=0))
    header = find_header(top, hints)
    if header is None:
        data = [i for i, row in enumerate(top) if any(map(is_value, row)) and not _is_comment(row)]
        if not data:
            cause = f"its first {TOP} rows have no header and no numbers"
            raise InputError(f"{file} holds no table: {cause}; in text, problem.separator says what parts the values")
        header = first = data[0]
        names = [str(i + 1) for i in range(max(width(top[i]) for i in data))]
    else:
        first = _end_of_header(top, header)
        names = _full_names(top, header, first)
        body = [row for row in top[first:] if width(row) and not _is_comment(row)]
        if row_names and _have_row_names(body, len(names)):
            names.insert(0, "")
    notes = [f"the text above row {header + 1} is skipped."] if any(map(width, top[:header])) else []
    if first > header + 1:
        rows = f"row {first} is" if first == header + 2 else f"rows {header + 2} to {first} are"
        notes.append(f"{rows} taken for units or more of the header.")
    return Layout(names, first > header, first, notes)


def width(row: Row) -> int:
    """The number of cells, up to the last that holds something."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


def matches(row: Row, hints: set[str]) -> int:
    """How many of the expected column names, which are already folded, this row holds."""
    return len({fold(name) for name in _names(row)} & hints)


def counts_columns(row: Row) -> bool:
    """pandas writes 0,1,2 above an array."""
    names = [cell for cell in row if cell]
    return names == [str(i) for i in range(len(names))]


def find_header(top: list[Row], hints: set[str]) -> int | None:
    """The row with the most expected names or else the last row of words before the numbers; None if numbers lead."""
    filled = [(i, row) for i, row in enumerate(top) if width(row)]
    words = {i for i, row in filled if not any(map(is_value, row)) or _is_units(row)}
    usual = median_high([width(row) for i, row in filled if i not in words] or [0])
    above: list[int] = []
    for i, row in filled:
        if all(is_value(cell) for cell in row if cell.strip()) and width(row) >= usual:
            if counts_columns(row) and not above and not row[0]:
                return i
            break
        above.append(i)
    rank = {i: (matches(top[i], hints), i in words, width(top[i])) for i in above}
    if rank and max(rank.values())[0] and max(rank.values())[1:] >= (False, usual):
        return max(rank, key=rank.__getitem__)
    # Rows of units cannot be the header where a full row of names stands over them.
    full = {i for i in words if width(top[i]) == usual and not _is_units(top[i])}
    filled = [(i, row) for i, row in filled if not (i - 1 in full and _is_units(row))]
    for (i, row), (after, _) in zip(filled, [*filled[1:], (-1, [])], strict=False):
        lone = sum(bool(cell.strip()) for cell in row) == 1 and usual > 2
        if i in above and i in words and after not in words and width(row) >= usual - 1 and not lone:
            return i
    return None


def _is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith("#")


def _is_units(row: Row) -> bool:
    """Whether a row holds mostly units, or only the dashes that stand for none."""
    cells = [cell.strip() for cell in row if cell.strip()]
    said = [cell for cell in cells if cell not in ("-", "--", *_PURE_NUMBER)]
    if not said:
        return bool(cells) and not any(map(is_value, cells))
    return not any(map(is_value, said)) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in said) > len(said)


def _end_of_header(top: list[Row], header: int) -> int:
    """The first row of data. A header goes on while its rows have words in the columns that have values below."""
    below = [row for row in top[header + 1 : header + 21] if not _is_units(row)]
    valued = [i for i, cells in enumerate(zip_longest(*below, fillvalue="")) if any(map(is_value, cells))]
    first = header + 1
    for number, row in enumerate(top[first : first + 8], first + 1):
        cells = [row[i].strip() for i in valued or range(len(row)) if i < len(row)]
        cells = [cell for cell in cells if cell.casefold() not in MISSING]
        words = [cell for cell in cells if cell not in _PURE_NUMBER]
        digits = any(re.match(r"\W*\d|#", cell) and not _UNIT.fullmatch(cell) or is_value(cell) for cell in words)
        units = _is_units(cells or row) and (not cells or len(words) * 2 >= len(cells))
        units &= any(cell.strip().casefold() not in ("n/a", "") for cell in row)  # spelt like m/s, but a gap
        if not width(row) or _is_comment(row):
            continue
        if not units and (digits or len(words) < 2 or not valued):
            break
        first = number
    return first


def _full_names(top: list[Row], header: int, first: int) -> Row:
    """Names that are blank or repeated are completed from the header's other rows, as in `nose x` and `tail x`."""
    names = _names(top[header])
    for i in [*range(header + 1, first), *range(header)[-1:]]:
        other = _names(top[i]) + [""] * len(names)
        if _is_units(other) or (i < header and width(other) != width(names)):
            continue
        repeated = {name for name in names if names.count(name) > 1} if len(set(names)) < len(names) else set()
        for j, name in enumerate(names):
            if name in repeated or (not name and i > header):
                names[j] = (f"{name} {other[j]}" if i > header else f"{other[j]} {name}").strip()
    return names


def _names(row: Row) -> Row:
    names = [unicodedata.normalize("NFC", cell).strip().strip("\ufeff") for cell in row]
    if names and len(names[0]) > 1:
        names[0] = names[0].removeprefix("#").strip()  # numpy writes its header as a comment
    return [name[1:] if name.startswith("'") and FORMULA.match(name) else name for name in names]


def _have_row_names(rows: list[Row], size: int) -> bool:
    labels = {row[0] for row in rows if row[0].isdigit() or not is_value(row[0])}
    return {width(row) for row in rows} == {size + 1} and len(labels) == len(rows)
