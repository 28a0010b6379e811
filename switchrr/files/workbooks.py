"""From an Excel workbook to the rows of one sheet."""

from __future__ import annotations

import io
import re

import pandas as pd

from switchrr.errors import InputError, listing, require
from switchrr.files.archives import Source
from switchrr.files.layout import Row

_ENGINES = {".xlsx": "openpyxl", ".xls": "xlrd"}
_NOTES = re.compile(r"(?i)\b(notes?|read ?me|code ?book|dictionary|legend|instructions|about)\b")


def read_sheet(source: Source, kind: str, sheet: str | None) -> list[Row]:
    """The sheet that is named, or else the only one that holds a table."""
    engine = require(_ENGINES[kind], "files")
    opened = io.BytesIO(source.content)
    if kind == ".xls":  # xlrd would print its doubts among the program's own output
        opened = engine.open_workbook(file_contents=source.content, logfile=io.StringIO())
    with pd.ExcelFile(opened, _ENGINES[kind]) as book:
        sheets = pd.read_excel(book, None, header=None, dtype=object, keep_default_na=False)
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
