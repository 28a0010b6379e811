"""The data frames in R's .rds and .rda files."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.columns import NA_INTEGER
from switchrr.errors import DataWarning, InputError, listing, option, warn
from switchrr.files.archives import Source, check_size
from switchrr.files.r_format import RObject, RReader
from switchrr.files.stored_tables import StoredTable, warn_of_encoding


def read_r(source: Source, name: str | None, encoding: str | None) -> StoredTable:
    """The data frame of an .rds file, or the only or the named one of an .rda file."""
    reader = RReader(source.content, encoding)
    whole = reader.item()
    objects = (
        zip(whole.tags, whole.value or [], strict=True) if reader.is_workspace else [(name, whole)]
    )
    frames = {key: each for key, each in objects if "data.frame" in each.get("class")}
    if not frames:
        raise InputError(f"{source.name} holds no data frame. In R, save one with saveRDS().")
    name = next(iter(frames)) if name is None and len(frames) == 1 else name
    if name not in frames:
        raise InputError(
            f"{source.name} has the data frames {listing(frames, 20)}. Choose one with "
            f"{option.sheet}."
        )
    if reader.guessed_encoding:
        warn_of_encoding(source)
    frame = frames[name]
    check_size(source.name, 8 * sum(len(each.value) for each in frame.value if _is_column(each)))
    return _stored(frame)


def _is_column(vector: RObject) -> bool:
    values = vector.value
    is_list = isinstance(values, list) and any(isinstance(each, RObject) for each in values[:1])
    return values is not None and not is_list and all(size == 1 for size in vector.get("dim")[1:])


def _stored(frame: RObject) -> StoredTable:
    """A name that occurs twice is refused only if an analysis asks for it."""
    columns, labels, left_out = [], {}, []
    row_names = frame.attributes.get("row.names", RObject())
    if isinstance(row_names.value, list):
        columns.append(pd.Series(row_names.value, dtype=object, name="rowname"))
    for name, vector in zip(map(str, frame.get("names")), frame.value, strict=True):
        if not _is_column(vector):
            left_out.append(name)
            continue
        columns.append(_column(vector).rename(name))
        if "haven_labelled" in vector.get("class") and "labels" in vector.attributes:
            codes = vector.attributes["labels"]
            labels[name] = dict(zip(_plain(codes).tolist(), codes.get("names"), strict=False))
    if left_out:
        warn(DataWarning(f"Left out for holding lists or matrices: {listing(left_out)}."))
    named = zip(map(str, frame.get("names")), frame.value, strict=True)
    names = {name: next(iter(vector.get("label")), None) for name, vector in named}
    return StoredTable(pd.concat(columns, axis=1) if columns else pd.DataFrame(), labels, names)


def _plain(vector: RObject) -> pd.Series:
    """A vector's values, whatever its class."""
    values = pd.Series(vector.expanded())
    # R's NA among doubles is a NaN on which all arithmetic would warn.
    is_missing = values == NA_INTEGER if values.dtype.kind == "i" else values.isna()
    if vector.is_logical:
        values = (values != 0).astype(object if is_missing.any() else bool)
    return values.mask(is_missing)


def _column(vector: RObject) -> pd.Series:
    classes = vector.get("class")
    if "integer64" in classes:  # whole numbers in the bits of doubles, with NA as the least
        whole = pd.Series(vector.value.view(np.int64))
        return whole.mask(whole == np.iinfo(np.int64).min)
    values = _plain(vector)
    if "factor" in classes:
        return _factor(values, vector.get("levels"), "ordered" in classes)
    if "Date" in classes:
        return pd.to_datetime(values.astype(float), unit="D", errors="coerce")
    if "POSIXct" in classes:
        times = pd.to_datetime(values.astype(float), unit="s", errors="coerce", utc=True)
        return times.dt.tz_convert(next(iter(vector.get("tzone")), "") or "UTC")
    # haven keeps the codes that SPSS marks as missing.
    if len(span := vector.get("na_range")):
        values = values.mask(values.between(*span))
    return values.mask(values.isin(vector.get("na_values")))


def _factor(codes: pd.Series, levels: list[Any], is_ordered: bool) -> pd.Series:
    """A level can be NA, as addNA makes it."""
    labels = np.array([None, *levels], dtype=object)
    known = pd.Index(labels).dropna().unique().tolist()
    return pd.Series(pd.Categorical(labels[codes.fillna(0).to_numpy(int)], known, is_ordered))
