"""Counts that a user gives as numbers, arrays or columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array, broadcast
from switchrr.data.columns import counts_in, refuse_rows
from switchrr.errors import InputError


def read_counts(**named: Any) -> tuple[list[Array], pd.Index]:
    """Broadcast counts to one length, and check them. Returns them and the names of their rows."""
    arrays, index = broadcast(**named)
    if arrays[0].ndim > 1 or arrays[0].size == 0:
        raise InputError(
            f"{', '.join(named)} each take a number, or a list with one for each table."
        )
    arrays = [np.atleast_1d(array) for array in arrays]
    rows = pd.RangeIndex(len(arrays[0])) if index is None else index
    for name, array in zip(named, arrays, strict=True):
        refuse_rows(np.isnan(array), rows, f"{name} is missing", mend="Drop that table.")
    mend = "Give numbers of patients, not risks."
    return [
        counts_in(pd.Series(a, name=n), rows, mend) for n, a in zip(named, arrays, strict=True)
    ], rows


def check_tables(tables: Counts, rows: Any) -> None:
    """Refuse tables that cannot be."""
    for arm, events, n in [("treated", *tables[:2]), ("control", *tables[2:])]:
        refuse_rows(events > n, rows, f"The {arm} arm has more events than patients", events)
        refuse_rows(n == 0, rows, f"The {arm} arm has no patients", mend="Drop that table.")
