"""Parquet files, which can hold thousands of times their own size."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from switchrr.errors import require
from switchrr.files.archives import Source, check_size
from switchrr.files.stored_tables import Stored

_ROWS_AT_ONCE = 65_536
# Texts that are stored as changes to the one before must be written out to be measured.
_ROWS_OF_CHANGES = 64


def read_parquet(source: Source) -> Stored:
    """The file is measured before it is read."""
    parquet = require("pyarrow.parquet", "files", "pyarrow")
    file, total = parquet.ParquetFile(io.BytesIO(source.content)), 0
    for size in _sizes(parquet, file, source.content):
        check_size(source.name, total := total + size)
    table = file.read().to_pandas()
    return Stored(table.reset_index(drop=not any(table.index.names)), {})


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
