"""Columns and labels as Python's built-in types, which every later version can unpickle."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def to_plain(value: Any, strict: bool = False) -> Any:
    """Encode a value as a scalar or a tagged tuple. Any other kind stays, unless `strict`."""

    def each(values: Any) -> list[Any]:
        return [to_plain(item, strict) for item in values]

    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if value is pd.NA or value is pd.NaT:
        return None
    if type(value) in (list, tuple):  # a namedtuple would lose its fields
        return ("list" if isinstance(value, list) else "tuple", each(value))
    if type(value) is dict:
        return ("dict", each(value), each(value.values()))
    if isinstance(value, pd.Interval):
        return ("interval", *each([value.left, value.right]), value.closed)
    if isinstance(value, pd.Series):
        return ("series", *each([value.array, value.index, value.name]))
    if isinstance(value, pd.arrays.DatetimeArray) and _has_a_name(value.tz):
        return ("zoned", to_plain(value.tz_convert(None)), str(value.tz))
    if isinstance(value, pd.Timestamp):
        return ("timestamp", value.isoformat())
    if isinstance(value, pd.RangeIndex):
        return ("range", value.start, value.stop, value.step, to_plain(value.name))
    if isinstance(value, pd.MultiIndex):
        return ("multiindex", each(value.get_level_values(i) for i in range(value.nlevels)))
    if isinstance(value, pd.Index):
        return ("index", to_plain(_values_of(value), strict), to_plain(value.name))
    if isinstance(value, pd.Categorical):
        return ("categorical", *each([value.codes, value.categories]), bool(value.ordered))
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
        array = np.asarray(value)
        if array.dtype == object:
            return ("objects", each(array))
        return ("array", array.dtype.str, array.shape, array.tobytes())
    if strict:
        raise TypeError(f"{type(value).__name__} is not plain")
    return ("other", value)


def _has_a_name(zone: Any) -> bool:
    """Whether a time zone can be had again from its text."""
    try:
        return zone is not None and bool(pd.DatetimeTZDtype(tz=str(zone)))
    except (KeyError, ValueError, OSError):
        return False


def _values_of(index: pd.Index) -> Any:
    return index.array if isinstance(index, pd.DatetimeIndex) else index.to_numpy()


def from_plain(plain: Any) -> Any:
    """Undo `to_plain`."""
    return _DECODERS[plain[0]](*plain[1:]) if isinstance(plain, tuple) else plain


def _each(items: list[Any]) -> list[Any]:
    return [from_plain(item) for item in items]


_DECODERS: dict[str, Callable[..., Any]] = {
    "list": _each,
    "tuple": lambda items: tuple(_each(items)),
    "dict": lambda keys, values: dict(zip(_each(keys), _each(values), strict=True)),
    "interval": lambda left, right, closed: pd.Interval(*_each([left, right]), closed),
    "timestamp": pd.Timestamp,
    "zoned": lambda utc, zone: pd.DatetimeIndex(from_plain(utc), tz="UTC").tz_convert(zone).array,
    "series": lambda values, index, name: pd.Series(
        from_plain(values), from_plain(index), name=from_plain(name)
    ),
    "integers": lambda floats: pd.array(from_plain(floats), dtype="Int64"),
    "text": lambda categorical: np.asarray(from_plain(categorical), dtype=object),
    "range": lambda start, stop, step, name: pd.RangeIndex(
        start, stop, step, name=from_plain(name)
    ),
    "multiindex": lambda levels: pd.MultiIndex.from_arrays(_each(levels)),
    "index": lambda values, name: pd.Index(from_plain(values), name=from_plain(name)),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(
        from_plain(codes), from_plain(levels), ordered
    ),
    "objects": lambda items: np.fromiter(_each(items), dtype=object, count=len(items)),
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "other": lambda value: value,
}
