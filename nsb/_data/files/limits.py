"""How large a file may be."""

from nsb._util.errors import InputError

ROWS = 50_000_000
COLUMNS = 4_096
VALUES = 500_000_000
BYTES = 4 * 2**30
WORKBOOK_BYTES = 512 * 2**20  # once expanded; openpyxl needs minutes for that much
LINE_BYTES = 2**20
FREE_BYTES = 256 * 2**20  # any compressed file may expand to this
RATIO = 200  # and beyond it, to this many times its size; real tables reach about 10


def check(file: str, amount: int, limit: int, unit: str) -> None:
    if amount > limit:
        raise InputError(f"{file} is too large: it reaches {amount:,} {unit}, and the limit is {limit:,}")


def check_shape(file: str, rows: int, columns: int) -> None:
    check(file, rows, ROWS, "rows")
    check(file, columns, COLUMNS, "columns")
    check(file, rows * columns, VALUES, "values")


def check_expansion(file: str, expanded: int, packed: int) -> None:
    check(file, expanded, min(BYTES, max(FREE_BYTES, RATIO * packed)), "bytes once expanded")
