"""The user's table, read once for all the outcomes or subgroups of one call."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from switchrr.data.columns import clean, is_categorical, raw_column, refuse_infinite, snapshot
from switchrr.data.repeated_rows import RepeatedRows


class SharedFrame:
    """`by_position` reads it as version 0.1 did, which took a blank category for a level."""

    def __init__(self, frame: pd.DataFrame, by_position: bool = False) -> None:
        self.frame, self._by_position = frame.copy(deep=False), by_position
        self.repeats = RepeatedRows(self.frame)
        self._columns: dict[Hashable, pd.Series] = {}

    def column(self, name: Hashable, role: str) -> pd.Series:
        """A cleaned copy, with its rows numbered from 0."""
        if not isinstance(name, Hashable) or name not in self._columns:
            values = raw_column(self.frame, name, role)
            values = values if self._by_position and is_categorical(values) else clean(values)
            if values.dtype.kind == "f":
                refuse_infinite(name, values.to_numpy(), self.frame.index)
            self._columns[name] = values = snapshot(values)
            values.index = pd.RangeIndex(len(values))
        return self._columns[name]
