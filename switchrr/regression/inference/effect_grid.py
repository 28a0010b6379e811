"""The rows of ``effects()``: each active arm at each value of the modifiers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.formulas.modifier_grid import modifier_grid
from switchrr.errors import DataWarning, listing, warn
from switchrr.regression.inference.problem import Problem
from switchrr.results.effects import arm_labels, describe_rows


def effect_grid(problem: Problem, at: Any) -> tuple[pd.DataFrame, Array]:
    """The labels, and the contrast in the effect parameters for each; NaN if not estimable."""
    arms = problem.sample.arms
    labels, factors = modifier_grid(problem.modifiers, at)
    n_levels, n_active = len(labels), len(arms.active)
    rows = np.vstack(
        [problem.effect_rows(factors, np.full(n_levels, arm + 1)) for arm in range(n_active)]
    )
    return arm_labels(arms, labels), rows


def reported_effects(problem: Problem, at: Any, warned: list[str]) -> tuple[pd.DataFrame, Array]:
    """`effect_grid`, with a warning for the rows that are not estimable."""
    labels, rows = effect_grid(problem, at)
    unknown = np.isnan(rows).any(axis=1)
    if unknown.any():
        where = listing(describe_rows(labels[unknown]), quote=False)
        warn(
            DataWarning(
                f"θ is not estimable where {where}: the data do not hold both arms there, or a "
                "value is missing. Merge that level with another."
            ),
            warned,
        )
    return labels, rows
