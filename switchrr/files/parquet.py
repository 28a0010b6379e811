"""Parquet files, which are measured before they are read."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.columns import from_arrow
from switchrr.errors import require
from switchrr.files.archives import Source, check_size
from switchrr.files.stored_tables import StoredTable, warn_of_left_out

_ROWS_AT_ONCE = 65_536
# Texts that are stored as changes to the one before must be written out to be measured.
_ROWS_OF_CHANGES = 64
_OF_CONVERSION = (ValueError, TypeError, LookupError, OverflowError, NotImplementedError)


def read_parquet(source: Source) -> StoredTable:
    """The file's columns, after any index that has a name."""
    parquet = require("pyarrow.parquet", "files", "pyarrow")
    file, total = parquet.ParquetFile(io.BytesIO(source.content)), 0
    for size in _sizes(parquet, file, source.content):
        check_size(source.name, total := total + size)
    stored = file.read()
    try:
        table = from_arrow(stored)
    except _OF_CONVERSION:
        table = _column_by_column(stored.replace_schema_metadata())
    return StoredTable(_with_index_as_columns(table), {})


def _column_by_column(stored: Any) -> pd.DataFrame:
    columns, unread = [], []
    for position, name in enumerate(stored.column_names):
        try:
            columns.append(from_arrow(stored.select([position])))
        except _OF_CONVERSION:
            unread.append(name)
    warn_of_left_out(unread)
    return pd.concat(columns, axis=1)


def _with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """An index that repeats a column is dropped. One that only shares its name gets another."""
    if not any(table.index.names):
        return table.reset_index(drop=True)
    index, table = table.index.to_frame(index=False), table.reset_index(drop=True)
    shared = [name for name in index if name in table]
    index = index.drop(
        columns=[name for name in shared if index[name].astype(str).equals(table[name].astype(str))]
    )
    return pd.concat(
        [index.rename(columns={name: f"index_{name}" for name in shared}), table], axis=1
    )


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
