"""Formats whose columns have types: Stata, SPSS, SAS and Parquet."""

from __future__ import annotations

import contextlib
import functools
import io
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.errors import DataWarning, InputError, listing, option, require, warn
from switchrr.files.archives import Source, check_size

PYREADSTAT = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_ROWS_AT_ONCE = 65_536
# Texts that are stored as changes to the one before must be written out to be measured.
_ROWS_OF_CHANGES = 64


class StoredTable(NamedTuple):
    """A table as it is stored, for some columns the label of each code, and their own `names`."""

    table: pd.DataFrame
    labels: dict[Any, dict[Any, str]]
    names: Mapping[Any, str | None] = {}


def read_statistical(source: Source, kind: str, encoding: str | None) -> StoredTable:
    """A Stata, SPSS or SAS file."""
    if kind == ".dta" and encoding is None:
        # pandas needs no extra. What it cannot read, such as an old format, pyreadstat may.
        table = None
        with (
            contextlib.suppress(Exception),
            pd.io.stata.StataReader(io.BytesIO(source.content)) as reader,
        ):
            table, sets = reader.read(convert_categoricals=False), reader.value_labels()
            names = reader.variable_labels()
        if table is not None:
            # pandas has no public list of each column's set of labels. If this goes, it must raise.
            named = zip(table.columns, reader._lbllist, strict=True)
            return StoredTable(
                table, {column: sets[name] for column, name in named if name in sets}, names
            )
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


def read_parquet(source: Source) -> StoredTable:
    """The file is measured before it is read."""
    parquet = require("pyarrow.parquet", "files", "pyarrow")
    file, total = parquet.ParquetFile(io.BytesIO(source.content)), 0
    for size in _sizes(parquet, file, source.content):
        check_size(source.name, total := total + size)
    table = file.read().to_pandas()
    return StoredTable(table.reset_index(drop=not any(table.index.names)), {})


def _sizes(parquet: Any, file: Any, content: bytes) -> Iterator[int]:
    """What the values would take: first as far as the file's index tells, and then its texts."""
    about, columns = file.metadata, range(file.metadata.num_columns)
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    for i in columns:
        width, chunks = max(file.schema.column(i).length, 8), [group.column(i) for group in groups]
        yield sum(max(each.total_uncompressed_size, width * each.num_values) for each in chunks)
    for i in (i for i in columns if file.schema.column(i).physical_type == "BYTE_ARRAY"):
        path = file.schema.column(i).path
        encodings = {name for group in groups for name in group.column(i).encodings}
        if "DELTA_BYTE_ARRAY" in encodings:
            batches = file.iter_batches(_ROWS_OF_CHANGES, columns=[path])
        elif any("DICTIONARY" in name for name in encodings):
            coded = parquet.ParquetFile(io.BytesIO(content), read_dictionary=[path])
            batches = coded.iter_batches(_ROWS_AT_ONCE, columns=[path])
        else:
            continue
        yield from (_written_out(each) for batch in batches for each in batch.columns)


def _written_out(values: Any) -> int:
    """The bytes of an Arrow array, if each code were replaced by its text."""
    if values.type.num_fields:
        inner = values.values if hasattr(values, "values") else values.flatten()
        return sum(map(_written_out, inner if isinstance(inner, list) else [inner]))
    if not hasattr(values, "dictionary"):
        return int(values.nbytes)
    lengths = require("pyarrow.compute", "files", "pyarrow").binary_length(values.dictionary)
    return int(np.sum(lengths.take(values.indices).fill_null(0).to_numpy(), dtype=np.int64))
