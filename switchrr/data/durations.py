"""A time that is written as the difference of two dates, ``Surv(end - start, status)``."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.calendar_days import Moments, comparable
from switchrr.data.columns import is_categorical, levels_of, refuse_rows, whole_if_possible
from switchrr.data.dates import date_readings, utc_offsets
from switchrr.data.formulas.expressions import Columns
from switchrr.data.formulas.formula import Variable
from switchrr.errors import InputError, listing, show

# A term with any other word in it, such as pd.to_datetime, deals with its columns itself.
_ARITHMETIC = {"I", "np", "minimum", "maximum", "fmin", "fmax", "fillna", "abs"}
_OF_DATES = {"dt", "days"}
_IN_DIGITS = 1850_01_01, 2200_12_31
_IN_DOUBT = re.compile(r"\s*\d\d?[-./]\d\d?[-./]\d\d")
_DAY = pd.Timedelta(days=1)


def _words_in(time: Variable) -> set[str]:
    return set(re.findall(r"(?<![\w])[A-Za-z]\w*|//|%", time.code or ""))


def as_dates(
    time: Variable, source: Columns, frame: pd.DataFrame, is_literal: bool
) -> dict[Hashable, pd.Series]:
    """A time's columns of dates, however they are held, ready to be subtracted.

    `is_literal` is for a fit of an earlier format, whose durations kept their hours.
    """
    if not _words_in(time) <= _ARITHMETIC | _OF_DATES:
        return {}
    columns = {name: source[name] for name in time.columns}
    return _read_as_dates(columns, frame) if is_literal else _as_ends(columns, frame)


def _as_ends(source: Columns, frame: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """Those columns that hold dates, by one clock, and in whole days where calendar days count."""
    read, ends = _read_as_dates(source, frame), {}
    for name, values in source.items():
        if name in read:
            codes, levels = levels_of(values)
            ahead = utc_offsets([*map(str, levels), ""])[codes]
            dates = read[name].to_numpy("datetime64[us]")
            ends[name] = Moments(np.where(np.isnat(ahead), dates, dates + ahead), ahead)
        elif values.dtype.kind == "M":
            ends[name] = Moments.of(values)
    if len(ends) < 2:
        return read
    clocks = zip(ends, comparable(list(ends.values())), strict=True)
    return {name: pd.Series(each, source[name].index, name=name) for name, each in clocks}


def _read_as_dates(source: Columns, frame: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """Those columns that hold dates as text, objects or YYYYMMDD."""
    found = {name: _readings(values, frame.index) for name, values in source.items()}
    readings = {name: each for name, each in found.items() if each}
    if not readings:
        return {}
    order = _order(readings, frame)
    return {
        name: pd.Series(each[order], source[name].index, name=name)
        for name, each in readings.items()
    }


def _readings(values: pd.Series, rows: pd.Index) -> dict[str, Array]:
    """Each row's date, in each order that makes a date of every value. Empty if it holds none."""
    is_in_digits = values.dtype.kind in "if" and _IN_DIGITS[0] <= values.head(99).max()
    if not is_in_digits and not is_categorical(values):
        return {}
    codes, levels = levels_of(values)
    readings = date_readings(map(_as_text, levels))
    unread = min(map(np.isnat, readings.values()), key=np.sum)
    if (
        not len(levels)
        or np.logical_and.reduce(list(map(np.isnat, readings.values()))).mean() > 0.5
    ):
        return {}
    name = show(values.name)
    refuse_rows(
        np.append(unread, False)[codes],
        rows,
        f"{name} holds dates, but {listing(np.array(levels, object)[unread], 1)} is none, or is "
        "written unlike the others,",
        mend="Write them all as 2019-03-01.",
    )
    is_stored = [isinstance(each, datetime.date) for each in levels]
    if any(is_stored) and any(isinstance(x, str) and _IN_DOUBT.match(x) for x in levels):
        raise InputError(
            f"Some dates in {name} are stored as dates and others as text, as when a spreadsheet "
            "has swapped day and month wherever it could. Enter them again as 2019-03-01."
        )
    missing = np.datetime64("NaT", "us")
    return {
        order: np.append(dates, missing)[codes]
        for order, dates in readings.items()
        if not np.isnat(dates).any()
    }


def _as_text(level: object) -> str:
    digits = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", str(level).strip())
    if digits and _IN_DIGITS[0] <= int(digits[0]) <= _IN_DIGITS[1]:
        return "-".join(digits.groups())
    return str(level)


def _order(readings: dict[Hashable, dict[str, Array]], frame: pd.DataFrame) -> str:
    """Day first or month first: from these columns, or failing that from the table's others."""
    orders = sorted(set.intersection(*map(set, readings.values())))
    if orders and all(
        np.array_equal(each[orders[0]], each[orders[-1]], equal_nan=True)
        for each in readings.values()
    ):
        return orders[0]
    shown = {order for _, values in frame.items() if (order := _order_shown_by(values))}
    if orders and len(shown) == 1:
        return shown.pop()
    problem = "do not show whether" if orders else "disagree on whether"
    raise InputError(
        f"The dates in {listing(readings)} {problem} the day or the month comes first. Write them "
        "as 2019-03-01, or convert each as in pd.to_datetime(start, dayfirst=True)."
    )


def _order_shown_by(values: pd.Series) -> str:
    known = values.dropna()
    if not len(known) or not isinstance(known.iloc[0], str) or not _IN_DOUBT.match(known.iloc[0]):
        return ""
    n_read = {
        order: np.count_nonzero(~np.isnat(dates))
        for order, dates in date_readings(map(str, known.unique())).items()
    }
    return max(n_read, key=n_read.__getitem__) if len(set(n_read.values())) > 1 else ""


def for_arithmetic(time: Variable, columns: Columns) -> Columns:
    """Dates as numbers of days, so that ``end - start + 1`` can be computed."""
    n_dates = sum(columns[name].dtype.kind == "M" for name in time.columns)
    if n_dates < 2 or " - " not in str(time.code) or not _words_in(time) <= _ARITHMETIC:
        return columns
    return {name: in_days(_since_1970(columns[name])) for name in time.columns}


def _since_1970(values: pd.Series) -> pd.Series:
    """By the clock on the wall, so that summer time shortens no day."""
    return values.dt.tz_localize(None) - pd.Timestamp(0) if values.dtype.kind == "M" else values


def in_days(values: pd.Series) -> pd.Series:
    """A duration as a number. Any other column is returned as it is."""
    is_duration = isinstance(values, pd.Series) and values.dtype.kind == "m"
    return whole_if_possible(values / _DAY) if is_duration else values


def days_between(start: pd.Series, end: pd.Series, frame: pd.DataFrame) -> Array:
    """The days from one column of dates to another, however they are written."""
    columns = {each.name: each for each in (start, end)}
    columns |= _as_ends(columns, frame)
    for name, values in columns.items():
        if values.dtype.kind != "M":
            raise InputError(f"{show(name)} does not hold dates. Write them as 2019-03-01.")
    first, last = (
        in_days(_since_1970(columns[each.name])).to_numpy(float) for each in (start, end)
    )
    return last - first
