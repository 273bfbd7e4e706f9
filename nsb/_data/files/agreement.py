"""The files of one problem are read alike: what one leaves open, another may settle."""

from dataclasses import replace

import numpy as np

from nsb._data.files.header import counts_columns
from nsb._data.files.sheet import Sheet
from nsb._data.files.text_rows import without_index
from nsb._spelling.values import is_value
from nsb._util.errors import InputError


def read_alike(sheets: list[Sheet], header: bool | None) -> list[Sheet]:
    """`header` says whether a first row with numbers in it names the columns. None leaves that to the files."""
    headed = [_has_header(sheet, sheets) if header is None else header for sheet in sheets]
    sheets = [_with_header(each) if on and _first_row(each) else each for each, on in zip(sheets, headed, strict=True)]
    return [replace(sheet, marks=sheet.marks or _borrowed_marks(sheet, sheets)) for sheet in sheets]


def _first_row(sheet: Sheet) -> list[str]:
    return [sheet.cell(0, i) for i in range(len(sheet.names))] if sheet.headless and len(sheet) else []


def _has_header(sheet: Sheet, sheets: list[Sheet]) -> bool:
    if not (row := _first_row(sheet)):
        return False
    others = [each for each in sheets if each is not sheet]
    numbers = {cell for cell in row if is_value(cell)}
    # Columns may be named by numbers, such as wavelengths.
    if any(each.named and numbers <= set(each.names) for each in others):
        return True
    rivals = [each for each in others if _first_row(each)]
    if not counts_columns(row):
        return False
    counted = [sheet, *(each for each in rivals if counts_columns(_first_row(each)))]
    if not any(each.marks for each in counted):  # above whole numbers, 0,1,2 may well be data
        return False
    if len(counted) <= len(rivals):
        plain = next(each for each in rivals if not counts_columns(_first_row(each)))
        raise InputError(
            f"{sheet.file}, row {sheet.row_number(0)}: {','.join(row[:5])} may be data or may number the columns, "
            f"and {plain.file} has no header; set problem.header=false if it is data, or else delete the row"
        )
    return True


def _with_header(sheet: Sheet) -> Sheet:
    sheet.notes.append(f"{sheet.file}: row {sheet.row_number(0)} is taken for the header (problem.header).")
    body = sheet.without(np.arange(len(sheet)) == 0)
    return without_index(replace(body, names=_first_row(sheet), named=True, headless=False))


def _borrowed_marks(sheet: Sheet, sheets: list[Sheet]) -> str:
    """Files with one separator come from one program. Another program's decimal comma only raises a doubt."""
    alike = {each.marks for each in sheets if sheet.separator in (None, each.separator) and each.separator} - {""}
    if alike:
        return alike.pop() if len(alike) == 1 else ".,"
    return ".," if sheet.separator != "," and any("," in each.marks for each in sheets) else ""
