"""Formats whose columns have types: Stata, SPSS, SAS and Parquet."""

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
    if encoding is not None:
        return _with_dates_where_possible(functools.partial(read, encoding=encoding))
    try:
        return _with_dates_where_possible(read)
    except UnicodeDecodeError:
        warn(f"{source.name} was read as Windows-1252. If its text is garbled, pass encoding=.")
        return _with_dates_where_possible(functools.partial(read, encoding="cp1252"))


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


def read_parquet(source: Source) -> Stored:
    """A Parquet file."""
    file = require("pyarrow.parquet", "files", "pyarrow").ParquetFile(io.BytesIO(source.content))
    about = file.metadata
    stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    check_size(source.name, max(stored, 8 * about.num_rows * about.num_columns))
    table = file.read().to_pandas()
    return Stored(table.reset_index(drop=not any(table.index.names)), {})
