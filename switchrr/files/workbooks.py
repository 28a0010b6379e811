"""From an Excel workbook to the rows of one sheet."""

from __future__ import annotations

import contextlib
import io
import re
from typing import Any

import pandas as pd

from switchrr.errors import InputError, listing, require
from switchrr.files.archives import Source
from switchrr.files.layout import Row

_NOTES = re.compile(r"(?i)\b(notes?|read ?me|code ?book|dictionary|legend|instructions|about)\b")


def read_sheet(source: Source, kind: str, sheet: str | None) -> list[Row]:
    """The sheet that is named, or else the only one that holds a table."""
    sheets = _xls_sheets(source.content) if kind == ".xls" else _xlsx_sheets(source.content)
    filled = {name: cells.where(cells.notna(), "") for name, cells in sheets.items() if len(cells)}
    tables = [name for name, cells in filled.items() if _is_table(cells)]
    for candidates in (list(filled), tables, [name for name in tables if not _NOTES.search(name)]):
        if sheet is None and len(candidates) == 1:
            sheet = candidates[0]
    if sheet not in sheets and (filled or sheet is not None):
        raise InputError(
            f"{source.name} has the sheets {listing(filled, 20)}. Choose one with sheet=."
        )
    return list(enumerate(filled[sheet].to_numpy().tolist(), start=1)) if sheet in filled else []


def _is_table(cells: pd.DataFrame) -> bool:
    return bool(((cells != "").sum(axis=1) > 1).sum() > 1)


def _xlsx_sheets(content: bytes) -> dict[str, pd.DataFrame]:
    require("openpyxl", "files")
    with pd.ExcelFile(io.BytesIO(content), "openpyxl") as book:
        return pd.read_excel(book, None, header=None, dtype=object, keep_default_na=False)


def _xls_sheets(content: bytes) -> dict[str, pd.DataFrame]:
    """Read with xlrd itself, since pandas is dropping that engine."""
    xlrd = require("xlrd", "files")
    # Without a log of its own, xlrd would print its doubts among the program's output.
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            with contextlib.suppress(OverflowError):
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_NUMBER and float(cell.value).is_integer():
            return int(cell.value)
        return "" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    return {
        sheet.name: pd.DataFrame([list(map(value, row)) for row in sheet.get_rows()], dtype=object)
        for sheet in book.sheets()
    }
