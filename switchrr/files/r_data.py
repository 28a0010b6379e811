"""The data frames in R's .rds and .rda files."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import NA_INTEGER
from switchrr.errors import DataWarning, InputError, listing, option, show, warn
from switchrr.files.archives import DamagedFile, Source, check_size
from switchrr.files.r_format import RObject, RReader, Sequence
from switchrr.files.stored_tables import (
    SECONDS_IN_A_DAY,
    StoredTable,
    warn_of_encoding,
    warn_of_left_out,
)

# The seconds from 1970 to the start of the year 1, and to the end of 9999.
_CALENDAR = -62_135_596_800, 253_402_300_800


def read_r(source: Source, name: str | None, encoding: str | None) -> StoredTable:
    """The data frame of an .rds file, or the only or the named one of an .rda file."""
    reader = RReader(source, encoding)
    whole = reader.read()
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
    vectors = list(zip(map(str, frame.get("names")), frame.value, strict=True))
    row_names = frame.attributes.get("row.names", RObject([]))
    n_rows = _n_rows(row_names) if "row.names" in frame.attributes else None
    if _are_names(row_names):
        vectors.insert(0, ("rowname", row_names))
    columns = [(name, vector) for name, vector in vectors if _is_column(vector)]
    if len({len(vector.value) for _, vector in columns} | ({n_rows} - {None})) > 1:
        raise DamagedFile("it is damaged, as its columns do not all have the table's length")
    check_size(source.name, sum(vector.n_bytes for _, vector in columns))
    others = [(name, each.value is None) for name, each in vectors if not _is_column(each)]
    if lists := [name for name, is_unknown in others if not is_unknown]:
        warn(DataWarning(f"Left out for holding lists or matrices: {listing(lists)}."))
    return _stored(columns, [name for name, is_unknown in others if is_unknown])


def _n_rows(row_names: RObject) -> int:
    """Rows that are only numbered are stored as NA and their count."""
    names = row_names.value
    is_count = isinstance(names, np.ndarray) and len(names) == 2
    is_count = is_count and (names[0] == NA_INTEGER or np.isnan(names[0]))
    return abs(int(names[1])) if is_count else len(names)


def _are_names(row_names: RObject) -> bool:
    """Whether they are text. Numbers only say which rows of some earlier table these were."""
    names = row_names.value
    return (
        names.scipen is not None
        if isinstance(names, Sequence)
        else isinstance(names, list) and bool(names)
    )


def _is_column(vector: RObject) -> bool:
    values = vector.value
    is_list = isinstance(values, list) and any(isinstance(each, RObject) for each in values[:1])
    return values is not None and not is_list and all(size == 1 for size in vector.get("dim")[1:])


def _stored(vectors: list[tuple[str, RObject]], unread: list[str]) -> StoredTable:
    """A name that occurs twice is refused only if an analysis asks for it."""
    columns, labels, names = [], {}, {}
    for name, vector in vectors:
        try:
            values = _column(name, vector)
            if "haven_labelled" in vector.get("class") and "labels" in vector.attributes:
                codes = vector.attributes["labels"]
                labels[name] = dict(zip(_plain(codes).tolist(), codes.get("names"), strict=False))
            names[name] = next(iter(vector.get("label")), None)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError):  # its class does not fit its values
            unread.append(name)
        else:
            columns.append(values.rename(name))
    warn_of_left_out(unread)
    return StoredTable(pd.concat(columns, axis=1) if columns else pd.DataFrame(), labels, names)


def _plain(vector: RObject) -> pd.Series:
    """A vector's values, whatever its class."""
    values = pd.Series(vector.expanded())
    # R's NA among doubles is a NaN on which all arithmetic would warn.
    is_missing = values == NA_INTEGER if values.dtype.kind == "i" else values.isna()
    if vector.is_logical:
        values = (values != 0).astype(object if is_missing.any() else bool)
    return values.mask(is_missing)


def _column(name: str, vector: RObject) -> pd.Series:
    classes = vector.get("class")
    if "integer64" in classes:  # whole numbers in the bits of doubles, with NA as the least
        whole = vector.expanded().view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    values = _plain(vector)
    if "factor" in classes:
        return _factor(values, vector.get("levels"), "ordered" in classes)
    if "Date" in classes:
        return _moments(name, values.to_numpy(float), SECONDS_IN_A_DAY)
    if "POSIXct" in classes:
        moments = _moments(name, values.to_numpy(float), 1).dt.tz_localize("UTC")
        return _in_zone(name, moments, next(iter(vector.get("tzone")), ""))
    # haven keeps the codes that SPSS marks as missing.
    if len(span := vector.get("na_range")):
        values = values.mask(values.between(*span))
    return values.mask(values.isin(vector.get("na_values")))


def _factor(codes: pd.Series, levels: list[Any], is_ordered: bool) -> pd.Series:
    """A level can be NA, as addNA makes it."""
    if ((codes < 1) | (codes > len(levels))).any():
        raise ValueError("a code has no level")
    labels = np.array([None, *levels], dtype=object)
    known = pd.Index(labels).dropna().unique().tolist()
    return pd.Series(pd.Categorical(labels[codes.fillna(0).to_numpy(int)], known, is_ordered))


def _moments(name: str, since_1970: Array, seconds_in_unit: int) -> pd.Series:
    """By numpy, since pandas 2 loses dates past 2262, and can overflow on a missing one."""
    first, last = (each / seconds_in_unit for each in _CALENDAR)
    is_date = (since_1970 >= first) & (since_1970 < last)
    if n_lost := np.count_nonzero(~is_date & ~np.isnan(since_1970)):
        warn(
            DataWarning(
                f"In the column {show(name)}, dates that are infinite, or outside the years 1 to "
                f"9999, were read as missing. There {'is' if n_lost == 1 else 'are'} {n_lost:,}."
            )
        )
    whole, fraction = np.divmod(np.where(is_date, since_1970, 0) * seconds_in_unit, 1)
    microseconds = 10**6 * whole.astype(np.int64) + np.round(1e6 * fraction).astype(np.int64)
    moments = microseconds.view("datetime64[us]")
    moments[~is_date] = np.datetime64("NaT", "us")
    return pd.Series(moments)


def _in_zone(name: str, moments: pd.Series, zone: str | None) -> pd.Series:
    """R names no zone for times in the writer's own, so those stay in UTC."""
    try:
        return moments.dt.tz_convert(zone) if zone else moments
    except (LookupError, ValueError, OSError):
        warn(
            DataWarning(
                f"The column {show(name)} names {show(zone)}, which is not a known time zone. Its "
                "times are given in UTC."
            )
        )
        return moments
