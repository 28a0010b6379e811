"""Reading a table from a file."""

from __future__ import annotations

import codecs
import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from switchrr.data.columns import by_plain_name
from switchrr.errors import InputError, in_any_case, listing, option
from switchrr.files import archives, revman, stored_tables
from switchrr.files.archives import Members, Source
from switchrr.files.cells import CellReader
from switchrr.files.delimited import read_delimited
from switchrr.files.labels import tidy_text, with_labels
from switchrr.files.layout import Row, find_table
from switchrr.files.missing_values import MissingRule
from switchrr.files.parquet import read_parquet
from switchrr.files.r_data import read_r
from switchrr.files.workbooks import read_sheet

_BY_FIRST_BYTES = {
    rb"PK\x03\x04": ".zip",
    rb"\xd0\xcf\x11\xe0": ".xls",
    rb"\$FL": ".sav",
    rb"<stata_dta>": ".dta",
    rb"HEADER RECORD\*": ".xpt",
    rb"PAR1\x15": ".parquet",
    rb"RD[XA][23]\r?\n|X\n\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n": ".rds",
    rb"\0{12}\xc2\xea\x81\x60": ".sas7bdat",
    rb"(?s).{40}ASCII SPSS PORT FILE": ".por",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|COCHRANE_REVIEW)": ".rm5",
    rb"(\xff\xfe|\xfe\xff\0)<\0\?\0x\0m": ".rm5",
}
# These have no first bytes to go by. Text is often saved under the name of any other format.
_BY_NAME = {*stored_tables.PYREADSTAT, ".rm5"}
_NOT_READ = {".ods", ".xlsb", ".numbers", ".json", ".ndjson", ".jsonl", ".pdf", ".docx", ".feather"}
_NOT_READ |= {".7z", ".tar", ".zst"}
_NOT_READ_BY_FIRST_BYTES = {
    rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[': "JSON",
    rb"(?i)\s*<(!doctype|!--|html|head|body|meta|style|table|div)|MIME-Version:": "a web page",
    rb"%PDF": "a PDF file",
    rb"\{\\rtf": "a document in rich text",
    rb"ID;P[^;\n]*(;[NEP])*\r?\n[A-Z];|TABLE\r?\n0,1\r?\n": "a SYLK or DIF sheet",
    rb"(\S+ <-\s*)?structure\(list\(": "R code",
    rb"RD[XAB]1|(RDB[23]\n)?B\n[\x02\x03]\0\0\0": "in an old or a machine's own format of R",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"ARROW1|FEA1": "a Feather file",
    rb"SQLite format": "an SQLite database",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "compressed in a way that is not read",
}
# Text under one of these names must be a plain table, or it is more likely a damaged file.
_NEVER_TEXT = {".rds", ".rda", ".rdata", ".parquet", ".zsav", ".xls", ".xlsx", ".gz", ".zip"}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing_values: Collection[Any] | Mapping[str, Any] | None = None,
    keep_values: Collection[str] | Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read a table from a file, however it was saved.

    It reads CSV and TSV, also compressed, R, Stata, and a Cochrane data package as a zip archive or
    a folder. With the ``files`` extra it reads Excel, SPSS, SAS, Parquet and RevMan 5 files.
    The encoding, delimiter, number format and header are found from the file. Where it leaves one
    in doubt, the error says which argument settles it.

    Parameters
    ----------
    path : path
    sheet : str, optional
        Which table, in a workbook, an R workspace or a zip archive that has several.
    encoding, delimiter : str, optional
    decimal : {".", ","}, optional
    missing_values : list or dict, optional
        Words, codes or value labels that mean missing. A list holds for every column, and a dict
        such as ``{"died": ["U"]}`` only for those that it names. NA, N/A, NaN, NULL, NR and a full
        stop already mean missing.
    keep_values : list or dict, optional
        Those of the usual ones that are labels in this file, such as NA for North America; and
        labels that are to stay apart from others that differ only in case.

    Returns
    -------
    DataFrame
        A number column with a few stray words keeps them and warns; no analysis will use it so.
        A file's variable labels are in ``attrs["labels"]``, where `trial` finds them.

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
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(path).__name__}.")
    for name, value in {"sheet": sheet, "encoding": encoding, "delimiter": delimiter}.items():
        if not isinstance(value, str | None):
            raise InputError(f"{option[name](value)} must be text, written in quotation marks.")
    file = Path(path).expanduser()
    if not file.exists():
        raise InputError(f"There is no file {path}. Check its name and folder.")
    if decimal is not None:
        in_any_case("decimal", decimal, [".", ","])
    reader = _Reader(sheet, encoding, delimiter, decimal, MissingRule(missing_values, keep_values))
    try:
        if not file.is_dir():
            table = reader.table(Source(file.name, file.read_bytes(), file), may_be_archive=True)
        elif (table := reader.package(archives.members_of_folder(file))) is None:
            raise InputError(
                f"{path} is a folder, and no Cochrane data package. Name a file in it."
            )
    except (InputError, ImportError, PermissionError, Warning):
        raise
    except Exception as error:  # each library has errors of its own, in its own words
        raise InputError(
            f"Cannot read {file.name}: {_cause(error, encoding)}. Save it again, or export it as "
            "CSV."
        ) from error
    reader.missing.check_names(table.columns)
    # In a Cochrane export, outcomes such as dmfs and DMFS differ in nothing but their case.
    is_export = by_plain_name(table).keys() & {"analysisnumber", "outcomenumber"}
    return table if is_export else tidy_text(table, reader.missing)


def _cause(error: Exception, encoding: str | None) -> str:
    if isinstance(error, archives.DamagedFile):
        return str(error)
    if isinstance(error, MemoryError):
        return "it is damaged, or too large for this computer's memory"
    other = (
        "is protected by a password"
        if encoding is None
        else f"is not in {option.encoding(encoding)}"
    )
    return f"it is damaged, is cut short, or {other}"


@dataclass(frozen=True)
class _Reader:
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    missing: MissingRule

    def table(self, source: Source, may_be_archive: bool = False) -> pd.DataFrame:
        source = archives.decompressed(source)
        kind = _kind_of(source)
        if kind == ".zip":
            members = archives.members_of_zip(source)
            if "xl/workbook.xml" not in members and source.suffix != ".xlsx":
                return self._from_archive(source, members if may_be_archive else {})
            kind = ".xlsx"
        if kind == ".rds":
            return with_labels(read_r(source, self.sheet, self.encoding), self.missing)
        if kind in (".xlsx", ".xls"):
            rows = read_sheet(source, kind, self.sheet)
            return CellReader(find_table(rows), None, self.decimal, self.missing).table()
        if self.sheet is not None:
            raise InputError(f"{source.name} is not a workbook, so leave {option.sheet} out.")
        if kind == ".rm5":
            return revman.read_rm5(source)
        if kind == ".parquet":
            return with_labels(read_parquet(source), self.missing)
        if kind in stored_tables.PYREADSTAT:
            stored = stored_tables.read_statistical(source, kind, self.encoding)
            return with_labels(stored, self.missing)
        rows, delimiter = read_delimited(source.content, self.encoding, self.delimiter)
        if source.suffix in _NEVER_TEXT and not _is_plain_table(rows):
            raise archives.DamagedFile(f"it does not begin as a {source.suffix} file does")
        return CellReader(find_table(rows), delimiter, self.decimal, self.missing).table()

    def package(self, members: Members) -> pd.DataFrame | None:
        return revman.read_package(members, self.table)

    def _from_archive(self, source: Source, members: Members) -> pd.DataFrame:
        if self.sheet in members:
            return replace(self, sheet=None).table(members[str(self.sheet)]())
        if len(members) == 1:
            return self.table(next(iter(members.values()))())
        if not members:
            raise InputError(f"{source.name} is empty, or one archive in another. Unpack it first.")
        if (table := self.package(members) if self.sheet is None else None) is None:
            raise InputError(
                f"{source.name} holds {listing(members, 20)}. Choose one with {option.sheet}."
            )
        return table


def _kind_of(source: Source) -> str:
    """The usual ending of the file's format; empty for text."""
    if source.suffix in _NOT_READ:
        raise InputError(
            f"Cannot read {source.suffix} files, such as {source.name}. Save it as CSV or xlsx."
        )
    kinds = (kind for start, kind in _BY_FIRST_BYTES.items() if re.match(start, source.content))
    if kind := next(kinds, ""):
        return kind
    opening = source.content[:1000].removeprefix(codecs.BOM_UTF8)
    if opening.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        opening = opening.decode("utf-16", errors="ignore").encode()
    for start, what in _NOT_READ_BY_FIRST_BYTES.items():
        if re.match(start, opening):
            raise InputError(f"Cannot read {source.name}, which is {what}. Save it as CSV or xlsx.")
    return source.suffix if source.suffix in _BY_NAME else ""


def _is_plain_table(rows: list[Row]) -> bool:
    """Whether most rows have the same number of cells, and more than one."""
    widths = Counter(len(cells) for _, cells in rows if any(cells))
    return any(
        width > 1 and n_rows > max(widths.total() / 2, 1) for width, n_rows in widths.items()
    )
