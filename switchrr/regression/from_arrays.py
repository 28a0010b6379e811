"""Arrays become a table with formulas, so that both ways in share all the rest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchrr.errors import InputError


def arrays_as_table(
    endog: Any, exog: Any, modifiers: Any, vectors: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, str], dict[str, Any]]:
    """Returns the table, the two formulas, and the column name of each vector given."""
    given = {"endog": endog, "exog": exog, "modifiers": modifiers, **vectors}
    given = {argument: values for argument, values in given.items() if values is not None}
    index = _shared_index(given)
    columns: dict[str, pd.Series] = {}

    def add(argument: str, prefix: str, numbered: bool) -> list[str]:
        values = given[argument]
        table = pd.DataFrame(values).reset_index(drop=True)
        names = []
        for i, (label, column) in enumerate(table.items(), start=1):
            name = label if isinstance(label, str) else prefix + str(i) * (numbered or i > 1)
            while name in columns and not (numbered and columns[name].equals(column)):
                name += "_"
            columns[name] = column
            names.append(name)
        return names

    def right_side(argument: str, prefix: str) -> str:
        if argument not in given:
            return "1"
        return " + ".join(["0", *(f"Q({name!r})" for name in add(argument, prefix, True))])

    left = " + ".join(f"Q({name!r})" for name in add("endog", "y", False))
    formulas = {
        "formula": f"{left} ~ {right_side('exog', 'x')}",
        "modifiers": right_side("modifiers", "v"),
    }
    roles = {
        argument: add(argument, argument, False)[0] for argument in vectors if argument in given
    }
    return pd.DataFrame(columns).set_axis(index), formulas, {"treatment": None} | roles


def _shared_index(given: Mapping[str, Any]) -> pd.Index:
    lengths = {argument: np.shape(values)[:1] for argument, values in given.items()}
    if len(set(lengths.values())) > 1 or () in lengths.values():
        found = ", ".join(f"{name} {size[0] if size else 'none'}" for name, size in lengths.items())
        raise InputError(
            f"The arrays must have one row for each patient, but have: {found}. "
            "To name columns instead, use srr.glm."
        )
    indexes = [each.index for each in given.values() if isinstance(each, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The arrays have different indexes. Align them, or pass .to_numpy().")
    return indexes[0] if indexes else pd.RangeIndex(lengths["endog"][0])
