"""The order of the studies by one of their columns."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import column, levels_of
from switchrr.data.dates import date_readings
from switchrr.errors import InputError, listing, show


class Ranks(NamedTuple):
    """Each row's place among a column's values; NaN where it has none."""

    places: Array
    is_alphabetical: bool


def ranks_by(frame: pd.DataFrame, by: Hashable, role: str) -> Ranks:
    """Text that holds dates or numbers is ranked as those. Categories keep their own order."""
    values = column(frame, by, role)
    codes, levels = levels_of(values)
    places, is_alphabetical = np.arange(len(levels)), False
    has_text = any(isinstance(level, str) for level in levels)
    if has_text and not values.array.ordered:
        meant = _dates_or_numbers(list(map(str, levels)), by)
        if meant is not None:
            places = _ranks(meant)
        is_alphabetical = meant is None and levels == sorted(levels, key=str)
        if is_alphabetical:
            places = np.argsort(sorted(places, key=lambda i: _with_numbers(str(levels[i]))))
    return Ranks(np.append(places, np.nan)[codes], is_alphabetical)


def _with_numbers(text: str) -> list[Any]:
    """A key by which "Study 2" comes before "Study 10"."""
    parts = re.split(r"(\d+)", text.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _ranks(values: Any) -> Array:
    return np.unique(values, return_inverse=True)[1]


def _dates_or_numbers(texts: list[str], by: Hashable) -> Array | None:
    readings = list(date_readings(texts, needs_day=False).values())
    whole = [dates for dates in readings if not np.isnat(dates).any()]
    mend = "Write them as 2019-03-01, or convert the column with pd.to_datetime."
    if whole and not np.array_equal(_ranks(whole[0]), _ranks(whole[-1])):
        raise InputError(
            f"The dates in {show(by)}, such as {listing(texts, 2)}, do not show whether the day or "
            f"the month comes first, and that changes their order. {mend}"
        )
    if whole:
        return whole[0]
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float)
    if not np.isnan(numbers).any():
        return numbers
    unread = min((np.isnat(dates) for dates in readings), key=np.sum)
    # Years alone, beside such as "2001a", do sort alphabetically.
    if (~unread & np.isnan(numbers)).any():
        odd = listing(np.array(texts)[unread], 3)
        raise InputError(f"{show(by)} holds dates, but also {odd}, unlike the others. {mend}")
    return None
