"""Formats whose columns have types: Stata, SPSS and SAS."""

from __future__ import annotations

import contextlib
import functools
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from switchrr.errors import InputError, listing, require, warn
from switchrr.files.archives import Source, check_size

PYREADSTAT = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


class Stored(NamedTuple):
    """A table as it is stored, and for some columns the label of each code."""

    table: pd.DataFrame
    labels: dict[Any, dict[Any, str]]


def read_statistical(source: Source, kind: str, encoding: str | None) -> Stored:
    """A Stata, SPSS or SAS file."""
    if kind == ".dta" and encoding is None:
        # pandas needs no extra. What it cannot read, such as an old format, pyreadstat may.
        with (
            contextlib.suppress(Exception),
            pd.io.stata.StataReader(io.BytesIO(source.content)) as reader,
        ):
            table, sets = reader.read(convert_categoricals=False), reader.value_labels()
            named = zip(table.columns, reader._lbllist, strict=True)
            return Stored(table, {column: sets[name] for column, name in named if name in sets})
    pyreadstat = require("pyreadstat", "files")
    if source.path is None:
        raise InputError(f"{source.name} cannot be read from within an archive. Unpack it first.")
    read = functools.partial(getattr(pyreadstat, PYREADSTAT[kind]), str(source.path))
    with contextlib.suppress(UnicodeError):  # SPSS and SAS files can be compressed within
        about = read(metadataonly=True, encoding=encoding)[1]
        check_size(source.name, 8 * (about.number_rows or 0) * about.number_columns)
    if encoding is not None:
        return _with_dates_where_possible(functools.partial(read, encoding=encoding))
    try:
        return _with_dates_where_possible(read)
    except UnicodeDecodeError:
        warn_of_encoding(source)
        return _with_dates_where_possible(functools.partial(read, encoding="cp1252"))


def warn_of_encoding(source: Source) -> None:
    """For text that is not in the encoding that its file states."""
    warn(f"{source.name} was read as Windows-1252. If its text is garbled, pass encoding=.")


def _with_dates_where_possible(read: Callable[..., Any]) -> Stored:
    try:
        table, about = read()
    except UnicodeError:
        raise
    except (OverflowError, ValueError):
        (table, about), as_numbers = read(disable_datetime_conversion=True), []
        for name in table.select_dtypes("number"):
            try:
                table[name] = read(usecols=[name])[0][name]
            except (OverflowError, ValueError):
                as_numbers.append(name)
        warn(f"A date is out of range in {listing(as_numbers)}, which is read as stored numbers.")
    return Stored(table, about.variable_value_labels)
