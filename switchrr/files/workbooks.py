"""From an Excel workbook to the rows of one sheet."""

from __future__ import annotations

import contextlib
import datetime
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from switchrr.data.columns import LONG_INTEGER
from switchrr.errors import DataWarning, InputError, listing, option, require, warn
from switchrr.files.archives import Source, check_size, members_of_zip
from switchrr.files.layout import Row

_NOTES = re.compile(r"(?i)\b(notes?|read ?me|code ?book|dictionary|legend|instructions|about)\b")
# What a spreadsheet's author writes for a value that is missing.
_NOT_AVAILABLE = "#N/A"


# A formula's cell: its attributes, and the result that was stored with it, if any.
_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^>]*)>\s*<(?:\w+:)?f(?:[^>]*/>|[^<]*</[^>]*>)\s*(<(?:\w+:)?v\b[^>]*>([^<]*))?"
)
# How Excel writes a control character, such as the carriage return _x000D_.
_ESCAPED = re.compile(r"_x(00[01][0-9A-Fa-f])_")
_ELAPSED_TIME = re.compile(r"(?i)\[(h+|m+|s+)\]")


class _Error(NamedTuple):
    """A cell whose formula failed. One without `text` has a formula that was never worked out."""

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
    width, errors, formulas = max(map(len, rows), default=0), [], []
    # A workbook stores a text once, however many cells hold it.
    n_letters = sum(len(cell) for row in rows for cell in row if isinstance(cell, str))
    check_size(source.name, 8 * width * len(rows) + n_letters)
    for line, row in enumerate(rows, 1):
        for position in (i for i, cell in enumerate(row) if isinstance(cell, _Error)):
            if not row[position].text:
                formulas.append(f"{_letters(position)}{line}")
            elif row[position].text != _NOT_AVAILABLE:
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
    if formulas:
        warn(
            DataWarning(
                "Formulas whose results are not stored in the file were read as missing: "
                f"{listing(formulas, quote=False)}. Open the file in a spreadsheet program, have "
                "it recalculate, and save it."
            )
        )
    return list(enumerate(rows, 1))


def _letters(position: int) -> str:
    """A column's name in a spreadsheet."""
    before, last = divmod(position, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)


def _whole(value: Any) -> Any:
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < LONG_INTEGER
    return int(value) if is_whole else value


def _xlsx_sheets(source: Source) -> Iterator[tuple[str, list[list[Any]]]]:
    """Read with openpyxl itself, since pandas and calamine both turn an error into a blank."""
    unescaped = functools.cache(functools.partial(_ESCAPED.sub, lambda x: chr(int(x[1], 16))))

    def value(cell: Any) -> Any:
        if (content := cell.value) is None:
            return ""
        if cell.data_type == "e":
            return _Error(content)
        return unescaped(content) if isinstance(content, str) else _whole(content)

    sheets = dict(_xlsx_cells(source, value, data_only=True))
    if (placeholder := _in_place_of_results(source)) is not None:
        for name, rows in _xlsx_cells(source, lambda cell: cell.data_type == "f", data_only=False):
            for row, are_formulas in zip(sheets[name], rows, strict=True):
                for position in itertools.compress(range(len(row)), are_formulas):
                    row[position] = _Error("") if row[position] == placeholder else row[position]
    for name, rows in sheets.items():
        for row in rows:
            while row and row[-1] == "":
                row.pop()
        while rows and not rows[-1]:
            rows.pop()
        yield name, rows


def _xlsx_cells(
    source: Source, read: Callable[[Any], Any], data_only: bool
) -> Iterator[tuple[str, list[list[Any]]]]:
    """Each sheet's name, and what `read` makes of each of its cells."""
    openpyxl, n_cells = require("openpyxl", "files"), 0
    options = {"read_only": True, "data_only": data_only, "keep_links": False}
    with contextlib.closing(openpyxl.load_workbook(io.BytesIO(source.content), **options)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # what a file says of its size is often wrong
            rows = []
            for cells in sheet.rows:
                check_size(source.name, 8 * (n_cells := n_cells + max(len(cells), 8)))
                rows.append(list(map(read, cells)))
            yield sheet.title, rows


def _in_place_of_results(source: Source) -> str | int | None:
    """What formulas hold if the file's writer did not work them out: a blank, or 0. Else None."""
    members = members_of_zip(source)
    pages = (read().content for name, read in members.items() if name.startswith("xl/worksheets/"))
    with_formulas = (page for page in pages if b"</f>" in page or b":f>" in page)
    formulas = [each for page in with_formulas for each in _FORMULA.findall(page)]
    # A result that is stored, and is empty text, is a real blank.
    if any(not (result or (stored and b'"str"' in cell)) for cell, stored, result in formulas):
        return ""
    are_zeros = {result for _, _, result in formulas} == {b"0"}
    return (
        0 if are_zeros and b'fullCalcOnLoad="1"' in members["xl/workbook.xml"]().content else None
    )


def _xls_sheets(source: Source) -> Iterator[tuple[str, list[list[Any]]]]:
    """Read with xlrd itself, since pandas is dropping that engine."""
    xlrd = require("xlrd", "files")
    # Without a log of its own, xlrd would print its doubts among the program's output.
    book = xlrd.open_workbook(
        file_contents=source.content, logfile=io.StringIO(), formatting_info=True
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            style = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            with contextlib.suppress(OverflowError):
                if _ELAPSED_TIME.search(style):
                    return datetime.timedelta(days=cell.value)
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _Error(xlrd.error_text_from_code[cell.value])
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else _whole(cell.value)

    for sheet in book.sheets():
        yield sheet.name, [list(map(value, row)) for row in sheet.get_rows()]
