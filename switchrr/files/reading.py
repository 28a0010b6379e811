"""Reading a table from a file."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.columns import is_categorical, whole_if_possible
from switchrr.errors import InputError, check_choice, listing, require, show, warn
from switchrr.files.cells import MISSING, CellReader, MissingRule
from switchrr.files.delimited import read_delimited
from switchrr.files.layout import find_table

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
    missing_values: Collection[Any] | None = None,
    keep_values: Collection[str] | None = None,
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
    missing_values : list, optional
        Words, codes or value labels that mean missing, in every column. NA, N/A, NaN, NULL, NR
        and a full stop already do.
    keep_values : list of str, optional
        Those of the usual ones that are labels in this file, such as NA for North America.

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
    missing, content = MissingRule(missing_values, keep_values), file.read_bytes()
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
        stored, labelled = _guarded(_read_statistical, file, kind)
        return pd.DataFrame(
            {name: _tidied(stored[name], labelled[name], missing) for name in stored}
        )
    if kind == ".xlsx":
        rows, delimiter = _read_sheet(file, sheet), None
    else:
        rows, delimiter = read_delimited(content, encoding, delimiter)
    return CellReader(find_table(rows), delimiter, decimal, missing).table()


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


def _read_statistical(file: Path, kind: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table as it is stored, and with its value labels."""
    if kind == ".dta":
        return pd.read_stata(file, convert_categoricals=False), pd.read_stata(file)
    pyreadstat = require("pyreadstat", "files")
    stored, about = getattr(pyreadstat, _PYREADSTAT[kind])(str(file))
    return stored, pyreadstat.set_value_labels(stored, about, formats_as_category=True)


def _tidied(stored: pd.Series, labelled: pd.Series, missing: MissingRule) -> pd.Series:
    """A column by its labels if every value has one, and else as it is stored."""
    for values in (stored, labelled):
        codes, distinct = pd.factorize(values)
        usual = MISSING - {"nr"} if values is stored else set()
        stored = stored.mask(np.append(missing.marks(distinct, usual), False)[codes])
    if is_categorical(labelled):
        labelled = labelled.mask(stored.isna()).cat.remove_unused_categories()
        labels = [each for each in labelled.cat.categories if isinstance(each, str)]
        if labels and len(labels) == len(labelled.cat.categories):
            return labelled
        if labels:
            warn(
                f"Column {show(stored.name)} is read as numbers, as only some have labels "
                f"({listing(labels, 3)}). Name any that mean 'not known' in missing_values=."
            )
    if stored.dtype.kind in "if":
        return whole_if_possible(stored.astype(float))
    return stored.str.strip() if pd.api.types.infer_dtype(stored) == "string" else stored
