"""The values of the modifiers at which θ is reported."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import group_rows
from switchrr.data.columns import as_frame, median_of, name_meant
from switchrr.data.formulas.design import Design, Factors
from switchrr.errors import InputError, show, suggestion

# A numeric modifier with more values than this is reported at its quartiles.
_MOST_VALUES = 10


def continuous_columns(design: Design) -> list[Any]:
    """The number columns that enter a design with many values."""
    # In a review of a few studies, a column that differs for most of them is continuous too.
    most = min(_MOST_VALUES, max(design.n_rows // 2, 2))
    names = [
        name
        for variable in design.factors
        if not design.is_discrete(variable, most)
        for name in variable.columns
    ]
    return [
        name
        for name in dict.fromkeys(names)
        if design.columns[name].dtype.kind in "if" and design.columns[name].nunique() > most
    ]


def modifier_grid(design: Design, at: Any = None) -> tuple[pd.DataFrame, Factors]:
    """Labels and factors for the levels that occur, continuous modifiers at their quartiles.

    `at` replaces that for some columns: a dict is crossed, and a table is taken row by row.
    """
    given = pd.DataFrame(index=range(1)) if at is None else _given_values(design, at)
    continuous = [name for name in continuous_columns(design) if name not in given]
    overridden = {*continuous, *given.columns}
    discrete = [
        variable
        for variable in design.factors
        if not overridden.intersection(variable.columns)
        and design.is_discrete(variable, _MOST_VALUES)
    ]
    covered = overridden.union(*(variable.columns for variable in discrete))
    others = [name for name in design.formula.columns if name not in covered]
    keys = [design.factors[variable].values for variable in discrete]
    keys += [pd.factorize(design.columns[name], sort=True)[0] for name in others]
    rows = group_rows(keys, design.n_rows)[1] if keys else np.zeros(1, dtype=int)
    values = pd.DataFrame(
        {name: design.columns[name].iloc[rows].array for name in design.formula.columns},
        index=range(len(rows)),
    )
    labels = pd.concat([design.labels(rows, discrete), values[others]], axis=1)
    if not overridden:
        return labels, design.take(rows)
    for name in continuous:
        quartiles = design.columns[name].quantile([0.25, 0.5, 0.75]).unique()
        given = given.merge(pd.DataFrame({name: quartiles}), how="cross")
    values = values.drop(columns=list(overridden)).merge(given, how="cross")
    return labels.merge(given, how="cross"), design.new(values)


def sweep(
    design: Design, along: Any, at: Mapping[Any, Any] | None, n_points: int
) -> tuple[Any, dict[Any, Any]]:
    """Values that run along one continuous modifier, with any others at their medians."""
    continuous = continuous_columns(design)
    along = continuous[0] if along is None else name_meant(along, continuous)
    if along not in continuous:
        raise InputError(
            f"along={show(along)} is no continuous modifier. {suggestion(along, continuous)}"
        )
    values: dict[Any, Any] = {name: median_of(design.columns[name]) for name in continuous}
    values[along] = np.linspace(design.columns[along].min(), design.columns[along].max(), n_points)
    return along, values | dict(at or {})


def _given_values(design: Design, at: Any) -> pd.DataFrame:
    columns = design.formula.columns
    if not columns:
        raise InputError("This model has one θ for everyone, so at= has nothing to set.")
    if not isinstance(at, Mapping):
        table = as_frame(at, "at")
        table = table.rename(columns={name_meant(name, table.columns): name for name in columns})
        absent = [name for name in columns if name not in table]
        if len(absent) == len(columns):
            raise InputError(f"at= needs a column {show(absent[0])}.")
        return table[[name for name in columns if name in table]].reset_index(drop=True)
    at = {name_meant(name, columns): values for name, values in at.items()}
    for name in at:
        if name not in columns:
            raise InputError(
                f"at= sets {show(name)}, which is no modifier. {suggestion(name, columns)}"
            )
    lists = [list(values) if np.ndim(values) else [values] for values in at.values()]
    return pd.MultiIndex.from_product(lists, names=list(at)).to_frame(index=False)
