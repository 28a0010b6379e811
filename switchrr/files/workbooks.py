"""From an Excel workbook to the rows of one sheet."""

from __future__ import annotations

import contextlib
import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from switchrr.errors import DataWarning, InputError, listing, option, require, warn
from switchrr.files.archives import Source, check_size
from switchrr.files.layout import Row

_NOTES = re.compile(r"(?i)\b(notes?|read ?me|code ?book|dictionary|legend|instructions|about)\b")
# What a spreadsheet's author writes for a value that is missing.
_NOT_AVAILABLE = "#N/A"


class _Error(NamedTuple):
    """A cell whose formula failed."""

    text: str


def read_sheet(source: Source, kind: str, sheet: str | None) -> list[Row]:
    """The sheet that is named, or else the only one that holds a table."""
    sheets = dict(_xls_sheets(source) if kind == ".xls" else _xlsx_sheets(source))
    filled = [name for name, rows in sheets.items() if any(map(_n_filled, rows))]
    tables = [name for name in filled if sum(_n_filled(row) > 1 for row in sheets[name]) > 1]
    for candidates in (filled, tables, [name for name in tables if not _NOTES.search(name)]):
        if sheet is None and len(candidates) == 1:
            sheet = candidates[0]
    if sheet not in sheets and (filled or sheet is not None):
        raise InputError(
            f"{source.name} has the sheets {listing(filled, 20)}. Choose one with {option.sheet}."
        )
    return [] if sheet is None else _without_errors(sheets[sheet], source)


def _n_filled(row: list[Any]) -> int:
    return len(row) - row.count("")


def _without_errors(rows: list[list[Any]], source: Source) -> list[Row]:
    """Numbered rows of one width, in which an error is a missing value."""
    width, errors = max(map(len, rows), default=0), []
    check_size(source.name, 8 * width * len(rows))
    for line, row in enumerate(rows, 1):
        for position in (i for i, cell in enumerate(row) if isinstance(cell, _Error)):
            if row[position].text != _NOT_AVAILABLE:
                errors.append(f"{_letters(position)}{line} ({row[position].text})")
            row[position] = ""
        row += [""] * (width - len(row))
    if errors:
        warn(
            DataWarning(
                f"Cells that hold a spreadsheet's error were read as missing: "
                f"{listing(errors, quote=False)}. Correct their formulas, or empty them."
            )
        )
    return list(enumerate(rows, 1))


def _letters(position: int) -> str:
    """A column's name in a spreadsheet."""
    before, last = divmod(position, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _xlsx_sheets(source: Source) -> Iterator[tuple[str, list[list[Any]]]]:
    """Read with openpyxl itself, since pandas and calamine both turn an error into a blank."""
    openpyxl, n_cells = require("openpyxl", "files"), 0
    options = {"read_only": True, "data_only": True, "keep_links": False}

    def value(cell: Any) -> Any:
        if cell.value is None:
            return ""
        return _Error(cell.value) if cell.data_type == "e" else _whole(cell.value)

    with contextlib.closing(openpyxl.load_workbook(io.BytesIO(source.content), **options)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # what a file says of its size is often wrong
            rows = []
            for cells in sheet.rows:
                check_size(source.name, 8 * (n_cells := n_cells + len(cells)))
                row = list(map(value, cells))
                while row and row[-1] == "":
                    row.pop()
                rows.append(row)
            while rows and not rows[-1]:
                rows.pop()
            yield sheet.title, rows


def _xls_sheets(source: Source) -> Iterator[tuple[str, list[list[Any]]]]:
    """Read with xlrd itself, since pandas is dropping that engine."""
    xlrd = require("xlrd", "files")
    # Without a log of its own, xlrd would print its doubts among the program's output.
    book = xlrd.open_workbook(file_contents=source.content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            with contextlib.suppress(OverflowError):
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _Error(xlrd.error_text_from_code[cell.value])
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else _whole(cell.value)

    for sheet in book.sheets():
        yield sheet.name, [list(map(value, row)) for row in sheet.get_rows()]
