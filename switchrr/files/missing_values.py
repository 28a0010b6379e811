"""Which values of a file mean missing: the usual words, and those that the user names."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import name_meant
from switchrr.errors import InputError, option, show, suggestion

MISSING = {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", ".", "nr", "n.r.", "not reported"}
# The others are labels in a column of labels, such as + and −.
MISSING_NUMBER = MISSING | {"-", "–", "—", "--", "?", "none", "missing"}
_EMPTY_DECIMALS = re.compile(r"(?<=\d)[.,]0+$")


@dataclass(frozen=True)
class ColumnRule:
    """The values that mean missing in a column: the usual ones but `kept`, and those `added`."""

    added: set[str]
    kept: set[str]

    def keeps(self, label: str) -> bool:
        """Whether the user wants a label left as it is."""
        return _matched_as(label) in self.kept

    def marks(self, cells: Iterable[Any], usual: set[str]) -> Array:
        """Which cells are missing."""
        if not self.added and isinstance(cells, pd.Index) and cells.dtype.kind in "iuf":
            return np.asarray(cells.isna())  # the usual ones are words
        blank = {""} | self.added | (usual - self.kept)
        return np.array([_matched_as(cell) in blank for cell in cells], dtype=bool)


class MissingRule:
    """The user's `missing_values` and `keep_values`, each for all columns or for named ones."""

    def __init__(self, missing_values: Any, keep_values: Any) -> None:
        given = {"missing_values": missing_values, "keep_values": keep_values}
        self._values: dict[str, set[str] | dict[Hashable, set[str]]] = {
            argument: {name: _as_set(argument, each) for name, each in values.items()}
            if isinstance(values, Mapping)
            else _as_set(argument, values)
            for argument, values in given.items()
        }

    def of(self, column: Hashable, columns: Collection[Hashable]) -> ColumnRule:
        """The rule for one of a table's `columns`."""
        return ColumnRule(
            *(
                values
                if isinstance(values, set)
                else {
                    each
                    for name in values
                    if name_meant(name, columns) == column
                    for each in values[name]
                }
                for values in self._values.values()
            )
        )

    def check_names(self, columns: Collection[Hashable]) -> None:
        """Refuse values for a column that the table does not have."""
        for argument, values in self._values.items():
            for name in values if isinstance(values, dict) else ():
                if name_meant(name, columns) not in columns:
                    raise InputError(
                        f"The file has no column {show(name)}, which {option[argument]} names. "
                        f"{suggestion(name, columns)}"
                    )


def _as_set(argument: str, values: Any) -> set[str]:
    is_many = types.is_list_like(values) and not isinstance(values, Mapping | pd.DataFrame)
    listed = list(values) if is_many else [values]
    if isinstance(values, bool) or not all(map(types.is_scalar, listed)):
        raise InputError(
            f'{argument}= takes a list of words or numbers, such as ["U", -99], or such a list for '
            'each of some columns, as in {"died": ["U"]}.'
        )
    return {_matched_as(each) for each in listed if each is not None}


def _matched_as(cell: Any) -> str:
    """Case does not count, and −99.0 is −99."""
    return _EMPTY_DECIMALS.sub("", str(cell).strip().lower())
