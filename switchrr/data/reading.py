"""Reading a table from a file."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from switchrr.data.cells import CellReader
from switchrr.data.columns import is_categorical, whole_if_possible
from switchrr.data.delimited import read_delimited
from switchrr.data.layout import find_table
from switchrr.errors import InputError, check_choice, listing, require

_BY_FIRST_BYTES = {
    b"PK\x03\x04": ".xlsx",
    b"\xd0\xcf\x11\xe0": ".xls",
    b"$FL": ".sav",
    b"<stata_dta>": ".dta",
    b"HEADER RECORD*": ".xpt",
}
_PYREADSTAT = {
    ".sav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_NOT_READ = {".xls", ".ods", ".rds", ".rdata", ".rda", ".parquet", ".json", ".pdf", ".gz", ".zip"}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing_values: Collection[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, SPSS or SAS file, however it was saved.

    The encoding, delimiter, number format and header row are found from the file. Where it
    leaves one in doubt, the error says which argument settles it. Excel, SPSS and SAS files need
    the ``files`` extra.

    Parameters
    ----------
    path : path
    sheet : str, optional
        The sheet of a workbook that has several.
    encoding, delimiter : str, optional
    decimal : {".", ","}, optional
    missing_values : list of str, optional
        The texts that mean missing, in place of NA, N/A, NaN, NULL, NR and a full stop.

    Returns
    -------
    DataFrame
        A number column with a few stray words keeps them and warns; no analysis will use it so.

    Examples
    --------
    >>> lines = ["Our trial", "arm;dose;n", "drug;2,5;1 200", "placebo;NR;1 180"]
    >>> with open("trial.csv", "w") as file:
    ...     print(*lines, sep="\\n", file=file)
    >>> srr.read_table("trial.csv")
           arm  dose     n
    0     drug   2.5  1200
    1  placebo   NaN  1180
    """
    file = Path(path).expanduser()
    if not file.is_file() and not file.is_fifo():
        raise InputError(f"There is no file {path}. Check its name and folder.")
    if decimal is not None:
        check_choice("decimal", decimal, [".", ","])
    content = file.read_bytes()
    kind = next(
        (kind for start, kind in _BY_FIRST_BYTES.items() if content.startswith(start)), None
    )
    suffix = file.suffix.lower()
    # Text is often saved under a spreadsheet's name, and a zip archive is not always a workbook.
    if (kind is None and suffix not in (".xls", ".xlsx")) or suffix in (".zip", ".ods"):
        kind = suffix
    if kind in _NOT_READ:
        raise InputError(f"Cannot read {kind} files, such as {file.name}. Save it as CSV or xlsx.")
    if sheet is not None and kind != ".xlsx":
        raise InputError(f"{file.name} is not a workbook, so leave sheet= out.")
    if kind == ".dta" or kind in _PYREADSTAT:
        return _tidied(_guarded(_read_statistical, file, kind))
    if kind == ".xlsx":
        rows, delimiter = _read_sheet(file, sheet), None
    else:
        rows, delimiter = read_delimited(content, encoding, delimiter)
    return CellReader(find_table(rows), delimiter, decimal, missing_values).table()


def _guarded(reader: Any, file: Path, *arguments: Any, **options: Any) -> Any:
    try:
        return reader(file, *arguments, **options)
    except ImportError:
        raise
    except Exception as error:  # each reader has errors of its own
        cause = "it is cut short" if isinstance(error, zipfile.BadZipFile) else str(error).strip()
        raise InputError(
            f"Cannot read {file.name}: {cause.splitlines()[0] if cause else 'it is damaged'}. "
            "Save it again, or export it as CSV."
        ) from error


def _read_sheet(file: Path, sheet: str | None) -> list[tuple[int, list[Any]]]:
    require("openpyxl", "files")
    options = {"header": None, "dtype": object, "keep_default_na": False, "engine": "openpyxl"}
    sheets = _guarded(pd.read_excel, file, sheet_name=None, **options)
    filled = {name: cells for name, cells in sheets.items() if len(cells)}
    if sheet is None and len(filled) <= 1:
        sheet = next(iter(filled or sheets))
    if sheet not in sheets:
        raise InputError(
            f"{file.name} has the sheets {listing(filled, 20)}. Choose one with sheet=."
        )
    cells = sheets[sheet]
    return list(enumerate(cells.where(cells.notna(), "").to_numpy().tolist(), start=1))


def _read_statistical(file: Path, kind: str) -> pd.DataFrame:
    """Values come back as their labels, where they have any."""
    if kind == ".dta":
        return pd.read_stata(file)
    reader = getattr(require("pyreadstat", "files"), _PYREADSTAT[kind])
    labelled = {"apply_value_formats": True} if kind in (".sav", ".por") else {}
    return reader(str(file), **labelled)[0]


def _tidied(table: pd.DataFrame) -> pd.DataFrame:
    """Undo what these formats do to a column: padded text, and whole numbers as floats."""
    for name, values in table.items():
        # A label for a missing code alone does not make a number column categorical.
        if is_categorical(values) and not any(
            isinstance(each, str) for each in values.dropna().unique()
        ):
            values = values.astype(float)
        if values.dtype.kind in "if":
            table[name] = whole_if_possible(values.astype(float))
        elif pd.api.types.infer_dtype(values) == "string":
            table[name] = values.str.strip().mask(values.str.strip() == "")
    return table
