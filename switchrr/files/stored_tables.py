"""Formats whose columns have types: what they have in common, and those of Stata, SPSS and SAS."""

from __future__ import annotations

import functools
import io
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from switchrr.errors import DataWarning, InputError, listing, option, require, warn
from switchrr.files import archives
from switchrr.files.archives import Source, check_size

PYREADSTAT = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
SECONDS_IN_A_DAY = 86_400


class StoredTable(NamedTuple):
    """A table as it is stored, for some columns the label of each code, and their own `names`."""

    table: pd.DataFrame
    labels: dict[Any, dict[Any, str]]
    names: Mapping[Any, str | None] = {}


def read_statistical(source: Source, kind: str, encoding: str | None) -> StoredTable:
    """A Stata, SPSS or SAS file."""
    if kind == ".dta":
        _check_long_texts_of_stata(source)
        if encoding is None and (stored := _read_stata(source)) is not None:
            return stored
    pyreadstat = require("pyreadstat", "files")
    if source.path is None:
        raise InputError(f"{source.name} cannot be read from within an archive. Unpack it first.")
    read = functools.partial(getattr(pyreadstat, PYREADSTAT[kind]), str(source.path))
    if kind == ".por":
        if encoding is not None:
            raise InputError(f"A .por file states its own letters, so leave {option.encoding} out.")
        return _read_with(read, source, kind)
    try:
        return _read_with(functools.partial(read, encoding=encoding), source, kind)
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        warn_of_encoding(source)
        return _read_with(functools.partial(read, encoding="cp1252"), source, kind)


def _read_stata(source: Source) -> StoredTable | None:
    """pandas needs no extra. What it cannot read, such as an old format, pyreadstat may."""
    try:
        with pd.io.stata.StataReader(io.BytesIO(source.content)) as reader:
            table, sets = reader.read(convert_categoricals=False), reader.value_labels()
            names = reader.variable_labels()
    except Exception:
        return None
    # pandas has no public list of each column's set of labels. If this goes, it must raise.
    named = zip(table.columns, reader._lbllist, strict=True)
    return StoredTable(table, {column: sets[name] for column, name in named if name in sets}, names)


def _check_long_texts_of_stata(source: Source) -> None:
    """Stata stores a long text once, however many cells hold it. A cell takes 8 bytes."""
    start = source.content.find(b"<strls>GSO")
    longest = 0 if start < 0 else max(map(len, source.content[start:].split(b"\0")))
    if longest * start / 8 > archives.MOST_BYTES:
        options = {"chunksize": _rows_in_a_part(longest), "convert_categoricals": False}
        with pd.read_stata(io.BytesIO(source.content), **options) as parts:
            _check_texts(source, parts)


def _read_with(read: Callable[..., Any], source: Source, kind: str) -> StoredTable:
    """Measure a file, and then read it with one of pyreadstat's functions."""
    about = read(metadataonly=True)[1]
    check_size(source.name, 8 * (about.number_rows or 0) * about.number_columns)
    texts = [name for name, each in about.readstat_variable_types.items() if each == "string"]
    width = sum(about.variable_storage_width[name] for name in texts)
    is_compressed = kind == ".sas7bdat" or source.content.startswith(b"$FL3")
    if is_compressed and width and width * (about.number_rows or math.inf) > archives.MOST_BYTES:
        n_rows = _rows_in_a_part(width)
        starts = itertools.count(0, n_rows)
        parts = (read(usecols=texts, row_offset=each, row_limit=n_rows)[0] for each in starts)
        _check_texts(source, itertools.takewhile(len, parts))
    stored = _with_dates_where_possible(read)
    if kind != ".dta":
        _restore_durations(stored.table, read)
    return stored


def _rows_in_a_part(bytes_in_a_row: int) -> int:
    return max(archives.MOST_BYTES // 8 // bytes_in_a_row, 1)


def _check_texts(source: Source, parts: Iterable[pd.DataFrame]) -> None:
    """Refuse a table whose text is past the limit, with only one part in memory at a time."""
    total = 0
    for part in parts:
        texts = (values for _, values in part.items() if values.dtype.kind == "O")
        total += sum(len(each) for values in texts for each in values if isinstance(each, str))
        check_size(source.name, total)


def _restore_durations(table: pd.DataFrame, read: Callable[..., Any]) -> None:
    """pyreadstat takes a duration for a time of day, so that 25 hours would be 1."""
    times = [
        name
        for name, values in table.items()
        if values.dtype == object and pd.api.types.infer_dtype(values, skipna=True) == "time"
    ]
    stored = read(usecols=times, disable_datetime_conversion=True)[0] if times else {}
    for name, seconds in stored.items():
        if not seconds.dropna().between(0, SECONDS_IN_A_DAY, "left").all():
            table[name] = pd.to_timedelta(seconds.fillna(0), unit="s").where(seconds.notna())


def warn_of_left_out(columns: list[str]) -> None:
    """For any columns that could not be read, in a file whose others could."""
    if columns:
        warn(
            DataWarning(
                f"Left out because they could not be read: {listing(columns)}. If you need them, "
                "save them as plain numbers or text."
            )
        )


def warn_of_encoding(source: Source) -> None:
    """For text that is not in the encoding that its file states."""
    warn(
        DataWarning(
            f"{source.name} was read as Windows-1252. If its text is garbled, pass "
            f"{option.encoding}."
        )
    )


def _with_dates_where_possible(read: Callable[..., Any]) -> StoredTable:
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
        warn(
            DataWarning(
                f"A date is out of range in {listing(as_numbers)}, which is read as stored numbers."
            )
        )
    return StoredTable(table, about.variable_value_labels, about.column_names_to_labels)
