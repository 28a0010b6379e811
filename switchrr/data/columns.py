"""Columns of any dtype become numpy numbers, booleans or categoricals."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from switchrr.core.numerics.arrays import Array, any_in_row, check_risk
from switchrr.errors import InputError, listing, show, spelling, suggestion

NA_INTEGER = -(2**31)
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
# A count that was worked out from a percentage can be this far from a whole number.
_NEARLY_WHOLE = 1e-8
# From here on, floats cannot tell every whole number from the next.
LONG_INTEGER = 2**53
# From pandas 3 a shallow copy is safe from later edits to the user's frame.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Accept a pandas, polars or Arrow table, or a dict of columns. It is only ever read."""
    frame = _in_pandas(data, name)
    # R's missing integer arrives in Python, through reticulate, as the least 32-bit number.
    marked = [
        position
        for position, dtype in enumerate(frame.dtypes)
        if dtype.kind == "i" and NA_INTEGER in frame.iloc[:, position].array
    ]
    frame = frame.copy(deep=False) if marked else frame
    for position in marked:
        values = frame.iloc[:, position].astype("Int64")
        frame.isetitem(position, values.mask((values == NA_INTEGER).fillna(False)))
    return frame


def _in_pandas(data: Any, name: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):  # a lazy polars frame
        data = data.collect()
    if hasattr(data, "get_columns"):  # polars, without needing pyarrow
        return pd.DataFrame({each.name: _from_polars(each) for each in data.get_columns()})
    if hasattr(data, "column_names") and hasattr(data, "schema"):
        return from_arrow(data)
    if hasattr(data, "to_pandas") and isinstance(converted := data.to_pandas(), pd.DataFrame):
        return converted
    if isinstance(data, pd.Series):
        data = data.to_dict()
    if isinstance(data, Mapping):
        single = all(np.ndim(values) == 0 for values in data.values())
        try:
            return pd.DataFrame([data] if single else data)
        except ValueError as error:
            raise InputError(f"The columns of {name} do not form a table: {error}.") from None
    raise InputError(
        f"{name} must be a DataFrame or a dict of columns, not {type(data).__name__}. "
        "Read a file with srr.read_table(path)."
    )


def snapshot(data: Any) -> Any:
    """A table or a column as it is now, whatever the user does to it later."""
    return data.copy(deep=not _COPY_ON_WRITE)


def _from_polars(series: Any) -> Any:
    if hasattr(series.dtype, "categories") and str(series.dtype).startswith("Enum"):
        return pd.Categorical(series.to_list(), categories=series.dtype.categories.to_list())
    if (
        series.dtype.is_integer()
        and series.null_count()
        and has_long_integers(series.drop_nulls().to_numpy())
    ):
        return pd.array(series.to_list(), dtype=str(series.dtype))
    return series.to_numpy()


def from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table as a frame. Arrow itself would make floats of long integers with gaps."""
    frame = table.to_pandas()
    for name, values in zip(table.column_names, table.columns, strict=True):
        kind = {"int64": "Int64", "uint64": "UInt64"}.get(str(values.type))
        if (
            kind
            and values.null_count
            and name in frame
            and has_long_integers(values.drop_null().to_numpy())
        ):
            frame[name] = pd.array(values.to_pylist(), dtype=kind)
    return frame


def has_long_integers(values: Any) -> bool:
    """Whether a column holds integers, such as identifiers, that floats would merge."""
    is_boxed = values.dtype == object and types.infer_dtype(values, skipna=True) in (
        "integer",
        "integer-na",
    )
    if values.dtype.kind not in "iu" and not is_boxed:
        return False
    known = pd.Series(values).dropna()
    return bool(len(known) and max(int(known.max()), -int(known.min())) >= LONG_INTEGER)


def plain_name(name: Hashable) -> str:
    """A column's name in lower case, without spaces or punctuation."""
    return "".join(filter(str.isalnum, str(name))).lower()


def by_plain_name(frame: pd.DataFrame) -> dict[str, Hashable]:
    """The columns, each under its `plain_name`."""
    return {plain_name(name): name for name in frame.columns}


def name_meant(name: Any, columns: Collection[Any]) -> Any:
    """The one column that differs from a name in case alone, if there is none of that name."""
    if not isinstance(name, str) or name in columns:
        return name
    alike = [each for each in columns if isinstance(each, str) and each.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else name


def has_column(frame: pd.DataFrame, name: Hashable) -> bool:
    """Whether `column` would find it."""
    return name_meant(name, frame.columns) in frame.columns


def column(frame: pd.DataFrame, name: Hashable, role: str = "the formula") -> pd.Series:
    """Fetch a column and clean it."""
    return clean(raw_column(frame, name, role))


def raw_column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Fetch a column, naming the nearest one if it is not there."""
    if not isinstance(name, Hashable):
        raise InputError(f"{role} takes the name of a column. Add these values to the data first.")
    name = name_meant(name, frame.columns)
    if name not in frame.columns:
        raise InputError(
            f"The data have no column {show(name)}, which {role} asks for. "
            f"{suggestion(name, frame.columns)}"
        )
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"The data have several columns called {show(name)}. Rename or drop one.")
    return values


def clean(values: pd.Series) -> pd.Series:
    """Give a column a plain dtype. Text becomes categorical, with sorted levels."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        blank = [each for each in dtype.categories if isinstance(each, str) and not each.strip()]
        return values.cat.remove_categories(blank) if blank else values
    if dtype != np.int64 and has_long_integers(values):
        return _as_identifiers(values)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        # Narrow integers would overflow without a sound in a term such as I(age**2).
        wide = {"b": bool, "f": np.float64}.get(dtype.kind, np.int64)
        return values if dtype == wide else values.astype(wide)
    if dtype.kind in "mM":
        return values
    kind = types.infer_dtype(values) if types.is_object_dtype(dtype) else None
    if kind == "boolean" or types.is_bool_dtype(dtype):
        return _with_values(values, pd.Categorical(values.astype(object), [False, True]))
    if kind in _NUMBER_KINDS or types.is_numeric_dtype(dtype) or "decimal" in str(dtype):
        numbers = values.astype(object) if "decimal" in str(dtype) else values
        floats = np.asarray(numbers.to_numpy(na_value=np.nan), dtype=float)
        if types.is_float_dtype(dtype):  # as whole numbers, their powers could overflow
            return _with_values(values, floats)
        return whole_if_possible(_with_values(values, floats))
    codes, levels = pd.factorize(values)
    labels = list(levels)
    order = sorted(range(len(labels)), key=lambda i: (isinstance(labels[i], str), labels[i]))
    # A blank label is how a missing value is typed.
    order = [i for i in order if str(labels[i]).strip()]
    rank = np.full(len(labels) + 1, -1)
    rank[order] = np.arange(len(order))
    categories = pd.Index([labels[i] for i in order], dtype=object)
    return _with_values(values, pd.Categorical.from_codes(rank[codes], categories))


def _as_identifiers(values: pd.Series) -> pd.Series:
    """Long integers stay exact: as numbers if int64 holds them all, and else as labels."""
    codes, distinct = pd.factorize(values, sort=True)
    levels = [int(each) for each in distinct]
    if codes.min() >= 0 and max(levels[-1], -levels[0]) < 2**63:
        return _with_values(values, np.array(levels)[codes])
    return _with_values(values, pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))


def _with_values(original: pd.Series, values: Any) -> pd.Series:
    return pd.Series(values, index=original.index, name=original.name)


def whole_if_possible(values: pd.Series) -> pd.Series:
    """Turn whole floats into integers, so that a level reads 2 and not 2.0."""
    array = values.to_numpy()
    is_whole = np.all(np.abs(array) < LONG_INTEGER) and np.all(array == np.floor(array))
    return values.astype(np.int64) if is_whole else values


def is_categorical(values: pd.Series) -> bool:
    """Whether a cleaned column holds labels."""
    return isinstance(values.dtype, pd.CategoricalDtype)


def levels_of(values: pd.Series) -> tuple[Array, list[Any]]:
    """Codes (−1 where missing) and the levels in use, in sorted or category order."""
    if is_categorical(values):
        codes, levels = values.array.codes, values.array.categories.tolist()
    elif values.dtype.kind in "ib" and len(values) and 0 <= values.min() <= values.max() <= 1:
        codes, levels = values.to_numpy(np.int8), [False, True] if values.dtype == bool else [0, 1]
    else:
        codes, distinct = pd.factorize(values.to_numpy(), sort=True)
        numbers = pd.Series(distinct)
        return codes, (
            whole_if_possible(numbers) if numbers.dtype.kind == "f" else numbers
        ).tolist()
    used = np.zeros(len(levels) + 1, dtype=bool)
    used[codes] = True
    if used[:-1].all():
        return codes, levels
    renumbered = np.append(np.cumsum(used[:-1]) - 1, -1)
    return renumbered[codes], [level for level, kept in zip(levels, used, strict=False) if kept]


def numbers_in(
    values: pd.Series, rows: Any, mend: str = "Correct those cells, or leave them empty."
) -> Array:
    """Read a column that must hold finite numbers. `rows` names its rows."""
    if is_categorical(values):
        codes, levels = levels_of(values)
        parsed = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(float)
        if np.isnan(parsed).any():
            words = listing(pd.Series(levels)[np.isnan(parsed)], most=3)
            raise InputError(
                f"Column {show(values.name)} must hold numbers, but holds {words}. {mend}"
            )
        array = np.append(parsed, np.nan)[codes]
    else:
        array = values.to_numpy(dtype=float)
    refuse_infinite(values.name, array, rows)
    return array


def risks_in(values: pd.Series, rows: Any, mend: str = "Name a column of risks.") -> Array:
    """Read a column of baseline risks. One of nothing but 0 and 1 is some other variable."""
    risks = numbers_in(values, rows)
    check_risk(f"Column {show(values.name)}", risks)
    known = risks[~np.isnan(risks)]
    if len(known) and np.isin(known, [0, 1]).all():
        raise InputError(
            f"Column {show(values.name)} holds nothing but 0 and 1, so it marks a condition and "
            f"gives no risks without treatment. {mend}"
        )
    return risks


def counts_in(values: pd.Series, rows: Any, mend: str = "") -> Array:
    """Read a column that must hold whole numbers from zero up."""
    if values.dtype == np.int64 and (whole := values.to_numpy()).min(initial=0) >= 0:
        return whole.astype(float)
    array = numbers_in(values, rows)
    refuse_rows(array < 0, rows, f"Column {show(values.name)} has a negative count", array)
    refuse_rows(
        np.abs(array - np.round(array)) > _NEARLY_WHOLE,
        rows,
        f"Column {show(values.name)} must hold whole counts, but has a fraction",
        array,
        mend,
    )
    return np.round(array)


def as_missing(name: Hashable, value: Any) -> str:
    """Write the option that reads one value of one column as missing, for a message."""
    value = value.item() if isinstance(value, np.generic) else value
    is_whole = isinstance(value, float) and value.is_integer()
    return spelling().filter("missing_values", str(name), int(value) if is_whole else value)


def refuse_infinite(name: Hashable, array: Array, rows: Any) -> None:
    """Refuse infinite values in a column, or in a term of a formula."""
    mend = "Correct it, or set it to missing."
    if re.search(r"\blog(2|10)?\(", str(name)):
        mend = "That is the log of 0. If 0 is a real value, as a control's dose is, use np.log1p."
    refuse_rows(any_in_row(np.isinf(array)), rows, f"{show(name)} has an infinite value", mend=mend)


def refuse_rows(
    bad: Array, rows: Any, problem: str, values: Array | None = None, mend: str = ""
) -> None:
    """Raise an error that names the first rows where `bad` holds."""
    if bad.any():
        where = np.flatnonzero(bad)
        value = "" if values is None else f" ({values[where[0]]:g})"
        names = listing(pd.Index(rows)[where], most=3)
        raise InputError(f"{problem}{value} in row {names}. {mend or 'Correct the data.'}")


def median_of(values: pd.Series) -> float:
    """The median of a column, which pandas 2.0 cannot take if it is read-only, as polars' are."""
    return float(values.copy().median())
