"""What an outcome with times needs to know of a sample's other columns."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import Arms
from switchrr.data.formulas.design import Design
from switchrr.data.formulas.expressions import Columns
from switchrr.data.formulas.formula import Variable
from switchrr.errors import show

_SINGLE_PRECISION = 1e-7


def censoring_groups(
    arm: Array, arms: Arms, modifiers: Design
) -> tuple[Array, Callable[[int], str]]:
    """Each row's group, and words for a group: its arm, and its level of any sole modifier."""
    factors, n_arms = list(modifiers.factors.values()), len(arms.levels)
    has_levels = len(factors) == 1 and factors[0].levels is not None
    group = arm + n_arms * factors[0].values.astype(np.intp) if has_levels else arm

    def describe(each: int) -> str:
        text = f"in the arm {arms.column} = {show(arms.levels[each % n_arms])}"
        if has_levels:
            ((name, values),) = modifiers.labels(np.flatnonzero(group == each)[:1]).items()
            text += f" where {name} = {show(values.iloc[0])}"
        return text

    return group, describe


def late_statuses_filled(
    outcome: list[Variable],
    source: Columns,
    index: pd.Index,
    horizon: float,
    compute: Callable[[Variable, Columns, pd.Index], pd.Series],
) -> dict[Hashable, pd.Series]:
    """Past the horizon any status gives the same outcome, so a missing one need drop nobody."""
    time, status = outcome
    names = [name for name in status.columns if name not in time.columns]
    gaps = {name: source[name] for name in names if 0 < source[name].count() < len(index)}
    has_time = np.all([source[name].notna() for name in time.columns], axis=0)
    if not gaps or not has_time.any():
        return {}
    columns = {name: source[name][has_time].reset_index(drop=True) for name in time.columns}
    times, is_late = compute(time, columns, index[has_time]), has_time.copy()
    last_time = horizon * (1 + _SINGLE_PRECISION)
    is_late[has_time] = times.dtype.kind in "if" and np.ravel(times) > last_time
    return {name: each.mask(is_late & each.isna(), each.mode()[0]) for name, each in gaps.items()}
